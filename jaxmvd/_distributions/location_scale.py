"""Distributions on the whole line whose tails are heavier than the normal's."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.bits import as_key
from .base import (
    Builtin,
    Moments,
    Parameter,
    Shape,
    as_parameter,
    on_support,
    sample_law,
)
from .bisection import bisect
from .continuous import Exponential
from .gamma import LogGammaLaw
from .incomplete import half_line_rule
from .laws import Reals, StandardExponential, StandardNormal
from .quantiles import real_quantile
from .ranges import FINITE, POSITIVE, Range
from .triples import Part, tilted


def _standard(law: Any, value: ArrayLike) -> Reals:
    *_, loc, scale = law._checked()
    return jnp.subtract(value, loc) / scale


def _signed(sign: Reals, size: Reals) -> Reals:
    return jnp.where(sign < 0, -size, size)


class Gumbel(Builtin):
    """The distribution with P(X <= x) = exp(-exp(-(x - `loc`) / `scale`)).

    Use it for the largest of many values, such as a year's highest flood, and for the
    random part of a utility.

    Args:
        loc: The mode. The mean is about `loc` + 0.577 * `scale`.
        scale: Positive. The standard deviation is about 1.283 * `scale`.

    Examples:
        >>> flood = mvd.Gumbel(3.0, 0.5)
        >>> print(f"{flood.survival(5.0):.4f}")
        0.0181
    """

    loc: Parameter = eqx.field(default=0.0, converter=as_parameter)
    scale: Parameter = eqx.field(default=1.0, converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"loc": FINITE, "scale": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        loc, scale = like = self._checked()
        hazard = sample_law(StandardExponential(), key, shape, like=like)
        return loc - scale * jnp.log(hazard)

    def survival(self, value: ArrayLike) -> Reals:
        # The floor keeps the slope finite where the result has long been 1.
        return -jnp.expm1(-jnp.exp(-jnp.maximum(_standard(self, value), -10)))

    def cdf(self, value: ArrayLike) -> Reals:
        return jnp.exp(-jnp.exp(-jnp.maximum(_standard(self, value), -10)))

    def _icdf(self, level: Reals) -> Reals:
        loc, scale = self._checked()
        return loc - scale * jnp.log(-jnp.log(level))

    def _moments(self) -> Moments:
        loc, scale = self._checked()
        return loc + np.euler_gamma * scale, (math.pi * scale) ** 2 / 6

    def log_prob(self, value: ArrayLike) -> Reals:
        z, (_, scale) = _standard(self, value), self._checked()
        return on_support(jnp.isfinite(z), -z - jnp.exp(-z) - jnp.log(scale))

    def _triples(self) -> dict[str, Any]:
        def hazard(law: Any, value: Array) -> Array:
            return jnp.exp(-_standard(law, value))

        def lowered(law: Any, value: Array, more: Any) -> Array:
            total = hazard(law, value) + more(Exponential())
            return law.loc - law.scale * jnp.log(total)

        wider = tilted(
            self,
            lambda law, x, _: law.loc + law.scale * _wider_gumbel(_standard(law, x)),
            lambda law, x: _standard(law, x) * (1 - hazard(law, x)),
        )
        _, scale = self._checked()
        return {
            "loc": (1 / scale, self, tilted(self, lowered, hazard)),
            "scale": (1 / scale, wider, self),
        }


@jax.jit
def _wider_gumbel(z: Reals) -> Reals:
    """The point of the same quantile under the density times z (1 - exp(-z)).

    That distribution function is the Gumbel's times 1 - z exp(-z).
    """

    def excess(point: Reals) -> Reals:
        hazard = jnp.exp(-point)
        return jnp.log1p(-point * hazard) - hazard + jnp.exp(-z)

    return bisect(excess, z - 5, z + 5)


class Laplace(Builtin):
    """The distribution with the density exp(-|x - `loc`| / `scale`) / (2 `scale`).

    Use it for errors with a sharp peak and exponential tails.

    Args:
        loc: The mean.
        scale: Positive. The mean distance from `loc`.

    Examples:
        >>> error = mvd.Laplace(0.0, 2.0)
        >>> print(f"{error.survival(2.0):.4f}")
        0.1839
    """

    loc: Parameter = eqx.field(default=0.0, converter=as_parameter)
    scale: Parameter = eqx.field(default=1.0, converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"loc": FINITE, "scale": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        loc, scale = like = self._checked()
        up, down = (
            sample_law(StandardExponential(), part, shape, like=like)
            for part in jax.random.split(as_key(key))
        )
        return loc + scale * (up - down)

    def survival(self, value: ArrayLike) -> Reals:
        return _laplace_cdf(-_standard(self, value))

    def cdf(self, value: ArrayLike) -> Reals:
        return _laplace_cdf(_standard(self, value))

    def _icdf(self, level: Reals) -> Reals:
        loc, scale = self._checked()
        with jax.named_scope("jaxmvd_continuous"):
            tail = jnp.where(level < 0.5, level, 1 - level)
            return loc + scale * _signed(level - 0.5, -jnp.log(2 * tail))

    def _moments(self) -> Moments:
        loc, scale = self._checked()
        return loc, 2 * scale**2

    def log_prob(self, value: ArrayLike) -> Reals:
        return -abs(_standard(self, value)) - jnp.log(2 * self._checked()[1])

    def _triples(self) -> dict[str, Any]:
        def half(sign: int) -> Part:
            return tilted(
                self,
                lambda law, x, _: law.loc + sign * abs(x - law.loc),
                lambda law, x: 2.0 * (sign * _standard(law, x) > 0),
            )

        wider = tilted(
            self,
            lambda law, x, more: (
                x + law.scale * _signed(x - law.loc, more(Exponential()))
            ),
            lambda law, x: abs(_standard(law, x)),
        )
        _, scale = self._checked()
        return {
            "loc": (0.5 / scale, half(1), half(-1)),
            "scale": (1 / scale, wider, self),
        }


def _laplace_cdf(z: Reals) -> Reals:
    with jax.named_scope("jaxmvd_continuous"):
        tail = jnp.exp(-_signed(z, z)) / 2
        return jnp.where(z < 0, tail, 1 - tail)


class StudentT(Builtin):
    """Student's t distribution, shifted by `loc` and stretched by `scale`.

    Use it for shocks whose tails fall as a power, such as returns. Moments exist only
    below the order `df`, so a cost that grows with the draw needs `df` above 2 for its
    gradient to have a variance.

    Args:
        df: The degrees of freedom, a positive real.
        loc: The median.
        scale: Positive. The variance is `scale`² * `df` / (`df` - 2).

    Examples:
        >>> shock = mvd.StudentT(4.0, 0.0, 0.01)
        >>> print(f"{shock.survival(0.03):.4f}")
        0.0200
    """

    df: Parameter = eqx.field(converter=as_parameter)
    loc: Parameter = eqx.field(default=0.0, converter=as_parameter)
    scale: Parameter = eqx.field(default=1.0, converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"df": POSITIVE, "loc": FINITE, "scale": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        df, loc, scale = like = self._checked()
        mixing, shock = jax.random.split(as_key(key))
        log = sample_law(LogGammaLaw(), mixing, shape, df / 2, like=like)
        normal = sample_law(StandardNormal(), shock, shape, like=like)
        return loc + scale * (normal * jnp.exp(-0.5 * log))

    def survival(self, value: ArrayLike) -> Reals:
        return _t_cdf(-_standard(self, value), self._checked()[0])

    def cdf(self, value: ArrayLike) -> Reals:
        return _t_cdf(_standard(self, value), self._checked()[0])

    def _icdf(self, level: Reals) -> Reals:
        df, loc, scale = self._checked()
        return loc + scale * real_quantile(_t_cdf, (-math.inf, math.inf), level, df)

    def _moments(self) -> Moments:
        df, loc, scale = self._checked()
        with jax.named_scope("jaxmvd_continuous"):
            variance = scale**2 * df / jnp.where(df > 2, df - 2, 1)
            variance = jnp.where(df > 2, variance, jnp.inf)
            return jnp.where(df > 1, loc, jnp.nan), jnp.where(df > 1, variance, jnp.nan)

    def log_prob(self, value: ArrayLike) -> Reals:
        df, _, scale = self._checked()
        kernel = (df + 1) / 2 * jnp.log1p(_standard(self, value) ** 2 / df)
        return _t_log_peak(df) - kernel - jnp.log(scale)

    def _triples(self) -> dict[str, Any]:
        def stretched(law: Any, z: ArrayLike, more: Any) -> Array:
            """The distance at which the density is that at z, times a uniform."""
            growth = jnp.expm1(2 * more(Exponential()) / (law.df + 1))
            return law.scale * jnp.sqrt(z**2 + (law.df + z**2) * growth)

        def pull(law: Any, value: Array) -> Array:
            z = _standard(law, value)
            return (law.df + 1) * z / (law.df + z**2)

        def peak(law: Any) -> Array:
            return jnp.exp(_t_log_peak(law._checked()[0]))

        def half(sign: int) -> Part:
            return tilted(
                self,
                lambda law, _, more: law.loc + sign * stretched(law, 0, more),
                lambda law, x: sign * pull(law, x) / peak(law),
            )

        def widened(law: Any, value: Array, more: Any) -> Array:
            z = _standard(law, value)
            return law.loc + _signed(z, stretched(law, z, more))

        wider = tilted(self, widened, lambda law, x: _standard(law, x) * pull(law, x))
        *_, scale = self._checked()
        return {
            "loc": (peak(self) / scale, half(1), half(-1)),
            "scale": (1 / scale, wider, self),
        }


def _t_log_peak(df: Reals) -> Reals:
    """The log of the density at 0. A series takes over where `gammaln` would cancel."""
    with jax.named_scope("jaxmvd_continuous"):
        large = df > 20
        half, inverse = jnp.where(large, 1, df / 2), 2 / jnp.where(large, df, 20)
        direct = gammaln(half + 0.5) - gammaln(half) - jnp.log(half) / 2
        series = 0
        for coefficient in (-31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8):
            series = series * inverse**2 + coefficient
        return jnp.where(large, series * inverse, direct) - math.log(2 * math.pi) / 2


def _t_cdf(z: Reals, df: Reals) -> Reals:
    with jax.named_scope("jaxmvd_continuous"):
        tail = _t_tail(df, _signed(z, z))
        return jnp.where(z < 0, tail, 1 - tail)


def _t_tail(df: Reals, z: Reals) -> Reals:
    """P(T > z) for z >= 0, by quadrature, since `betainc` has no derivative in `df`.

    With T = sqrt(df) sinh(u), the density of u is a constant times cosh(u) ** -df. The
    nodes are those of the double exponential rule for an integrand that decays so.
    """
    nodes, weights = half_line_rule(z.dtype)
    root = jnp.sqrt(df)
    start = jnp.arcsinh(z / root)
    reach = 1 / (df * jnp.tanh(start) / 2 + df / (1 + root))
    u = start[..., None] + reach[..., None] * nodes
    near = jnp.minimum(u, 20)
    log_cosh = jnp.log1p(2 * jnp.sinh(near / 2) ** 2) + (u - near)
    total = (weights * jnp.exp(-df[..., None] * log_cosh)).sum(-1)
    return jnp.exp(_t_log_peak(df)) * root * reach * total
