"""The normal distribution, given that it lies between two bounds."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core import bits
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
from .continuous import Uniform
from .laws import Reals, StandardUniform
from .normal_window import BEYOND, Window, between, recentre, squared_quantile, window
from .primitives import words_p
from .ranges import FINITE, POSITIVE, Range
from .triples import Part, PointMass, tilted

_BOUNDS = {
    "low": Range("below infinity and not NaN", lambda x: x < np.inf),
    "high": Range("above minus infinity and not NaN", lambda x: x > -np.inf),
}
_ABOVE = Range("above `low`", lambda high, low: high > low)


class TruncatedNormal(Builtin):
    """`Normal(loc, scale)`, given that it lies between `low` and `high`.

    Use it for a bell-shaped quantity that has limits, such as a duration that cannot be
    negative. Unlike a clipped normal it has no atoms. The bounds may lie far in a tail.
    In float32, draws leave out about a millionth of the probability at either end.

    Args:
        loc: The mean of the normal before it is truncated.
        scale: Its standard deviation, positive.
        low: The least value. None or -inf sets no limit.
        high: The largest value, above `low`. None or inf sets no limit.

    Examples:
        >>> tail = mvd.TruncatedNormal(0.0, 1.0, low=6.0)
        >>> print(f"{tail.survival(6.5):.4f}")
        0.0407
        >>> bool(tail.sample(jax.random.key(0)) >= 6)
        True
    """

    loc: Parameter = eqx.field(default=0.0, converter=as_parameter)
    scale: Parameter = eqx.field(default=1.0, converter=as_parameter)
    low: Parameter | None = eqx.field(default=None, converter=as_parameter)
    high: Parameter | None = eqx.field(default=None, converter=as_parameter)

    def __check_init__(self) -> None:
        if not any(x is None or isinstance(x, Tracer) for x in (self.low, self.high)):
            _ABOVE.check(self._label("high"), self.high, self.low)

    def _ranges(self) -> dict[str, Range]:
        given = {name: x for name, x in _BOUNDS.items() if vars(self)[name] is not None}
        return {"loc": FINITE, "scale": POSITIVE, **given}

    def _checked(self) -> list[Array]:
        """All four, with an infinity for a bound that was not given."""
        loc, scale, *given = super()._checked()
        low = jnp.asarray(-np.inf, loc.dtype) if self.low is None else given[0]
        high = jnp.asarray(np.inf, loc.dtype) if self.high is None else given[-1]
        if len(given) == 2:
            high = _ABOVE.check(self._label("high"), high, low)
        return [loc, scale, low, high]

    def _window(self) -> Window:
        loc, scale, *bounds = self._checked()
        low, high = (_standard(bound, loc, scale) for bound in bounds)
        with jax.named_scope("jaxmvd_continuous"):
            return window(
                jnp.maximum(low, jnp.minimum(high, 0) - BEYOND),
                jnp.minimum(high, jnp.maximum(low, 0) + BEYOND),
            )

    def _point(self, window: Window, value: ArrayLike) -> Reals:
        """Where `value` lies on the axis of the window."""
        loc, scale, *_ = self._checked()
        return window.sign * jnp.subtract(value, loc) / scale

    def _value(self, window: Window, point: Reals) -> Reals:
        loc, scale, low, high = self._checked()
        return jnp.clip(loc + scale * window.sign * point, low, high)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        """By `erf_inv` of a uniform, so that a comparison has its root in closed form.

        That is accurate only near the mean, so the mean first moves to the bounds.
        """
        (loc, scale, *bounds), window = self._checked(), self._window()
        inverting, slicing = jax.random.split(as_key(key))
        uniform = sample_law(StandardUniform(), inverting, shape, like=window)
        with jax.named_scope("jaxmvd_continuous"):
            mean, cut = recentre(window, *_side_uniforms(slicing, uniform))
            loc, cut = loc + scale * window.sign * mean, window.sign * (cut - mean)
            low, high = (
                jnp.clip(_standard(bound, loc, scale), -BEYOND, BEYOND)
                for bound in bounds
            )
            cut, turned = jnp.clip(cut, low, high), window.sign < 0
            low, high = jnp.where(turned, low, cut), jnp.where(turned, cut, high)
        # A divisor is known not to be 0, so a comparison can rely on `uniform`.
        return loc + between(low, high, uniform) / (1 / scale)

    def survival(self, value: ArrayLike) -> Reals:
        window = self._window()
        with jax.named_scope("jaxmvd_continuous"):
            point = jnp.clip(self._point(window, value), window.low, window.high)
            return jnp.where(window.sign < 0, *window.tails(point))

    def cdf(self, value: ArrayLike) -> Reals:
        window = self._window()
        with jax.named_scope("jaxmvd_continuous"):
            point = jnp.clip(self._point(window, value), window.low, window.high)
            return jnp.where(window.sign > 0, *window.tails(point))

    def _icdf(self, level: Reals) -> Reals:
        (*_, low, high), window = self._checked(), self._window()
        with jax.named_scope("jaxmvd_continuous"):
            point = window.quantile(jnp.where(window.sign > 0, level, 1 - level))
            value = jnp.where(level == 1, high, self._value(window, point))
            return jnp.where(level == 0, low, value)

    def _moments(self) -> Moments:
        (loc, scale, *_), window = self._checked(), self._window()
        mean, variance = window.moments()
        return loc + scale * window.sign * mean, scale**2 * variance

    def log_prob(self, value: ArrayLike) -> Reals:
        (_, scale, low, high), window = self._checked(), self._window()
        log = window.log_density(self._point(window, value)) - jnp.log(scale)
        return on_support((low <= value) & (high >= value), log)

    def _triples(self) -> dict[str, Any]:
        (_, scale, low, high), window = self._checked(), self._window()
        wider = tilted(
            self,
            _widened,
            lambda law, x: (
                law._point(law._window(), x) ** 2 / law._window().second_moment()
            ),
        )

        def at(bound: Array) -> tuple[Array, PointMass]:
            """An infinite bound has the density 0, and any finite point serves."""
            peak = self._value(window, jnp.minimum(window.high, 0))
            point = jnp.where(jnp.isfinite(bound), bound, peak)
            return jnp.exp(self.log_prob(point)) * jnp.isfinite(bound), PointMass(point)

        (at_low, lowest), (at_high, highest) = at(low), at(high)
        return {
            "loc": (_flows(window)[0] / scale, _shifted(self, 1), _shifted(self, -1)),
            "scale": (window.second_moment() / scale, wider, self),
            "low": (at_low, self, lowest),
            "high": (at_high, highest, self),
        }


def _standard(bound: Reals, loc: Reals, scale: Reals) -> Reals:
    """An infinite bound stays so, and gives no NaN to a slope."""
    finite = jnp.isfinite(bound)
    return jnp.where(finite, (jnp.where(finite, bound, 0) - loc) / scale, bound)


def _side_uniforms(key: PRNGKeyArray, like: Reals) -> list[Reals]:
    """Two uniforms that belong to no law, so that neither can become a pivot."""
    return [
        bits.uniform(words_p.bind(part, shape=like.shape), like.dtype)
        for part in jax.random.split(key)
    ]


def _level(law: TruncatedNormal, window: Window, value: Array) -> Reals:
    point = jnp.clip(law._point(window, value), window.low, window.high)
    return jnp.clip(window.tails(point)[0], jnp.finfo(point.dtype).tiny, 1)


def _widened(law: TruncatedNormal, value: Array, _: Any) -> Reals:
    window = law._window()
    return law._value(window, squared_quantile(window, _level(law, window, value)))


def _falls(window: Window) -> tuple[Reals, Reals]:
    """The share by which the density falls from its peak to each end of the window."""
    peak = jnp.minimum(window.high, 0)
    ends = window.low, window.high
    first, second = (-jnp.expm1((peak - end) * (peak + end) / 2) for end in ends)
    return first, second


def _flows(window: Window) -> tuple[Reals, Reals]:
    """The means of the negative part of a point and of its positive, which is less."""
    peak, falls = window.density(jnp.minimum(window.high, 0)), _falls(window)
    return peak * falls[0], peak * falls[1]


def _shifted(base: TruncatedNormal, side: int) -> Part:
    """A part of the triple of `loc`.

    With N and P for the two `_flows`, the score at the point y is y - P + N. It is N
    times the difference of two tilts: 1 + (max(y, 0) - P) / N, and max(-y, 0) / N. The
    first mixes the draw itself with a Rayleigh tail, and the second is one.
    """

    def draw(law: TruncatedNormal, value: Array, more: Any) -> Reals:
        window = law._window()
        (lower, upper), level = _falls(window), _level(law, window, value)
        fall = jnp.log(jnp.minimum(1 - lower + level * lower, 1))
        down = -jnp.sqrt(jnp.minimum(window.high, 0) ** 2 - 2 * fall)
        fall = more(Uniform()) * lower
        up = jnp.where(
            fall < upper, jnp.sqrt(-2 * jnp.log1p(-fall)), law._point(window, value)
        )
        return law._value(window, jnp.where(side * window.sign > 0, up, down))

    def tilt(law: TruncatedNormal, value: Array) -> Reals:
        window = law._window()
        (negative, positive), point = _flows(window), law._point(window, value)
        up = 1 + (jnp.maximum(point, 0) - positive) / negative
        return jnp.where(side * window.sign > 0, up, jnp.maximum(-point, 0) / negative)

    return tilted(base, draw, tilt)
