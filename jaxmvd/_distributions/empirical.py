"""The distribution of a history of observations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .base import (
    Builtin,
    Moments,
    Parameter,
    Shape,
    as_parameter,
    on_support,
    sample_law,
)
from .laws import Reals, StandardUniform
from .primitives import interpolate_p, uninterpolate
from .ranges import FINITE, PROBABILITY, Range


def _as_history(data: Any) -> Any:
    """A list, an array or a column of a table, with no value missing."""
    listed = data if isinstance(data, list | tuple) else [data]
    if any(isinstance(item, Tracer) for item in listed):
        return as_parameter(data)
    values = np.asarray(jax.device_get(data) if isinstance(data, jax.Array) else data)
    if values.ndim != 1:
        return as_parameter(data)
    if values.dtype == object:
        values = np.array([_as_number(item) for item in values], float)
    values = as_parameter(values)
    masked = np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else False
    (missing,) = np.nonzero(~np.isfinite(values) | masked)
    if missing.size:
        first, labels = missing[0], getattr(data, "index", None)
        labelled = labels is not None and not callable(labels)
        label = f" (index {list(labels)[first]})" if labelled else ""  # pyright: ignore
        more = f", and {missing.size - 1} more" if missing.size > 1 else ""
        raise ValueError(
            "`data` of `Empirical` must be finite and not NaN, but has a missing or "
            f"infinite value at position {first}{label}{more}. Drop or fill them."
        )
    return data if isinstance(data, jax.Array) else values


def _as_number(item: Any) -> float:
    """NaN for whatever stands for no value, such as None."""
    try:
        return float(item)
    except (TypeError, ValueError):
        return np.nan


def _tie_offsets(ordered: Float[Array, " n"]) -> Float[Array, " n"]:
    """What spreads each run of a whole number other than 0 over the unit around it."""
    first, end = (
        jnp.searchsorted(ordered, ordered, side=side).astype(ordered.dtype)
        for side in ("left", "right")
    )
    rank = jnp.arange(ordered.size, dtype=ordered.dtype) - first
    spreads = (ordered == jnp.round(ordered)).all() & (ordered != 0)
    return jnp.where(spreads, (rank + 0.5) / (end - first) - 0.5, 0)


class Empirical(Builtin):
    """The distribution whose quantiles interpolate `data`, as `numpy.quantile` does.

    Use it to draw from a history, such as past sales, without fitting a law to it. Each
    gap between neighbouring observations is equally likely.

    If every observation is a whole number, the repeats of each are first spread evenly
    from half a unit below it to half a unit above. That keeps their mean, and lets a
    threshold have a slope. Zeros stay 0. Any repeat that is not spread is an atom, and
    `log_prob` is the density of the rest.

    Args:
        data: At least 2 observations in any order, as a list, an array or a pandas
            column. A missing value is an error that gives its position.
        spread: With False, repeats of whole numbers stay atoms too.

    Examples:
        >>> print(f"{mvd.Empirical([4.0, 0.0, 1.0]).survival(2.5):.3f}")
        0.250
        >>> print(mvd.Empirical([0, 0, 3, 3, 7]).icdf(jnp.linspace(0, 1, 5)).tolist())
        [0.0, 0.0, 2.75, 3.25, 7.0]
    """

    data: Parameter = eqx.field(converter=_as_history)
    spread: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        shape = np.shape(self.data)
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                f"{self._label('data')} must be a vector of at least 2 observations, "
                f"but has shape {shape}."
            )
        if not isinstance(self.spread, bool):
            raise TypeError(
                f"{self._label('spread')} must be True or False, not {self.spread!r}."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks `spread`."""
        vars(self).update({"spread": True} | state)

    def _ranges(self) -> dict[str, Range]:
        return {"data": FINITE}

    def _knots(self) -> Array:
        ordered = jnp.sort(self._checked()[0])
        if not self.spread:
            return ordered
        return ordered + _tie_offsets(lax.stop_gradient(ordered))

    def _moments(self) -> Moments:
        """Those of the law, in which the least and the largest value count half."""
        knots = self._knots()
        middles = (knots[1:] + knots[:-1]) / 2
        return middles.mean(), middles.var() + (jnp.diff(knots) ** 2).mean() / 12

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        knots = self._knots()
        level = sample_law(StandardUniform(), key, shape, like=[knots[0]])
        return interpolate_p.bind(level, knots)

    def log_prob(self, value: ArrayLike) -> Reals:
        knots = self._knots()
        value = jnp.asarray(value, knots.dtype)
        _, gap = uninterpolate(value, knots)
        inside = (knots[0] <= value) & (knots[-1] >= value)
        return on_support(inside, -jnp.log(gap * (knots.size - 1)))

    def survival(self, value: ArrayLike) -> Reals:
        knots = self._knots()
        value = jnp.asarray(value, knots.dtype)
        levels = jnp.linspace(1, 0, knots.size, dtype=knots.dtype)
        return jnp.where(value >= knots[-1], 0, jnp.interp(value, knots, levels))

    def cdf(self, value: ArrayLike) -> Reals:
        """P(X <= value)."""
        return 1 - self.survival(value)

    def icdf(self, q: ArrayLike) -> Reals:
        """The quantile at the level `q`."""
        knots = self._knots()
        level = jnp.asarray(PROBABILITY.check("`q`", q), knots.dtype)
        return interpolate_p.bind(level, knots)
