"""The primitives by which draws and checks show in a traced step.

Each also runs on its own, so distributions work in any JAX program.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.interpreters import ad
from jaxtyping import Array, Float, Key

from .._core import bits
from .._core.placement import varying, varying_along
from .._core.primitives import define
from .._core.requirements import require as require
from .._core.requirements import require_p as require_p
from .laws import ContinuousLaw, Law


def _words(key: Key[Array, "..."], *, shape: tuple[int, ...]) -> bits.Words:
    return bits.streams(key, shape, bits.DRAW)


def _type(shape: tuple[int, ...], dtype: Any, *operands: Any) -> ShapedArray:
    """In a `shard_map`, a result varies wherever an operand does."""
    return varying_along(varying(*operands), ShapedArray(shape, dtype))


words_p = define(
    "jaxmvd_words",
    _words,
    like=lambda key, *, shape: [_type(key.shape + shape, jnp.uint32, key)] * 2,
    eager=jax.jit(_words, static_argnames="shape"),
    several=True,
)


def _draw_type(*operands: Any, law: Law) -> ShapedArray:
    continuous = isinstance(law, ContinuousLaw)
    dtype = operands[-1].dtype if continuous else jnp.result_type(int)
    return _type(operands[0].shape, dtype, *operands)


def _draw_jvp(operands: Sequence[Array], tangents: Sequence[Any], *, law: Law) -> Any:
    value = draw_p.bind(*operands, law=law)
    if isinstance(law, ContinuousLaw) and len(operands) > law.noise_operands:
        tangent = ad.instantiate_zeros(tangents[-1])
        return value, law.drift(value, operands[-1]) * tangent
    return value, ad.Zero(jax.typeof(value).to_tangent_aval())


def _draw(*operands: Array, law: Law) -> Array:
    return law.draw(*operands)


draw_p = define(
    "jaxmvd_draw",
    _draw,
    like=_draw_type,
    eager=jax.jit(_draw, static_argnames="law"),
    jvp=_draw_jvp,
)


def draw(
    law: Law, key: Key[Array, "..."], shape: tuple[int, ...], dtype: Any, *params: Array
) -> Array:
    """A draw from `law`, whose parameters are already broadcast to `shape`."""
    first, second = words_p.bind(key, shape=shape)
    return draw_p.bind(*law.noise((first, second), dtype), *params, law=law)


def _interpolate(
    level: Float[Array, "*shape"], knots: Float[Array, " n"]
) -> Float[Array, "*shape"]:
    position = level * (knots.size - 1)
    index = jnp.clip(position.astype(int), 0, knots.size - 2)
    return knots[index] + (position - index) * (knots[index + 1] - knots[index])


def _interpolate_jvp(operands: Sequence[Array], tangents: Sequence[Any]) -> Any:
    return jax.jvp(_interpolate, operands, tuple(map(ad.instantiate_zeros, tangents)))


def _interpolate_batch(operands: Sequence[Array], axes: Sequence[Any]) -> Any:
    if axes[1] is None:
        return interpolate_p.bind(*operands), axes[0]
    return jax.vmap(_interpolate, tuple(axes))(*operands), 0


interpolate_p = define(
    "jaxmvd_interpolate", _interpolate, jvp=_interpolate_jvp, batch=_interpolate_batch
)


def uninterpolate(
    value: Float[Array, "*shape"], knots: Float[Array, " n"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The level at which `interpolate_p` gives `value`, and the gap that holds it."""
    above = jnp.searchsorted(knots, value, side="right", method="scan_unrolled")
    index = jnp.clip(above - 1, 0, knots.size - 2)
    gap = knots[index + 1] - knots[index]
    return (index + (value - knots[index]) / gap) / (knots.size - 1), gap
