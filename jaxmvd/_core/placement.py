"""What an array's type says of devices: its sharding, and the axes along which it varies.

The engine works on whole arrays, whose types say neither.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax, sharding
from jax.core import ShapedArray, Tracer
from jax.interpreters import ad

from .primitives import define

Axes = frozenset[Any]


def varying(*types: Any) -> Axes:
    """The axes of a `shard_map` along which any of the types varies."""
    return frozenset().union(*(x.manual_axis_type.varying for x in types))


def varying_along(axes: Axes, like: Any) -> Any:
    if axes and like.sharding.mesh.empty:
        mesh, spec = sharding.get_abstract_mesh(), sharding.PartitionSpec()
        like = like.update(sharding=sharding.NamedSharding(mesh, spec))
    return like.update(manual_axis_type=sharding.ManualAxisType(varying=axes))


def of_shape(like: Any, shape: Sequence[int]) -> ShapedArray:
    """The type `like` with another shape."""
    plain = ShapedArray(tuple(shape), like.dtype, like.weak_type)
    return varying_along(varying(like), plain)


def _retype(value: Any, old: Axes, new: Axes) -> Any:
    if type(value) is ad.Zero:
        return ad.Zero(varying_along(new, value.aval))
    return _retype_p.bind(value, old=old, new=new)


# The identity, whose result is said to vary along other axes. No device hears of it.
_retype_p = define(
    "jaxmvd_retype",
    like=lambda like, *, old, new: varying_along(new, like),
    jvp=lambda values, tangents, **axes: (
        _retype(values[0], **axes),
        _retype(tangents[0], **axes),
    ),
    transpose=lambda cotangent, _, *, old, new: [_retype(cotangent, new, old)],
    batch=lambda values, batch, **axes: (_retype(values[0], **axes), batch[0]),
)


def _type(value: Any) -> Any:
    return jax.typeof(value) if isinstance(value, jax.Array) else None


def whole(value: Any) -> Any:
    """`value` on every device, if its type says that it is sharded."""
    like = _type(value)
    if like is None or not any(like.sharding.spec):
        return value
    everywhere = sharding.PartitionSpec()
    if sharding.get_abstract_mesh().empty:
        mesh = getattr(value, "sharding", like.sharding).mesh
        return sharding.reshard(value, sharding.NamedSharding(mesh, everywhere))
    return sharding.reshard(value, everywhere)


def on_whole_arrays(
    function: Callable[[Sequence[Any], Any], Any], consts: Sequence[Any], key: Any
) -> Any:
    """`function(consts, key)`, which does not talk to other devices of a `shard_map`."""
    operands = [*map(whole, consts), key]
    axes = varying(*filter(None, map(_type, operands)))
    if not axes:
        return function(tuple(operands[:-1]), key)

    def plain(value: Any) -> Any:
        if not isinstance(value, Tracer):
            return value
        # The transpose of this cast adds up the gradient of a shared parameter.
        missing = tuple(sorted(axes - varying(jax.typeof(value))))
        value = lax.pcast(value, missing, to="varying") if missing else value
        return _retype(value, axes, frozenset())

    results = function(tuple(map(plain, operands[:-1])), plain(key))
    return jax.tree.map(lambda x: _retype(x, frozenset(), axes), results)
