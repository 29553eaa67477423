"""A stable sort of a short axis by counting, since XLA's own is slow on a CPU.

The primitives sort along the first axis. A `vmap` puts its own axis second, so that the
innermost stays last, where XLA vectorises.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array, Float, Int

from .hints import store
from .primitives import define

LONGEST = 32


def _places(like: Array) -> np.ndarray:
    return np.arange(len(like), dtype=np.int32).reshape(-1, *[1] * (like.ndim - 1))


def _ranks(values: Array) -> Int[Array, "n ..."]:
    """By integers that have the order of the floats. NaN is last, as in `jnp.sort`."""
    whole = np.iinfo(f"int{8 * values.dtype.itemsize}")
    keys = lax.bitcast_convert_type(jnp.where(values == 0, 0, values), whole.dtype)
    keys = jnp.where(keys < 0, keys ^ whole.max, keys)
    keys, places = (
        store(jnp.where(values == values, keys, whole.max - 1)),
        _places(values),
    )

    def before(j: int) -> Array:
        return (keys[j] < keys + (j < places)).astype(jnp.int32)

    return functools.reduce(jnp.add, map(before, range(len(values))))


def _permute(values: Array, ranks: Array, *, back: bool) -> Array:
    result = values
    for j in range(len(values)):
        here = ranks == j if back else ranks[j] == _places(values)
        result = jnp.where(here, values[j], result)
    return result


def _second(
    primitive: Any, operands: Sequence[Array], axes: Sequence[Any], **params: Any
) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = (jnp.moveaxis(batching.bdim_at_front(*pair, size), 0, 1) for pair in pairs)
    return primitive.bind(*moved, **params), 1


def _permute_jvp(operands: Sequence[Array], tangents: Any, *, back: bool) -> Any:
    permute = functools.partial(_permute_p.bind, back=back)
    return permute(*operands), permute(ad.instantiate_zeros(tangents[0]), operands[1])


def _permute_transpose(
    cotangent: Any, _: Any, ranks: Array, *, back: bool
) -> list[Any]:
    return [
        _permute_p.bind(ad.instantiate_zeros(cotangent), ranks, back=not back),
        None,
    ]


_ranks_p = define(
    "jaxmvd_ranks",
    _ranks,
    like=lambda x: x.update(dtype=np.dtype(np.int32), weak_type=False),
    batch=lambda *given: _second(_ranks_p, *given),
)
_permute_p = define(
    "jaxmvd_permute",
    _permute,
    jvp=_permute_jvp,
    transpose=_permute_transpose,
    batch=lambda *given, back: _second(_permute_p, *given, back=back),
)


def sort(values: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    # Stored, since two copies that were rounded apart would give ranks that repeat.
    values = store(jnp.moveaxis(values, axis, 0))
    ranks = store(_ranks_p.bind(lax.stop_gradient(values)))
    return jnp.moveaxis(_permute_p.bind(values, ranks, back=False), 0, axis)
