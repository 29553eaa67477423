"""The primitives by which draws and checks show in a traced step.

Each also runs on its own, so distributions work in any JAX program.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Key

from .._faults import raise_if
from . import bits
from .laws import ContinuousLaw, Law


def _define(
    name: str, function: Callable[..., Any], *static: str, several: bool = False
) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = several
    primitive.def_impl(jax.jit(function, static_argnames=static))
    mlir.register_lowering(primitive, mlir.lower_fun(function, several))
    return primitive


def batch_in_front(primitive: Primitive) -> None:
    def rule(operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> Any:
        pairs = list(zip(operands, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        moved = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
        result = primitive.bind(*moved, **params)
        return result, [0] * len(result) if primitive.multiple_results else 0

    batching.primitive_batchers[primitive] = rule


def _words(key: Key[Array, "..."], *, shape: tuple[int, ...]) -> bits.Words:
    return bits.streams(key, shape, bits.DRAW)


words_p = _define("jaxmvd_words", _words, "shape", several=True)
words_p.def_abstract_eval(
    lambda key, *, shape: [ShapedArray(key.shape + shape, jnp.uint32)] * 2
)
batch_in_front(words_p)


def _draw_type(*operands: Any, law: Law) -> ShapedArray:
    continuous = isinstance(law, ContinuousLaw)
    dtype = operands[-1].dtype if continuous else jnp.result_type(int)
    return ShapedArray(operands[0].shape, dtype)


def _draw_jvp(operands: Sequence[Array], tangents: Sequence[Any], *, law: Law) -> Any:
    value = draw_p.bind(*operands, law=law)
    if isinstance(law, ContinuousLaw) and len(operands) > law.noise_operands:
        tangent = ad.instantiate_zeros(tangents[-1])
        return value, law.drift(value, operands[-1]) * tangent
    return value, ad.Zero(jax.typeof(value).to_tangent_aval())


draw_p = _define("jaxmvd_draw", lambda *operands, law: law.draw(*operands), "law")
draw_p.def_abstract_eval(_draw_type)
ad.primitive_jvps[draw_p] = _draw_jvp
batch_in_front(draw_p)


def draw(
    law: Law, key: Key[Array, "..."], shape: tuple[int, ...], dtype: Any, *params: Array
) -> Array:
    """A draw from `law`, whose parameters are already broadcast to `shape`."""
    first, second = words_p.bind(key, shape=shape)
    return draw_p.bind(*law.noise((first, second), dtype), *params, law=law)


def _require(value: Array, bad: Bool[Array, "..."], *, message: str) -> Array:
    return raise_if(value, bad, 0, [message])


def _require_jvp(
    operands: Sequence[Array], tangents: Sequence[Any], **params: Any
) -> Any:
    return require_p.bind(*operands, **params), tangents[0]


require_p = _define("jaxmvd_require", _require, "message")
require_p.def_abstract_eval(lambda value, bad, *, message: value)
ad.primitive_jvps[require_p] = _require_jvp
batch_in_front(require_p)


@require_p.def_impl
def _require_now(value: Array, bad: Bool[Array, "..."], *, message: str) -> Array:
    if bad.any():
        raise ValueError(message)
    return value


def require(value: Array, bad: Bool[Array, "..."], message: str) -> Array:
    """`value`, tied to a `ValueError` that is raised now, or else at run time."""
    return require_p.bind(value, jnp.any(bad), message=message)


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


interpolate_p = _define("jaxmvd_interpolate", _interpolate)
interpolate_p.def_abstract_eval(lambda level, knots: level)
ad.primitive_jvps[interpolate_p] = _interpolate_jvp
batching.primitive_batchers[interpolate_p] = _interpolate_batch


def uninterpolate(
    value: Float[Array, "*shape"], knots: Float[Array, " n"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The level at which `interpolate_p` gives `value`, and the gap that holds it."""
    above = jnp.searchsorted(knots, value, side="right", method="scan_unrolled")
    index = jnp.clip(above - 1, 0, knots.size - 2)
    gap = knots[index + 1] - knots[index]
    return (index + (value - knots[index]) / gap) / (knots.size - 1), gap
