"""Compute a step so that XLA vectorises it along the lanes, which lie on the last axis.

`vmap` puts its axis first wherever operands disagree, and turns a lookup into a gather.
XLA then works along the short axes of the model, or an element at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._core.folds import fold
from .._core.hints import store
from .._core.lanes import aligned, join, lanes_last, reshaped
from .nodes import Node
from .operations import DRAW, INTERPOLATE
from .queries import is_complex, operation

# The longest axis in which an element is read or written by selects.
_SHORT = 32
_FOLDS = {f"reduce_{way}": way for way in ("sum", "max", "min", "and", "or")}
_INDEXED = "argmin", "argmax", "dynamic_slice", "gather", "scatter", "scatter-add"
# XLA takes these for cheap, and would compute them again in each kernel that reads them.
_DEAR = "sin", "cos", "tan", "atan2", "rem"


def along_lanes(rule: Callable[..., Any], node: Node, *operands: Any) -> Any:
    """`rule(node, *operands)`, under a `vmap` over lanes."""
    if not node.varies or not all(map(_is_plain, (node, *node.args))):
        return rule(node, *operands)
    # XLA would compute a value again for each element that it is spread over.
    operands = tuple(
        store(x) if _is_spread(arg, node) else x
        for arg, x in zip(node.args, operands, strict=True)
    )
    if (value := _rewritten(node, *operands)) is not None:
        return value
    if not node.shape:
        value = rule(node, *operands)
    elif _is_elementwise(node):
        value = rule(node, *aligned(operands, node.shape, cases=node.op == "select_n"))
    else:
        value = lanes_last(rule(node, *operands))
    return store(value) if node.op in _DEAR else value


def _is_plain(node: Node) -> bool:
    if node.dtype is None or jnp.issubdtype(node.dtype, jax.dtypes.extended):
        return False
    return node.size > 0 and not is_complex(node.dtype)


def _is_elementwise(node: Node) -> bool:
    if node.op == DRAW:
        return all(arg.shape == node.shape for arg in node.args)
    usual = operation(node).elementwise and node.op != INTERPOLATE
    return usual or node.op in ("and", "or", "xor")


def _is_spread(arg: Node, node: Node) -> bool:
    spreads = node.op in ("broadcast_in_dim", "scatter", "scatter-add")
    computed = arg.varies and arg.run is not None and arg.op != "broadcast_in_dim"
    return computed and 2 * arg.size < node.size and (spreads or _is_elementwise(node))


def _rewritten(node: Node, *operands: Any) -> Array | None:
    if node.op == "concatenate":
        return join(operands, node.params["dimension"])
    if node.op == "broadcast_in_dim" and len(operands) == 1:
        return reshaped(operands[0], node.shape, node.params["broadcast_dimensions"])
    if node.op == "squeeze" or (node.op == "reshape" and not node.params["dimensions"]):
        return reshaped(operands[0], node.shape)
    if node.op not in (*_FOLDS, *_INDEXED) or not (first := node.args[0]).shape:
        return None
    values = lanes_last(jnp.asarray(operands[0], first.dtype))
    if node.op in _FOLDS and (first.dtype == bool) == (
        _FOLDS[node.op] in ("and", "or")
    ):
        if node.dtype.itemsize >= 4 or node.op != "reduce_sum":
            return fold(values, _FOLDS[node.op], node.params["axes"])
    if node.op in ("argmin", "argmax"):
        return _first_extreme(node, lax.stop_gradient(values))
    if len(first.shape) > 1 or first.size > _SHORT:
        return None
    if node.op == "dynamic_slice" and node.size == 1 and node.args[1].varies:
        return reshaped(_entries(values, jnp.asarray(operands[1])), [1])
    if node.op == "gather" and _reads_elements(node):
        return _entries(values, reshaped(operands[1], node.shape))
    if node.op in ("scatter", "scatter-add") and _updates_one(node):
        new = jnp.asarray(operands[2], first.dtype)
        new = (
            new
            if node.op == "scatter"
            else lax.add(*aligned([values, new], node.shape))
        )
        return _select(_marks(reshaped(operands[1], ()), first.size), new, values)
    return None


def _updates_one(node: Node) -> bool:
    """At an index that is ignored if it is out of range."""
    one = node.args[1].size == 1 and node.args[2].shape == ()
    drops = node.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    sets = node.op == "scatter" and node.params["update_jaxpr"] is None
    return one and drops and (sets or (node.op != "scatter" and node.dtype != bool))


def _reads_elements(node: Node) -> bool:
    """A few, at indices that are moved into range."""
    numbers, modes = node.params["dimension_numbers"], lax.GatherScatterMode
    each = numbers.collapsed_slice_dims == numbers.start_index_map == (0,)
    clips = node.params["mode"] in (modes.CLIP, modes.PROMISE_IN_BOUNDS)
    few = node.size * node.args[0].size <= _SHORT**2 // 2
    return each and clips and few and node.args[1].varies


def _entries(values: Array, indices: Array) -> Array:
    here = _marks(jnp.clip(indices.astype(int), 0, len(values) - 1), len(values))
    # Adding -0 changes no float.
    nothing = np.asarray(-0.0).astype(values.dtype) if values.dtype != bool else False
    kept = _select(here, reshaped(values, here.shape, [0]), nothing)
    return fold(kept, "or" if values.dtype == bool else "sum", [0])


def _marks(indices: Array, size: int) -> Bool[Array, "size ..."]:
    places = np.arange(size, dtype=indices.dtype).reshape(-1, *[1] * indices.ndim)
    return lax.eq(*aligned([store(indices), places], (size, *indices.shape)))


def _select(flags: Array, first: Any, second: Any) -> Array:
    return lax.select(*aligned([flags, first, second], flags.shape, cases=True))


def _first_extreme(node: Node, values: Array) -> Array:
    """The first NaN wins, as in JAX."""
    (axis,), values = node.params["axes"], store(values)
    if values.dtype == bool:
        wins = values if node.op == "argmax" else ~values
    else:
        others = [x for x in range(values.ndim) if x != axis]
        extreme = reshaped(fold(values, node.op[3:], [axis]), values.shape, others)
        wins = lax.eq(*aligned([values, extreme], values.shape)) | (values != values)
    size = values.shape[axis]
    places = np.arange(size, dtype=node.dtype).reshape(
        -1, *[1] * (values.ndim - axis - 1)
    )
    found = fold(_select(wins, places, np.asarray(size, node.dtype)), "min", [axis])
    return jnp.where(found < size, found, 0)
