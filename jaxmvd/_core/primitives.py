"""The one way in which jaxmvd defines a JAX primitive."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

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

    primitive.def_impl(eager or function)
    primitive.def_abstract_eval(like)
    mlir.register_lowering(primitive, mlir.lower_fun(function, several))
    if on_cpu:
        mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, several), "cpu")
    ad.primitive_jvps[primitive] = jvp or same_tangent
    if transpose:
        ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch or in_front
    return primitive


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
