"""Operations that jump, written so that their only jumps are comparisons.

Each function takes the node, and then the values of its operands.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array, Float, Int

from .._core.primitives import define
from .nodes import Node

# The scope inside which the tracer takes every comparison to be harmless.
CONTINUOUS = "jaxmvd_continuous"
# The scope of the flag that a sampler has operands out of its range.
OUT_OF_RANGE = "jaxmvd_out_of_range"
# The scope of a clamp that acts only on operands out of their range.
SAFEGUARD = "jaxmvd_safeguard"
# The most values whose order is written as a comparison for each pair.
LARGEST_SORT = 32
_LARGEST_PAIRED_ARGMAX = 6


def _nearest_level(value: Array, *, offset: float) -> Array:
    return jnp.floor(value + (0.5 - offset)) + offset


def _no_tangent(operands: Any, _: Any, **params: Any) -> tuple[Array, Any]:
    value = level_p.bind(*operands, **params)
    return value, ad.Zero(jax.typeof(value).to_tangent_aval())


# The nearest of the points `offset` + n. A staircase is continuous where this changes,
# half-way between two of its steps, so it bounds a cell and is no site.
level_p = define("jaxmvd_level", _nearest_level, jvp=_no_tangent)


def _beyond(value: Array, level: Array, ties_count: Array) -> Array:
    """Where ties count, the level is the float below it."""
    floats = jnp.finfo(level.dtype)
    with jax.named_scope(CONTINUOUS):
        step = jnp.maximum(0.6 * floats.eps * abs(level), floats.tiny)
        shift = jnp.where(ties_count & jnp.isfinite(level), step, 0)
    return value > level - shift


def _stairs(function: Callable[[Array], Array], value: Array, offset: float) -> Array:
    level = level_p.bind(value, offset=offset)
    with jax.named_scope(CONTINUOUS):
        below, at, above = (function(level + side) for side in (-0.25, 0, 0.25))
        ties_count = at.astype(level.dtype) == above.astype(level.dtype)
    return jnp.where(_beyond(value, level, ties_count), above, below)


def whole(node: Node, value: Array) -> Array:
    assert node.run is not None
    return _stairs(node.run, value, 0.0)


def floor(_: Node, value: Array) -> Array:
    level = level_p.bind(value, offset=0.0)
    return level - (value < level)


def nearest(node: Node, value: Array) -> Array:
    assert node.run is not None
    return _stairs(node.run, value, 0.5)


def cast(node: Node, value: Array) -> Array | None:
    if node.dtype == bool:
        return value != 0
    # A cast to one bit does not round as the others do.
    return None if node.real or jnp.iinfo(node.dtype).bits == 1 else whole(node, value)


def _quotient(value: Array, modulus: Array, *, truncated: bool) -> Array:
    """It compares no ratio: `1.0 // 0.1` is 9, though `1.0 / 0.1` rounds to 10."""
    level = level_p.bind(value / modulus, offset=0.0)
    modulus = modulus.astype(level.dtype)
    whole, rest = (jnp.trunc, jnp.fmod) if truncated else (jnp.floor, jnp.remainder)
    with jax.named_scope(CONTINUOUS):
        below, above = whole(level - 0.25), whole(level + 0.25)
        edge, direction = level * modulus, jnp.sign(modulus)
        ties_count = jnp.round((edge - rest(edge, modulus)) / modulus) == above
    beyond = _beyond(value * direction, edge * direction, ties_count)
    return jnp.where(beyond, above, below)


def truncated_remainder(_: Node, value: Array, modulus: Array) -> Array:
    return value - modulus * _quotient(value, modulus, truncated=True)


def remainder(_: Node, value: Array, modulus: Array) -> Array:
    return value - modulus * _quotient(value, modulus, truncated=False)


def floor_divide(_: Node, value: Array, modulus: Array) -> Array:
    return _quotient(value, modulus, truncated=False)


def sign(_: Node, value: Array) -> Array:
    return (value > 0).astype(value.dtype) - (value < 0)


def signbit(_: Node, value: Array) -> Array:
    with jax.named_scope(CONTINUOUS):
        negative_zero = (value == 0) & jnp.signbit(value)
        value = jnp.where(negative_zero, -jnp.finfo(value.dtype).tiny, value)
    return value < 0


def angle(node: Node, y: Array, x: Array) -> Array:
    on_axis = jnp.where(x < 0, np.pi, 0).astype(y.dtype)
    with jax.named_scope(CONTINUOUS):
        size = jnp.where(y == 0, on_axis, lax.atan2(*jnp.broadcast_arrays(abs(y), x)))
    return jnp.where(signbit(node, y), -size, size)


def searchsorted(node: Node, edges: Array, value: Array) -> Array:
    assert node.run is not None
    with jax.named_scope(CONTINUOUS):
        right = node.run(jnp.zeros_like(edges), jnp.zeros_like(value)) > 0
    edges = edges.astype(jnp.result_type(edges, value))
    return _beyond(value[..., None], edges, right[..., None]).sum(-1)


def argmax(node: Node, values: Array) -> Array:
    values = jnp.moveaxis(values, node.params["axes"][0], -1)
    size = values.shape[-1]
    if size <= _LARGEST_PAIRED_ARGMAX:
        return jnp.argmin(_ranks(-values), axis=-1)
    record = values[..., 1:] > lax.cummax(values[..., :-1], axis=values.ndim - 1)
    return jnp.where(record, np.arange(1, size), 0).max(-1)


def argmin(node: Node, values: Array) -> Array:
    return argmax(node, -values)


def sort(node: Node, keys: Array, *others: Array) -> Array | None:
    params = node.args[0].params
    axis, values = params["dimension"], (keys, *others)[node.params["position"]]
    if params["num_keys"] > 1 or keys.shape[axis] > LARGEST_SORT:
        return None
    return jnp.take_along_axis(values, _order(keys, axis), axis)


def top_k(node: Node, values: Array) -> Array | None:
    params = node.args[0].params
    axis = params.get("axis", -1) % values.ndim
    if values.shape[axis] > LARGEST_SORT:
        return None
    return lax.slice_in_dim(_order(-values, axis), 0, params["k"], axis=axis)


def repeats_a_knot(_: Array, knots: Array, values: Array) -> Array:
    """Whether `jnp.interp` jumps, as it does between knots that are not in order."""
    step = jnp.diff(knots)
    return ((step < 0) | (step == 0) & (jnp.diff(values) != 0)).any()


def _order(keys: Array, axis: int) -> Int[Array, "..."]:
    order = jnp.argsort(_ranks(jnp.moveaxis(keys, axis, -1)), axis=-1)
    return jnp.moveaxis(order, -1, axis)


def _ranks(values: Float[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    """Each value's place in a stable sort."""
    size = values.shape[-1]
    first, second = np.triu_indices(size, 1)
    swapped = values[..., first] > values[..., second]
    columns = np.arange(size)
    moves = (first[:, None] == columns).astype(np.int32) - (second[:, None] == columns)
    return columns.astype(np.int32) + (swapped[..., None] * moves).sum(-2)
