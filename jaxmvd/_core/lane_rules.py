"""How each operation runs on arrays whose last axis holds the lanes.

A rule returns None for a case that it leaves to `jax.vmap`. An index that differs between
lanes becomes a choice among the rows of a short axis, since XLA does not vectorise a
gather or a scatter.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from . import bits
from .equations import rebind
from .folds import total
from .hints import store

# The longest axis whose rows are chosen among.
_SHORT = 32
# The most numbers in a shared factor that is taken row by row.
_FEW = 8


class Laid(NamedTuple):
    """If `mapped`, the value has a last axis of lanes. Otherwise they all share it."""

    value: Any
    mapped: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """On one lane."""
        return np.shape(self.value)[: -1 if self.mapped else None]


Rule = Callable[[Any, list[Laid], int], Any]


def spread(
    operand: Laid, shape: Sequence[int], lanes: int, axes: Sequence[int] | None = None
) -> Array:
    """Broadcast to `shape` and the lanes. Its own axes become `axes`, or the first."""
    if axes is None:
        if operand.mapped and operand.shape == tuple(shape):
            return operand.value
        axes = range(len(operand.shape))
    axes = (*axes, *[len(shape)] * operand.mapped)
    return lax.broadcast_in_dim(operand.value, (*shape, lanes), axes)


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _unchanged(equation: Any, operands: list[Laid], _: int) -> Any:
    """For parameters that count axes from the first, and say nothing of the rest."""
    return rebind(equation, [x.value for x in operands])


def _same_shapes(equation: Any, operands: list[Laid], lanes: int) -> Any:
    return rebind(equation, [spread(x, _shape(equation), lanes) for x in operands])


def _elementwise(equation: Any, operands: list[Laid], lanes: int) -> Any:
    """For primitives that also take a scalar in the place of an array."""
    values = [
        spread(x, _shape(equation), lanes) if x.mapped or x.shape else x.value
        for x in operands
    ]
    return rebind(equation, values)


def _if_aligned(equation: Any, operands: list[Laid], lanes: int) -> Any:
    aligned = all(x.shape == _shape(equation) for x in operands)
    return _same_shapes(equation, operands, lanes) if aligned else None


def _broadcast(equation: Any, operands: list[Laid], lanes: int) -> Array:
    axes = equation.params["broadcast_dimensions"]
    return spread(operands[0], _shape(equation), lanes, axes)


def _reshape(equation: Any, operands: list[Laid], lanes: int) -> Array | None:
    if equation.params.get("dimensions") is not None:
        return None
    return lax.reshape(operands[0].value, (*_shape(equation), lanes))


def _transpose(equation: Any, operands: list[Laid], _: int) -> Array:
    order = equation.params["permutation"]
    return lax.transpose(operands[0].value, (*order, len(order)))


def _slice(equation: Any, operands: list[Laid], lanes: int) -> Array:
    params = equation.params
    ends = (*params["start_indices"], 0), (*params["limit_indices"], lanes)
    strides = params["strides"]
    return lax.slice(operands[0].value, *ends, (*strides, 1) if strides else None)


def _join(equation: Any, operands: list[Laid], lanes: int) -> Array:
    """Stored, since XLA does not vectorise a kernel that holds a concatenation."""
    parts = [spread(x, x.shape, lanes) for x in operands]
    axis = equation.params.get("dimension", equation.params.get("axis"))
    join = jnp.stack if equation.primitive.name == "stack" else lax.concatenate
    return store(join(parts, axis))


def _place_of_extreme(equation: Any, operands: list[Laid], lanes: int) -> Any:
    """XLA reduces pairs of a value and its place slowly."""
    flags, (axis,) = operands[0].value, equation.params["axes"]
    if flags.dtype != bool:
        return rebind(equation, [store(flags)])
    flags = flags if equation.primitive.name == "argmax" else ~flags
    length = flags.shape[axis]
    places = lax.broadcasted_iota(jnp.int32, flags.shape, axis)
    first = jnp.where(flags, places, length).min(axis)
    return jnp.where(first == length, 0, first).astype(equation.params["index_dtype"])


def _sum(equation: Any, operands: list[Laid], _: int) -> Array:
    return _added(operands[0].value, equation.params["axes"])


def _added(value: Array, axes: Sequence[int]) -> Array:
    """By slices, since XLA would call a library."""
    if value.size == 0 or value.itemsize < 4:
        return lax.reduce_sum(value, tuple(axes))
    return total(value, axes)


def _fold_in(equation: Any, operands: list[Laid], lanes: int) -> Array | None:
    """The same key as JAX's, which comes from a slow loop."""
    if jax.random.key_impl(operands[0].value) != "threefry2x32":
        return None
    key, number = (spread(x, _shape(equation), lanes) for x in operands)
    data = jax.random.key_data(key)
    return bits.wrap(bits.threefry((data[..., 0], data[..., 1]), 0, number))


