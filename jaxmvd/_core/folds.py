"""Sums as element-wise work on slices. XLA's own are slow across a leading axis."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array

from .hints import store
from .placement import of_shape
from .primitives import define

# A longer axis is cut into this many slices at a time.
_MOST_SLICES = 16


def total(values: Array, axes: Sequence[int]) -> Array:
    """No axis may be empty."""
    return _total_p.bind(values, axes=tuple(sorted(map(int, axes))))


def _total(values: Array, *, axes: tuple[int, ...]) -> Array:
    for number, axis in enumerate(axes):
        values = store(values) if number else values
        while (size := values.shape[axis]) > 1:
            width = -(-size // _MOST_SLICES)
            whole = size // width * width
            parts = [
                lax.slice_in_dim(values, start, start + width, axis=axis)
                for start in range(0, whole, width)
            ]
            rest = lax.slice_in_dim(values, whole, size, axis=axis)
            values = functools.reduce(lax.add, parts)
            values = store(values) if width > 1 else values
            values = jnp.concatenate([values, rest], axis) if whole < size else values
    return lax.squeeze(values, axes)


def _type(values: Any, *, axes: tuple[int, ...]) -> Any:
    shape = [size for axis, size in enumerate(values.shape) if axis not in axes]
    return of_shape(values, shape)


def _batch(operands: Sequence[Array], at: Sequence[int], *, axes: Any) -> Any:
    axes = [axis + (axis >= at[0]) for axis in axes]
    return total(operands[0], axes), at[0] - sum(axis < at[0] for axis in axes)


def _transpose(cotangent: Any, values: Any, *, axes: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [ad.Zero(values.aval)]
    return [jnp.broadcast_to(jnp.expand_dims(cotangent, axes), values.aval.shape)]


_total_p = define(
    "jaxmvd_total",
    _total,
    like=_type,
    jvp=lambda values, tangents, axes: (
        total(values[0], axes),
        total(tangents[0], axes),
    ),
    transpose=_transpose,
    batch=_batch,
)
