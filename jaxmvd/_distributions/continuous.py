"""Continuous distributions: each is a smooth map of an elementary draw."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.scipy.special import betainc, gammaincc, gammaln, ndtri, xlogy
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.bits import as_key
from . import saddle_point
from .base import (
    Builtin,
    Moments,
    Parameter,
    Shape,
    as_parameter,
    on_support,
    sample_law,
)
from .gamma import LogGammaLaw
from .incomplete import beta_cdf, gamma_tails
from .laws import Reals, StandardExponential, StandardNormal, StandardUniform
from .quantiles import real_quantile
from .ranges import FINITE, NONNEGATIVE, POSITIVE, Range, least_resolved
from .triples import Part, PointMass, tilted

_ORDERED = Range("at least `low`", lambda high, low: high >= low)


def _normal_log_prob(value: ArrayLike, loc: Array, scale: Array) -> Reals:
    standard = jnp.subtract(value, loc) / scale
    return -0.5 * standard**2 - jnp.log(scale) - 0.5 * math.log(2 * math.pi)


def _lifted(value: Reals, log: Reals) -> tuple[Reals, Reals]:
    """A stand-in for a value that may have underflowed, and how far its `log` is off."""
    least = least_resolved(value.dtype)
    return jnp.maximum(value, least), jnp.where(value < least, log - math.log(least), 0)


def _gamma_cdf(value: Reals, concentration: Reals) -> Reals:
    return gamma_tails(value, concentration)[0]


def _beta_cdf(value: Reals, first: Reals, second: Reals) -> Reals:
    return beta_cdf(value, 1 - value, first, second)


def _normal_triples(law: Any, forward: Any, backward: Any) -> dict[str, Any]:
    """For `law`, the image under `forward` of a normal with its `loc` and `scale`."""

    def standard(law: Any, value: Array) -> Array:
        return (backward(value) - law.loc) / law.scale

    def rayleigh(sign: int) -> Part:
        return tilted(
            law,
            lambda law, _, more: forward(
                law.loc + sign * law.scale * jnp.sqrt(2 * more(Exponential()))
            ),
            lambda law, value: sign * standard(law, value) * math.sqrt(2 * math.pi),
        )

    def maxwell(law: Any, value: Array, more: Any) -> Array:
        z = standard(law, value)
        radius = jnp.sqrt(z**2 + 2 * more(Exponential()))
        return forward(law.loc + law.scale * jnp.where(z < 0, -radius, radius))

    _, scale = law._checked()
    wider = tilted(law, maxwell, lambda law, value: standard(law, value) ** 2)
    return {
        "loc": (1 / (scale * math.sqrt(2 * math.pi)), rayleigh(1), rayleigh(-1)),
        "scale": (1 / scale, wider, law),
    }


class Normal(Builtin):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    Use it for noise that is a sum of many small effects.

    Args:
        loc: The mean.
        scale: The standard deviation, which may be 0.

    Examples:
        >>> print(f"{mvd.Normal(0.0, 1.0).survival(1.96):.3f}")
        0.025
    """

    loc: Parameter = eqx.field(default=0.0, converter=as_parameter)
    scale: Parameter = eqx.field(default=1.0, converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"loc": FINITE, "scale": NONNEGATIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        loc, scale = like = self._checked()
        return loc + scale * sample_law(StandardNormal(), key, shape, like=like)

    def survival(self, value: ArrayLike) -> Reals:
        loc, scale = self._checked()
        return StandardNormal().tails(jnp.subtract(value, loc) / scale)[1]

    def cdf(self, value: ArrayLike) -> Reals:
        loc, scale = self._checked()
        return StandardNormal().tails(jnp.subtract(value, loc) / scale)[0]

    def _icdf(self, level: Reals) -> Reals:
        loc, scale = self._checked()
        return loc + scale * ndtri(level)

    def _moments(self) -> Moments:
        loc, scale = self._checked()
        return loc, scale**2

    def log_prob(self, value: ArrayLike) -> Reals:
        return _normal_log_prob(value, *self._checked())

    def _triples(self) -> dict[str, Any]:
        return _normal_triples(self, jnp.asarray, jnp.asarray)


class LogNormal(Builtin):
    """The exponential of `Normal(loc, scale)`.

    Use it for growth factors, and for skewed times such as those of repairs.

    Args:
        loc: The mean of the logarithm.
        scale: The standard deviation of the logarithm, which may be 0.

    Examples:
        >>> print(f"{mvd.LogNormal(0.0, 0.5).survival(1.0):.3f}")
        0.500
    """

    loc: Parameter = eqx.field(default=0.0, converter=as_parameter)
    scale: Parameter = eqx.field(default=1.0, converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"loc": FINITE, "scale": NONNEGATIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        loc, scale = like = self._checked()
        normal = sample_law(StandardNormal(), key, shape, like=like)
        return jnp.exp(loc + scale * normal)

    def survival(self, value: ArrayLike) -> Reals:
        return Normal(*self._checked()).survival(jnp.log(jnp.maximum(value, 0)))

    def cdf(self, value: ArrayLike) -> Reals:
        inside = jnp.logical_not(jnp.less_equal(value, 0))
        log = jnp.log(jnp.where(inside, value, 1))
        return jnp.where(inside, Normal(*self._checked()).cdf(log), 0)

    def _icdf(self, level: Reals) -> Reals:
        return jnp.exp(Normal(*self._checked())._icdf(level))

    def _moments(self) -> Moments:
        loc, scale = self._checked()
        mean = jnp.exp(loc + scale**2 / 2)
        return mean, mean**2 * jnp.expm1(scale**2)

    def log_prob(self, value: ArrayLike) -> Reals:
        inside = jnp.greater(value, 0)
        log = jnp.log(jnp.where(inside, value, 1))
        return on_support(inside, _normal_log_prob(log, *self._checked()) - log)

    def _triples(self) -> dict[str, Any]:
        return _normal_triples(self, jnp.exp, jnp.log)


class Exponential(Builtin):
    """The exponential distribution with mean 1 / `rate`.

    Use it for a wait that has no memory, such as that between Poisson arrivals.

    Args:
        rate: Events a unit of time. It is positive.

    Examples:
        >>> draws = mvd.Exponential(2.0).sample(jax.random.key(0), 10_000)
        >>> print(f"{draws.mean():.1f}")
        0.5
    """

    rate: Parameter = eqx.field(default=1.0, converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"rate": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        (rate,) = like = self._checked()
        return sample_law(StandardExponential(), key, shape, like=like) / rate

    def survival(self, value: ArrayLike) -> Reals:
        return jnp.exp(-self._checked()[0] * jnp.maximum(value, 0))

    def cdf(self, value: ArrayLike) -> Reals:
        return -jnp.expm1(-self._checked()[0] * jnp.maximum(value, 0))

    def _icdf(self, level: Reals) -> Reals:
        return -jnp.log1p(-level) / self._checked()[0]

    def _moments(self) -> Moments:
        (rate,) = self._checked()
        return 1 / rate, 1 / rate**2

    def log_prob(self, value: ArrayLike) -> Reals:
        (rate,) = self._checked()
        return on_support(jnp.greater_equal(value, 0), jnp.log(rate) - rate * value)

    def _triples(self) -> dict[str, Any]:
        longer = tilted(
            self, lambda law, x, more: x + more(law), lambda law, x: law.rate * x
        )
        return {"rate": (1 / self._checked()[0], self, longer)}


class Gamma(Builtin):
    """The gamma distribution with mean `concentration` / `rate`.

    Use it for a positive amount of a given mean and spread, or a sum of waits.

    Args:
        concentration: The shape, which is positive. At 1 it is exponential.
        rate: One over the scale. It is positive.

    Examples:
        >>> draws = mvd.Gamma(3.0, 6.0).sample(jax.random.key(0), 10_000)
        >>> print(f"{draws.mean():.1f}")
        0.5
    """

    concentration: Parameter = eqx.field(converter=as_parameter)
    rate: Parameter = eqx.field(default=1.0, converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"concentration": POSITIVE, "rate": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        concentration, rate = like = self._checked()
        log = sample_law(LogGammaLaw(), key, shape, concentration, like=like)
        return jnp.exp(log) * (concentration / rate)

    def survival(self, value: ArrayLike) -> Reals:
        concentration, rate = self._checked()
        scaled = rate * jnp.maximum(value, 0)
        # The slope at 0 may be infinite or NaN, and would spoil even a zero cotangent.
        with jax.named_scope("jaxmvd_continuous"):
            scaled = jnp.where(scaled == 0, 0, scaled)
        return gammaincc(concentration, scaled)

    def cdf(self, value: ArrayLike) -> Reals:
        concentration, rate = self._checked()
        return _gamma_cdf(rate * value, concentration)

    def _icdf(self, level: Reals) -> Reals:
        concentration, rate = self._checked()
        return real_quantile(_gamma_cdf, (0, math.inf), level, concentration) / rate

    def _moments(self) -> Moments:
        concentration, rate = self._checked()
        return concentration / rate, concentration / rate**2

    def log_prob(self, value: ArrayLike) -> Reals:
        concentration, rate = self._checked()
        inside = jnp.greater_equal(value, 0)
        scaled = rate * jnp.where(inside, value, 1)
        return on_support(
            inside, saddle_point.gamma(scaled, concentration) + jnp.log(rate)
        )

    def _unrounded(self, drawn: "Gamma", value: Reals, log: Reals) -> Reals:
        """`log_prob` of a `value` of `drawn`, as it was before it rounded to an end."""
        concentration, rate = drawn._checked()
        value, error = _lifted(value, log + jnp.log(concentration / rate))
        return self.log_prob(value) + (self._checked()[0] - 1) * error

    def _triples(self) -> dict[str, Any]:
        concentration, rate = self._checked()
        longer = tilted(
            self,
            lambda law, x, more: x + more(Exponential()) / law.rate,
            lambda law, x: law.rate * x / law.concentration,
        )
        return {"rate": (concentration / rate, self, longer)}


class Weibull(Builtin):
    """The distribution with P(X > x) = exp(-(x / `scale`) ** `concentration`).

    Use it for the life of a part whose hazard changes with its age.

    Args:
        scale: The age that 37% outlive. It is positive.
        concentration: The shape, which is positive. Above 1 the hazard grows.

    Examples:
        >>> print(f"{mvd.Weibull(2.0, 3.0).survival(2.0):.3f}")
        0.368
    """

    scale: Parameter = eqx.field(converter=as_parameter)
    concentration: Parameter = eqx.field(converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"scale": POSITIVE, "concentration": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        scale, concentration = like = self._checked()
        hazard = sample_law(StandardExponential(), key, shape, like=like)
        return scale * jnp.exp(jnp.log(hazard) / concentration)

    def survival(self, value: ArrayLike) -> Reals:
        scale, concentration = self._checked()
        return jnp.exp(-((jnp.maximum(value, 0) / scale) ** concentration))

    def cdf(self, value: ArrayLike) -> Reals:
        scale, concentration = self._checked()
        return -jnp.expm1(-((jnp.maximum(value, 0) / scale) ** concentration))

    def _icdf(self, level: Reals) -> Reals:
        scale, concentration = self._checked()
        return scale * (-jnp.log1p(-level)) ** (1 / concentration)

    def _moments(self) -> Moments:
        scale, concentration = self._checked()
        first, second = gammaln(1 + 1 / concentration), gammaln(1 + 2 / concentration)
        mean = scale * jnp.exp(first)
        return mean, mean**2 * jnp.expm1(second - 2 * first)

    def log_prob(self, value: ArrayLike) -> Reals:
        scale, concentration = self._checked()
        inside = jnp.greater_equal(value, 0)
        scaled = jnp.where(inside, value, 1) / scale
        log_hazard = jnp.log(concentration / scale) + xlogy(concentration - 1, scaled)
        return on_support(inside, log_hazard - scaled**concentration)

    def _unrounded(self, drawn: "Weibull", value: Reals, hazard: Reals) -> Reals:
        """As for `Gamma`. In logarithms, since the draw can overflow too."""
        (scale, concentration), (unit, power) = self._checked(), drawn._checked()
        log = jnp.log(hazard) / power + jnp.log(unit / scale)
        level = jnp.log(concentration / scale) + (concentration - 1) * log
        return level - jnp.exp(concentration * log)

    def _triples(self) -> dict[str, Any]:
        def hazard(law: Any, value: Array) -> Array:
            return (value / law.scale) ** law.concentration

        def draw(law: Any, value: Array, more: Any) -> Array:
            total = hazard(law, value) + more(Exponential())
            return law.scale * total ** (1 / law.concentration)

        scale, concentration = self._checked()
        return {"scale": (concentration / scale, tilted(self, draw, hazard), self)}


class Uniform(Builtin):
    """The uniform distribution between `low` and `high`.

    Use it where only the bounds are known, or a narrow one for a planned time.

    Args:
        low: The lower end.
        high: The upper end, which is at least `low`.

    Examples:
        >>> print(f"{mvd.Uniform(0.0, 4.0).survival(3.0):.3f}")
        0.250
    """

    low: Parameter = eqx.field(default=0.0, converter=as_parameter)
    high: Parameter = eqx.field(default=1.0, converter=as_parameter)

    def __check_init__(self) -> None:
        if not any(isinstance(x, Tracer) for x in (self.low, self.high)):
            _ORDERED.check(self._label("high"), self.high, self.low)

    def _ranges(self) -> dict[str, Range]:
        return {"low": FINITE, "high": FINITE}

    def _checked(self) -> list[Array]:
        low, high = super()._checked()
        name = self._label("high")
        return [_ORDERED.guard(low, name, high, low), _ORDERED.check(name, high, low)]

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        low, high = like = self._checked()
        return low + (high - low) * sample_law(StandardUniform(), key, shape, like=like)

    def survival(self, value: ArrayLike) -> Reals:
        low, high = self._checked()
        return jnp.clip((high - value) / (high - low), 0, 1)

    def cdf(self, value: ArrayLike) -> Reals:
        low, high = self._checked()
        return jnp.clip(jnp.subtract(value, low) / (high - low), 0, 1)

    def _icdf(self, level: Reals) -> Reals:
        low, high = self._checked()
        return low + (high - low) * level

    def _moments(self) -> Moments:
        low, high = self._checked()
        return (low + high) / 2, (high - low) ** 2 / 12

    def log_prob(self, value: ArrayLike) -> Reals:
        low, high = self._checked()
        return on_support((low <= value) & (high >= value), -jnp.log(high - low))

    def _triples(self) -> dict[str, Any]:
        low, high = jnp.broadcast_arrays(*self._checked())
        return {
            "low": (1 / (high - low), self, PointMass(low)),
            "high": (1 / (high - low), PointMass(high), self),
        }


class Pareto(Builtin):
    """The distribution with P(X > x) = (`scale` / x) ** `alpha` from `scale` on.

    Use it for a heavy tail, such as that of large claims.

    Args:
        scale: The least value, which is positive.
        alpha: The index of the tail, which is positive. Only moments of a lower order
            are finite.

    Examples:
        >>> print(f"{mvd.Pareto(1.0, 3.0).survival(2.0):.3f}")
        0.125
    """

    scale: Parameter = eqx.field(converter=as_parameter)
    alpha: Parameter = eqx.field(converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"scale": POSITIVE, "alpha": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        scale, alpha = like = self._checked()
        hazard = sample_law(StandardExponential(), key, shape, like=like)
        return scale * jnp.exp(hazard / alpha)

    def survival(self, value: ArrayLike) -> Reals:
        scale, alpha = self._checked()
        return (scale / jnp.maximum(value, scale)) ** alpha

    def _icdf(self, level: Reals) -> Reals:
        scale, alpha = self._checked()
        return scale * jnp.exp(-jnp.log1p(-level) / alpha)

    def _moments(self) -> Moments:
        scale, alpha = self._checked()
        with jax.named_scope("jaxmvd_continuous"):
            first, second = (jnp.where(alpha > n, alpha - n, 1) for n in (1, 2))
            mean, variance = (
                scale * alpha / first,
                (scale / first) ** 2 * alpha / second,
            )
            return jnp.where(alpha > 1, mean, jnp.inf), jnp.where(
                alpha > 2, variance, jnp.inf
            )

    def log_prob(self, value: ArrayLike) -> Reals:
        scale, alpha = self._checked()
        inside = scale <= value
        log = jnp.log(jnp.where(inside, value, scale) / scale)
        return on_support(inside, jnp.log(alpha / scale) - (alpha + 1) * log)

    def _triples(self) -> dict[str, Any]:
        scale, alpha = jnp.broadcast_arrays(*self._checked())
        longer = tilted(
            self,
            lambda law, x, more: x * more(law) / law.scale,
            lambda law, x: law.alpha * jnp.log(x / law.scale),
        )
        return {
            "scale": (alpha / scale, self, PointMass(scale)),
            "alpha": (1 / alpha, self, longer),
        }


class Beta(Builtin):
    """The beta distribution, with mean `concentration1` over the sum of the two.

    Use it for a random share or probability, such as a yield.

    Args:
        concentration1: The weight towards 1, which is positive.
        concentration0: The weight towards 0, which is positive.

    Examples:
        >>> draws = mvd.Beta(2.0, 8.0).sample(jax.random.key(0), 10_000)
        >>> print(f"{draws.mean():.1f}")
        0.2
    """

    concentration1: Parameter = eqx.field(converter=as_parameter)
    concentration0: Parameter = eqx.field(converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"concentration1": POSITIVE, "concentration0": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        like = self._checked()
        first, second = (
            jnp.log(size) + sample_law(LogGammaLaw(), part, shape, size, like=like)
            for part, size in zip(jax.random.split(as_key(key)), like, strict=True)
        )
        return jax.nn.sigmoid(first - second)

    def survival(self, value: ArrayLike) -> Reals:
        first, second = self._checked()
        inside = jnp.greater(value, 0) & jnp.less(value, 1)
        tail = betainc(second, first, 1 - jnp.where(inside, value, 0.5))
        return jnp.where(inside, tail, jnp.less_equal(value, 0))

    def cdf(self, value: ArrayLike) -> Reals:
        first, second = self._checked()
        return _beta_cdf(jnp.asarray(value, first.dtype), first, second)

    def _icdf(self, level: Reals) -> Reals:
        return real_quantile(_beta_cdf, (0, 1), level, *self._checked())

    def _moments(self) -> Moments:
        first, second = self._checked()
        total = first + second
        return first / total, first / total * (second / total) / (total + 1)

    def log_prob(self, value: ArrayLike) -> Reals:
        first, second = self._checked()
        inside = jnp.greater_equal(value, 0) & jnp.less_equal(value, 1)
        value = jnp.where(inside, value, 0.5)
        return on_support(inside, saddle_point.beta(value, first, second))

    def _unrounded(
        self, drawn: "Beta", value: Reals, one: Reals, other: Reals
    ) -> Reals:
        """As for `Gamma`. Floats are coarse well before 1."""
        first, second = drawn._checked()
        odds = (jnp.log(first) + one) - (jnp.log(second) + other)
        value, low = _lifted(value, odds)
        eps = float(jnp.finfo(value.dtype).eps)
        value = jnp.minimum(value, 1 - eps)
        high = jax.nn.log_sigmoid(-odds) - jnp.log(1 - value)
        high = jnp.where(1 - value < math.sqrt(eps), high, 0)
        first, second = self._checked()
        return self.log_prob(value) + (first - 1) * low + (second - 1) * high
