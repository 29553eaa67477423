"""Reductions as element-wise work on slices. XLA's own are slow across a leading axis."""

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
_MOST_SLICES = 32
_WAYS = {
    "sum": lax.add,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}


def fold(values: Array, way: str, axes: Sequence[int]) -> Array:
    """No axis may be empty. The result is stored, so that all its readers see one."""
    return store(_fold_p.bind(values, way=way, axes=tuple(sorted(axes))))


def _fold(values: Array, *, way: str, axes: tuple[int, ...]) -> Array:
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
            values = functools.reduce(_WAYS[way], parts)
            values = store(values) if width > 1 else values
            values = jnp.concatenate([values, rest], axis) if whole < size else values
    return lax.squeeze(values, axes)


def _type(values: Any, *, way: str, axes: tuple[int, ...]) -> Any:
    shape = [size for axis, size in enumerate(values.shape) if axis not in axes]
    return of_shape(values, shape)


def _batch(operands: Sequence[Array], at: Sequence[int], *, way: str, axes: Any) -> Any:
    axes = tuple(axis + (axis >= at[0]) for axis in axes)
    folded = _fold_p.bind(*operands, way=way, axes=axes)
    return folded, at[0] - sum(axis < at[0] for axis in axes)


def _jvp(operands: Sequence[Array], tangents: Any, *, way: str, axes: Any) -> Any:
    (values,), (tangent,) = operands, tangents
    total = functools.partial(_fold_p.bind, way="sum", axes=axes)
    if way == "sum":
        return total(values), total(tangent)
    # Elements that tie share the derivative, as in JAX.
    values = store(values)
    extreme = store(_fold_p.bind(values, way=way, axes=axes))
    wins = values == jnp.expand_dims(extreme, axes)
    count = total(wins.astype(values.dtype))
    return extreme, total(jnp.where(wins, tangent, 0)) / count


def _transpose(cotangent: Any, values: Any, *, way: str, axes: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [ad.Zero(values.aval)]
    return [jnp.broadcast_to(jnp.expand_dims(cotangent, axes), values.aval.shape)]


_fold_p = define(
    "jaxmvd_fold", _fold, like=_type, jvp=_jvp, transpose=_transpose, batch=_batch
)