def _dot(equation: Any, operands: list[Laid], lanes: int) -> Array | None:
    """A short one is a sum of products of rows. Otherwise the lanes are columns."""
    summed, shared = equation.params["dimension_numbers"]
    shape, dtype = _shape(equation), equation.outvars[0].aval.dtype
    inner = [operands[0].shape[axis] for axis in summed[0]]
    both = all(x.mapped for x in operands)
    large = any(np.size(x.value) > _FEW for x in operands if not x.mapped)
    if large or math.prod(inner) > _SHORT or dtype.itemsize < 4:
        return None if both else _with_shared(equation, operands)
    factors, free = [], len(shared[0])
    for operand, own, batch in zip(operands, summed, shared, strict=True):
        rest = [i for i in range(len(operand.shape)) if i not in (*own, *batch)]
        places = dict(zip(batch, range(len(batch)), strict=True))
        places |= {axis: free + i for i, axis in enumerate(rest)}
        places |= {axis: len(shape) + i for i, axis in enumerate(own)}
        factors.append(_placed(operand, places, (*shape, *inner), lanes).astype(dtype))
        free += len(rest)
    return store(_added(lax.mul(*factors), range(len(shape), len(shape) + len(inner))))


def _with_shared(equation: Any, operands: list[Laid]) -> Array:
    """The lanes come last if the operand that has them is the second."""
    values, params = [x.value for x in operands], equation.params
    if operands[1].mapped:
        return rebind(equation, values)[0]
    summed, shared = params["dimension_numbers"]
    found = lax.dot_general(
        values[1],
        values[0],
        (summed[::-1], shared[::-1]),
        params["precision"],
        params["preferred_element_type"],
    )
    first = len(shared[0])
    second = np.ndim(values[1]) - len(summed[1])
    order = *range(first), *range(second, found.ndim - 1), *range(first, second)
    return lax.transpose(found, (*order, found.ndim - 1))


def _placed(
    operand: Laid, places: dict[int, int], shape: Sequence[int], lanes: int
) -> Array:
    """Broadcast each axis to its place in `shape`. One with no place has the length 1."""
    order = sorted(places, key=places.__getitem__)
    rest = [i for i in range(np.ndim(operand.value)) if i not in places]
    value = jnp.transpose(operand.value, (*order, *rest))
    value = value.reshape(*value.shape[: len(order)], *[lanes] * operand.mapped)
    return spread(Laid(value, operand.mapped), shape, lanes, sorted(places.values()))


def _row(value: Array, index: Int[Array, "..."], axis: int) -> Array:
    """The row of each lane's `index`, which has the result's shape. The axis stays."""
    length = value.shape[axis]
    rows = lax.split(value, [1] * length, axis)
    index = jnp.clip(index, 0, length - 1).astype(jnp.int32)
    return store(lax.select_n(index, *(jnp.broadcast_to(x, index.shape) for x in rows)))


def _one_short_axis(shape: Sequence[int], sizes: Sequence[int]) -> int | None:
    """The axis of which a window takes one row, if it takes the others whole."""
    cut = [i for i, size in enumerate(sizes) if size != shape[i]]
    fits = len(cut) == 1 and sizes[cut[0]] == 1 and shape[cut[0]] <= _SHORT
    return cut[0] if fits else None


def _dynamic_slice(equation: Any, operands: list[Laid], lanes: int) -> Array | None:
    (array, *starts), shape = operands, _shape(equation)
    axis = _one_short_axis(array.shape, shape)
    if axis is None or not starts[axis].mapped:
        return None
    return _row(
        spread(array, array.shape, lanes), spread(starts[axis], shape, lanes), axis
    )


def _dynamic_update(equation: Any, operands: list[Laid], lanes: int) -> Array | None:
    (array, update, *starts), shape = operands, _shape(equation)
    axis = _one_short_axis(shape, update.shape)
    if axis is None:
        return None
    index = jnp.clip(spread(starts[axis], shape, lanes), 0, shape[axis] - 1)
    here = index == lax.broadcasted_iota(index.dtype, index.shape, axis)
    return lax.select(here, *(spread(x, shape, lanes) for x in (update, array)))


