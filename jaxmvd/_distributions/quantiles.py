"""Quantiles that have no closed form, by bisection of the distribution function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .laws import Counts, Flags, Reals


def _least(holds: Callable[[Counts], Flags], low: Counts, high: Counts) -> Counts:
    """The least integer from `low` on at which `holds`, or else `high`."""

    def halve(ends: tuple[Counts, Counts]) -> tuple[Counts, Counts]:
        low, high = ends
        middle = (low & high) + ((low ^ high) >> 1)
        found = holds(middle) | (low == high)
        return jnp.where(found, low, middle + 1), jnp.where(found, middle, high)

    return lax.while_loop(lambda ends: (ends[0] < ends[1]).any(), halve, (low, high))[0]


def count_quantile(law: Any, level: Reals, most: Any = 2**31 - 1) -> Counts:
    """The least count at which `law.cdf` reaches `level`."""
    low = jnp.zeros(jnp.broadcast_shapes(level.shape, law.batch_shape), int)
    return _least(lambda count: law.cdf(count) >= level, low, low + most)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def real_quantile(
    cdf: Callable[..., Reals],
    ends: tuple[float, float],
    level: Reals,
    *parameters: Reals,
) -> Reals:
    """Where `cdf(value, *parameters)` reaches `level`, between the `ends` of the support.

    Floats are ordered like their bits, so bisecting those finds any value in full.
    """
    shape = jnp.broadcast_shapes(*(x.shape for x in (level, *parameters)))
    whole = jnp.dtype(f"int{8 * level.dtype.itemsize}")

    def as_float(bits: Counts) -> Reals:
        return jnp.sign(bits).astype(level.dtype) * lax.bitcast_convert_type(
            abs(bits), level.dtype
        )

    def as_bits(end: float) -> Counts:
        size = jnp.full(shape, abs(end), level.dtype)
        return lax.bitcast_convert_type(size, whole) * (-1 if end < 0 else 1)

    bits = _least(lambda x: cdf(as_float(x), *parameters) >= level, *map(as_bits, ends))
    return jnp.where(level == 1, ends[1], as_float(bits))


@functools.partial(real_quantile.defjvp, symbolic_zeros=True)
def _real_quantile_jvp(
    cdf: Callable[..., Reals], ends: Any, operands: Any, tangents: Any
) -> tuple[Reals, Reals]:
    value, parameters = real_quantile(cdf, ends, *operands), operands[1:]
    _, density = jax.jvp(lambda x: cdf(x, *parameters), [value], [jnp.ones_like(value)])
    live = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

    def shortfall(moved: Any) -> Reals:
        level, *parameters = (moved.get(i, x) for i, x in enumerate(operands))
        return level - cdf(value, *parameters)

    _, change = jax.jvp(shortfall, [{i: operands[i] for i in live}], [live])
    return value, change / density
