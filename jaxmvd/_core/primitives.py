"""The one way in which jaxmvd defines a JAX primitive."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .flags import lenient

Rule = Callable[..., Any]


def first(value: Any, *_: Any, **__: Any) -> Any:
    return value


def define(
    name: str,
    function: Rule = first,
    *,
    like: Rule = first,
    eager: Rule | None = None,
    on_cpu: Rule | None = None,
    jvp: Rule | None = None,
    transpose: Rule | None = None,
    batch: Rule | None = None,
    several: bool = False,
    raises: bool = False,
) -> Primitive:
    """By default, the identity on its first operand.

    Args:
        function: What it computes, from its operands and its parameters.
        like: The type of its result, from those of its operands.
        eager, on_cpu: What replaces `function` outside `jit`, and compiled for a CPU.
        jvp: `jvp(operands, tangents, **parameters)`. By default the result has the
            tangent of the first operand.
        transpose: As in JAX, if `jvp` applies the primitive to a tangent.
        batch: As in JAX. By default every operand gets the batch as its first axis.
        several: Whether it returns a list.
        raises: Whether it can raise an error. Every device of a mesh must then do so,
            or the rest would wait for the one that did.
    """
    primitive = Primitive(name)
    primitive.multiple_results = several

    def same_tangent(operands: Sequence[Array], tangents: Any, **params: Any) -> Any:
        return primitive.bind(*operands, **params), tangents[0]

    def in_front(operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> Any:
        if len(operands) == 1 and like is first:
            return primitive.bind(*operands, **params), axes[0]
        pairs = list(zip(operands, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        moved = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
        result = primitive.bind(*moved, **params)
        return result, [0] * len(result) if several else 0

    primitive.def_impl(lenient(eager or function))
    primitive.def_abstract_eval(like)
    mlir.register_lowering(primitive, _lowering(function, several, raises))
    if on_cpu:
        mlir.register_lowering(primitive, _lowering(on_cpu, several, raises), "cpu")
    ad.primitive_jvps[primitive] = lenient(jvp or same_tangent)
    if transpose:
        ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = lenient(batch or in_front)
    return primitive


def _lowering(function: Rule, several: bool, raises: bool) -> Rule:
    """`function` is traced on types that say nothing of devices."""

    def plain(like: Any) -> Any:
        if like.sharding.mesh.empty:
            return like
        return ShapedArray(like.shape, like.dtype, like.weak_type)

    @lenient
    def lowering(context: Any, *operands: Any, **params: Any) -> Any:
        run = functools.partial(function, **params)
        meshes = [x.sharding.mesh for x in context.avals_in if x.sharding.mesh.size > 1]
        if raises and meshes and not meshes[0].manual_axes:
            run = _on_each_device(run, meshes[0])
        context = context.replace(avals_in=list(map(plain, context.avals_in)))
        return mlir.lower_fun(run, several)(context, *operands)

    return lowering


def _on_each_device(function: Rule, mesh: Any) -> Rule:
    whole = jax.sharding.PartitionSpec()
    return jax.shard_map(
        function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )


def linear(name: str, function: Rule = first, on_cpu: Rule | None = None) -> Primitive:
    """An element-wise primitive that is applied to tangents and cotangents too."""

    def apply(value: Any) -> Any:
        return value if type(value) is ad.Zero else primitive.bind(value)

    primitive = define(
        name,
        function,
        on_cpu=on_cpu,
        jvp=lambda operands, tangents: (apply(*operands), apply(*tangents)),
        transpose=lambda cotangent, _: [apply(cotangent)],
    )
    return primitive