def _gather(equation: Any, operands: list[Laid], lanes: int) -> Array | None:
    (array, indices), shape, params = operands, _shape(equation), equation.params
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    if not indices.mapped:
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
        kept = {name: params[name] for name in ("mode", "fill_value")}
        return store(
            lax.gather(array.value, indices.value, numbers, (*sizes, lanes), **kept)
        )
    batch = numbers.operand_batching_dims
    sizes = [array.shape[i] if i in batch else size for i, size in enumerate(sizes)]
    axis = _one_short_axis(array.shape, sizes)
    if axis is None or numbers.start_index_map != (axis,) or not array.mapped:
        return None
    outer = [i for i in range(len(shape)) if i not in numbers.offset_dims]
    gone = (*numbers.collapsed_slice_dims, *batch)
    whole = [i for i in range(len(sizes)) if i not in gone]
    places = dict(zip(whole, numbers.offset_dims, strict=True))
    pairs = zip(batch, numbers.start_indices_batching_dims, strict=True)
    places |= {own: outer[other] for own, other in pairs}
    # The rows stay behind the axes that precede them, so that nothing is transposed.
    at = max((place + 1 for own, place in places.items() if own < axis), default=0)
    places = {own: place + (place >= at) for own, place in places.items()} | {axis: at}
    length = array.shape[axis]
    rows = _placed(array, places, (*shape[:at], length, *shape[at:]), lanes)
    index = _placed(indices, dict(enumerate(outer)), shape, lanes)
    found = _row(rows, jnp.expand_dims(index, at), at).squeeze(at)
    if params["mode"] is not lax.GatherScatterMode.FILL_OR_DROP:
        return found
    fill = jnp.full_like(found, params["fill_value"])
    return lax.select((index >= 0) & (index < length), found, fill)


def _scatter(
    combine: Callable[[Array, Array], Array],
    equation: Any,
    operands: list[Laid],
    lanes: int,
) -> Array | None:
    """For one update to each short row."""
    (array, indices, update), shape = operands, _shape(equation)
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    batch, axes = numbers.operand_batching_dims, numbers.scatter_dims_to_operand_dims
    by_code = equation.primitive.name == "scatter" and equation.params["update_jaxpr"]
    if by_code or len(axes) != 1 or len(indices.shape) != len(batch) + 1:
        return None
    own = dict(zip(numbers.scatter_indices_batching_dims, batch, strict=True))
    gone = (*numbers.inserted_window_dims, *batch)
    whole = [i for i in range(len(shape)) if i not in gone]
    places = dict(zip(numbers.update_window_dims, whole, strict=True))
    outer = [i for i in range(len(update.shape)) if i not in places]
    places |= {place: own[i] for i, place in enumerate(outer)}
    sizes = {place: update.shape[i] for i, place in places.items()}
    if _one_short_axis(shape, [sizes.get(i, 1) for i in range(len(shape))]) != axes[0]:
        return None
    index = _placed(indices, own, shape, lanes)
    if mode is lax.GatherScatterMode.CLIP:
        index = jnp.clip(index, 0, shape[axes[0]] - 1)
    here = index == lax.broadcasted_iota(index.dtype, index.shape, axes[0])
    old = spread(array, shape, lanes)
    return lax.select(here, combine(old, _placed(update, places, shape, lanes)), old)


_ROWS: dict[str, Rule] = {
    """abs neg sign floor ceil round not exp exp2 expm1 log log1p sqrt rsqrt cbrt square
    integer_pow logistic tanh sin cos tan erf erfc erf_inv lgamma digamma is_finite copy
    convert_element_type stop_gradient jaxmvd_store jaxmvd_tangent_only jaxmvd_finite_only
    reduce_prod reduce_max reduce_min reduce_and reduce_or
    cumprod cummax cummin squeeze rev split unstack""": _unchanged,
    """add sub mul div rem pow max min and or xor lt le gt ge eq ne nextafter atan2
    shift_left shift_right_logical shift_right_arithmetic""": _elementwise,
    "add_any select_n clamp jaxmvd_scale jaxmvd_ranks jaxmvd_permute": _same_shapes,
    "bitcast_convert_type jaxmvd_draw": _if_aligned,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "concatenate stack jaxmvd_join": _join,
    "argmax argmin": _place_of_extreme,
    "random_fold_in": _fold_in,
    "reduce_sum": _sum,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": functools.partial(_scatter, lambda _, new: new),
    "scatter-add": functools.partial(_scatter, jnp.add),
}
RULES = {name: rule for names, rule in _ROWS.items() for name in names.split()}
