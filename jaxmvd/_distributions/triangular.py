"""The triangular distribution: one coordinate of a uniform point in a triangle."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.bits import as_key
from .base import (
    Builtin,
    Distribution,
    Moments,
    Parameter,
    Shape,
    as_parameter,
    on_support,
    sample_law,
)
from .laws import Reals, StandardExponential, StandardUniform
from .ranges import FINITE, Range

_ABOVE = Range("above `low`", lambda high, low: high > low)
_BETWEEN = Range(
    "between `low` and `high`", lambda mode, low, high: (mode >= low) & (mode <= high)
)


class Triangular(Builtin):
    """The distribution whose density rises in a line to `mode`, and falls in another.

    Use it where only the least, the likeliest and the largest value are known, as for
    the length of a task. NumPyro has no such distribution, so the parameters follow
    the order of `numpy.random.triangular`.

    Args:
        low: The least value.
        mode: The likeliest value. It may equal `low` or `high`.
        high: The largest value, above `low`.

    Examples:
        >>> task = mvd.Triangular(1.0, 2.0, 5.0)
        >>> print(f"{task.survival(2.0):.2f}")
        0.75
    """

    low: Parameter = eqx.field(converter=as_parameter)
    mode: Parameter = eqx.field(converter=as_parameter)
    high: Parameter = eqx.field(converter=as_parameter)

    def __check_init__(self) -> None:
        corners = self.low, self.mode, self.high
        if not any(isinstance(x, Tracer) for x in corners):
            self._ordered(*corners)

    def _ranges(self) -> dict[str, Range]:
        # At an end the density jumps, and the score of `mode` misses that.
        ends: Any = self.low, self.high
        mode = dataclasses.replace(FINITE, edges=ends)
        return {"low": FINITE, "mode": mode, "high": FINITE}

    def _ordered(self, low: Any, mode: Any, high: Any) -> list[Any]:
        high = _ABOVE.check(self._label("high"), high, low)
        return [low, _BETWEEN.check(self._label("mode"), mode, low, high), high]

    def _checked(self) -> list[Array]:
        return self._ordered(*super()._checked())

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        return _Triangle(*self._checked()).sample(key, shape)

    def survival(self, value: ArrayLike) -> Reals:
        low, mode, high = self._checked()
        with jax.named_scope("jaxmvd_continuous"):
            early, late = low >= value, high <= value
            value = jnp.clip(value, low, high)
            rising = (value < mode) | (mode == high)
            side = jnp.where(rising, mode - low, high - mode)
            corner = jnp.where(rising, value - low, high - value) ** 2
            corner = corner / (side * (high - low))
            # With `mode` on an end, the formula has a slope beyond that end too.
            tail = jnp.where(rising, 1 - corner, corner)
            return jnp.where(early | late, early, tail)

    def cdf(self, value: ArrayLike) -> Reals:
        low, mode, high = self._checked()
        return Triangular(-high, -mode, -low).survival(jnp.negative(value))

    def _icdf(self, level: Reals) -> Reals:
        low, mode, high = self._checked()
        with jax.named_scope("jaxmvd_continuous"):
            rising = level * (high - low) < mode - low
            area = jnp.where(rising, level * (mode - low), (1 - level) * (high - mode))
            reach = jnp.sqrt(area * (high - low))
            return jnp.where(rising, low + reach, high - reach)

    def _moments(self) -> Moments:
        low, mode, high = self._checked()
        rise, fall = mode - low, high - mode
        return (low + mode + high) / 3, (rise**2 + rise * fall + fall**2) / 18

    def log_prob(self, value: ArrayLike) -> Reals:
        return _Triangle(*self._checked()).log_prob(value)

    def _triples(self) -> dict[str, Any]:
        """The corner that moves takes the place of `low`, and then that of `high`."""
        low, mode, high = jnp.broadcast_arrays(*self._checked())
        c = 1 / (high - low)
        return {
            "low": (c, self, _Triangle(low, low, mode)),
            "mode": (c, _Triangle(mode, mode, high), _Triangle(low, mode, mode)),
            "high": (c, _Triangle(mode, high, high), self),
        }


class _Triangle(Distribution):
    """Its corners may all meet. It is then a point, and `log_prob` that of a mass."""

    low: Array
    mode: Array
    high: Array
    _marked: ClassVar[bool] = False

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        low, mode, high = like = self.low, self.mode, self.high
        across, along = jax.random.split(as_key(key))
        side = sample_law(StandardUniform(), across, shape, like=like)
        hazard = sample_law(StandardExponential(), along, shape, like=like)
        reach = (mode - low) + (high - mode) * side
        # A divisor is known not to be 0, so a comparison can rely on `hazard`.
        return low + jnp.exp(-0.5 * hazard) / (1 / reach)

    def log_prob(self, value: ArrayLike) -> Reals:
        low, mode, high = self.low, self.mode, self.high
        inside = (low <= value) & (high >= value)
        value = jnp.where(inside, value, mode)
        with jax.named_scope("jaxmvd_continuous"):
            rising = value < mode
            side = jnp.where(rising, mode - low, high - mode)
            height = jnp.where(rising, value - low, high - value)
            share = jnp.where(side > 0, height / jnp.where(side > 0, side, 1), 1)
            half = jnp.where(high > low, (high - low) / 2, 1)
        return on_support(inside, jnp.log(share / half))
