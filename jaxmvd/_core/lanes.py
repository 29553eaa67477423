"""Keep the lanes on the last axis of each array, along which XLA vectorises.

`vmap` puts its axis first wherever operands disagree. These primitives pass through every
other `vmap`, until they meet the one that is named `LANES`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array, PyTree

from .flags import lenient
from .placement import of_shape
from .primitives import define

LANES = "jaxmvd_lanes"


def among_lanes() -> bool:
    try:
        lax.axis_size(LANES)
    except NameError:
        return False
    return True


def aligned(
    values: Sequence[Any], shape: Sequence[int], *, cases: bool = False
) -> list[Array]:
    """Broadcast to one shape. If one has lanes, then all have them, and last.

    The `cases` of a select get tangents that are aligned too, even if they are zero.
    """
    shape, wide = tuple(shape), []
    for value in values:
        axes = range(len(shape) - jnp.ndim(value), len(shape))
        wide.append(
            value if jnp.shape(value) == shape else reshaped(value, shape, axes)
        )
    return _align_p.bind(*wide, count=len(wide), cases=cases)


def lanes_last(values: PyTree) -> Any:
    return jax.tree.map(lambda x: _align_p.bind(x, count=1, cases=False)[0], values)


def reshaped(value: Any, shape: Sequence[int], axes: Any = None) -> Array:
    """`reshape`, or `broadcast_in_dim` if the `axes` of `value` are given."""
    axes = None if axes is None else tuple(axes)
    return _reshape_p.bind(value, shape=tuple(shape), axes=axes)


def join(parts: Sequence[Array], axis: int) -> Array:
    """`concatenate`, which would put the lanes first."""
    return _join_p.bind(*parts, axis=axis)


def _placed(vmap: Any, parts: Sequence[Array], axes: Sequence[Any]) -> list[Array]:
    """Each with the axis of `vmap`: last for the lanes, and else first."""
    pairs = list(zip(parts, axes, strict=True))
    if vmap.name != LANES:
        return [batching.bdim_at_front(x, at, vmap.size) for x, at in pairs]
    return [
        lax.broadcast_in_dim(x, (*jnp.shape(x), vmap.size), range(jnp.ndim(x)))
        if at is None
        else jnp.moveaxis(x, at, -1)
        for x, at in pairs
    ]


def _align_batch(vmap: Any, parts: Any, axes: Any, **params: Any) -> Any:
    count = params["count"]
    if all(axis is None for axis in axes):
        gone = vmap.name == LANES
        return parts[:count] if gone else _align_p.bind(*parts, **params), axes[:count]
    if vmap.name != LANES:
        return _align_p.bind(*_placed(vmap, parts, axes), **params), [0] * count
    parts = _placed(vmap, parts[:count], axes[:count])
    return parts, [x.ndim - 1 for x in parts]


def _align_jvp(
    parts: Sequence[Array], tangents: Any, *, count: int, cases: bool
) -> Any:
    values, tangents = _align_p.bind(*parts, count=count, cases=cases), tangents[:count]
    if cases:
        tangents = [tangents[0], *map(ad.instantiate_zeros, tangents[1:])]
    moving = [x for x in tangents if type(x) is not ad.Zero]
    found = iter(_align_p.bind(*moving, values[0], count=len(moving), cases=False))
    return values, [x if type(x) is ad.Zero else next(found) for x in tangents]


def _align_transpose(cotangents: Any, *parts: Any, **_: Any) -> list[Any]:
    pairs = zip(parts, [*cotangents, None], strict=True)
    return [cotangent if ad.is_undefined_primal(x) else None for x, cotangent in pairs]


def _join_batch(vmap: Any, parts: Any, axes: Any, *, axis: int) -> Any:
    if all(at is None for at in axes):
        return join(parts, axis), None
    parts = _placed(vmap, parts, axes)
    if vmap.name != LANES:
        return join(parts, axis + 1), 0
    return jnp.concatenate(parts, axis), parts[0].ndim - 1


def _reshape(value: Array, *, shape: tuple[int, ...], axes: Any) -> Array:
    if axes is None:
        return lax.reshape(value, shape)
    return lax.broadcast_in_dim(value, shape, axes)


def _reshape_batch(vmap: Any, parts: Any, at: Any, *, shape: Any, axes: Any) -> Any:
    if at[0] is None:
        plain = _reshape if vmap.name == LANES else _reshape_p.bind
        return plain(*parts, shape=shape, axes=axes), None
    (value,) = _placed(vmap, parts, at)
    if vmap.name != LANES:
        axes = None if axes is None else (0, *(axis + 1 for axis in axes))
        return reshaped(value, (vmap.size, *shape), axes), 0
    axes = None if axes is None else (*axes, len(shape))
    return _reshape(value, shape=(*shape, vmap.size), axes=axes), len(shape)


def _reshape_transpose(cotangent: Any, value: Any, **params: Any) -> Any:
    function = functools.partial(_reshape, **params)
    return jax.linear_transpose(function, value.aval)(ad.instantiate_zeros(cotangent))


def _first(*parts: Any, count: int, cases: bool) -> list[Any]:
    return list(parts[:count])


def _join_transpose(cotangent: Any, *parts: Any, axis: int) -> list[Any]:
    likes = [x.aval if ad.is_undefined_primal(x) else x for x in parts]
    sizes = [x.shape[axis] for x in likes]
    pieces = lax.split(ad.instantiate_zeros(cotangent), sizes, axis)
    pairs = zip(parts, pieces, strict=True)
    return [piece if ad.is_undefined_primal(x) else None for x, piece in pairs]


_align_p = define(
    "jaxmvd_align",
    _first,
    like=_first,
    jvp=_align_jvp,
    transpose=_align_transpose,
    several=True,
)
_join_p = define(
    "jaxmvd_join",
    lambda *parts, axis: jnp.concatenate(parts, axis),
    like=lambda *parts, axis: lax.concatenate_p.abstract_eval(*parts, dimension=axis)[
        0
    ],
    jvp=lambda parts, tangents, axis: (
        join(parts, axis),
        join(list(map(ad.instantiate_zeros, tangents)), axis),
    ),
    transpose=_join_transpose,
)
_reshape_p = define(
    "jaxmvd_reshape",
    _reshape,
    like=lambda value, *, shape, axes: of_shape(value, shape),
    jvp=lambda values, tangents, **params: tuple(
        _reshape_p.bind(*x, **params) for x in (values, tangents)
    ),
    transpose=_reshape_transpose,
)
batching.fancy_primitive_batchers[_reshape_p] = lenient(_reshape_batch)
batching.fancy_primitive_batchers[_align_p] = lenient(_align_batch)
batching.fancy_primitive_batchers[_join_p] = lenient(_join_batch)
