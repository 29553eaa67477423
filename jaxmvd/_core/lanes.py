"""A `vmap` that keeps the lanes on the last axis of every array.

`jax.vmap` moves its axis to the front at the first broadcast. XLA then vectorises along
the short arrays of a step, or not at all, which on a CPU is several times slower.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import source_info_util
from jaxtyping import Array, PyTree

from .equations import called, rebind
from .hints import store
from .kernels import Flat
from .lane_rules import RULES, Laid, spread

# Fewer lanes than this fill no vector.
_FEWEST = 8


def map_lanes(function: Callable[..., Any], axes: PyTree) -> Callable[..., Any]:
    """`jax.vmap(function, axes, -1)`, where each of the `axes` is -1 or None."""

    def mapped(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        each = jax.tree.broadcast(axes, args, is_leaf=lambda x: x is None)
        flags = [x is not None for x in tree.flatten_up_to(each)]
        operands = list(map(Laid, leaves, flags))
        lanes = next(x.value.shape[-1] for x in operands if x.mapped)
        if lanes < _FEWEST:
            return jax.vmap(function, axes, -1)(*args)
        trace = jax.make_jaxpr(function, return_shape=True)
        closed, shapes = trace(*tree.unflatten(map(_one_lane, operands)))
        return jax.tree.structure(shapes).unflatten(_whole(closed, operands, lanes))

    return mapped


def _one_lane(operand: Laid) -> jax.ShapeDtypeStruct:
    like = jax.typeof(operand.value)
    return jax.ShapeDtypeStruct(operand.shape, like.dtype, weak_type=like.weak_type)


def _whole(closed: Any, operands: Sequence[Laid], lanes: int) -> list[Array]:
    """The results of a jaxpr, each with an axis of lanes."""
    return [spread(x, x.shape, lanes) for x in _run(closed, operands, lanes)]


def _run(closed: Any, operands: Sequence[Laid], lanes: int) -> list[Laid]:
    flat = Flat(closed)
    known = dict(enumerate(operands)) | {
        n: Laid(x, False) for n, x in flat.given.items()
    }
    for equation, inputs, outputs in flat.operations:
        source = equation.source_info
        names = source_info_util.current_name_stack() + source.name_stack
        with source_info_util.user_context(source.traceback, name_stack=names):
            results = _apply(equation, [known[n] for n in inputs], lanes)
        for number, result in zip(outputs, results, strict=True):
            kept = result.mapped and number in flat.stored and not _is_key(result.value)
            known[number] = Laid(store(result.value), True) if kept else result
    return [known[number] for number in flat.results]


def _apply(equation: Any, operands: list[Laid], lanes: int) -> list[Laid]:
    name, values = equation.primitive.name, [x.value for x in operands]
    if not any(x.mapped for x in operands):
        return [Laid(x, False) for x in rebind(equation, values)]
    if name == "jaxmvd_over_lanes":
        return [Laid(values[0].mean(-1), False)]
    if name == "jaxmvd_lanes_last":
        return operands
    keyed = any(map(_is_key, values)) and name != "random_fold_in"
    rule = _CODE.get(name) or (None if keyed else RULES.get(name))
    results = rule and rule(equation, operands, lanes)
    if results is None:
        axes = [-1 if x.mapped else None for x in operands]
        results = jax.vmap(functools.partial(rebind, equation), (axes,), -1)(values)
    return [Laid(x, True) for x in jax.tree.leaves(results)]


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)


def _like(operands: Sequence[Laid], values: Sequence[Any]) -> list[Laid]:
    return [Laid(y, x.mapped) for x, y in zip(operands, values, strict=True)]


def _cond(equation: Any, operands: list[Laid], lanes: int) -> list[Array] | None:
    index, *rest = operands
    if index.mapped or equation.params.get("branches_platforms"):
        return None
    branches = equation.params["branches"]
    return lax.switch(
        index.value, [functools.partial(_whole, x, rest, lanes) for x in branches]
    )


def _while(equation: Any, operands: list[Laid], lanes: int) -> list[Array] | None:
    """It goes on while any lane does, and the others keep their values."""
    if equation.effects:
        return None
    params = equation.params
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def run(code: str, consts: list[Laid], carry: list[Array]) -> list[Array]:
        return _whole(params[code], consts + [Laid(x, True) for x in carry], lanes)

    def tested(carry: list[Array]) -> tuple[Array, list[Array]]:
        return run("cond_jaxpr", operands[:first], carry)[0], carry

    def body(looped: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        # After an inner `vmap` the test is an array, along the first axes of the carry.
        flags, carry = Laid(looped[0], True), looped[1]
        pairs = zip(
            run("body_jaxpr", operands[first:second], carry), carry, strict=True
        )
        return tested(
            [lax.select(spread(flags, x.shape[:-1], lanes), x, y) for x, y in pairs]
        )

    start = tested([spread(x, x.shape, lanes) for x in operands[second:]])
    return lax.while_loop(lambda looped: looped[0].any(), body, start)[1]


def _custom_jvp(equation: Any, operands: list[Laid], lanes: int) -> list[Array] | None:
    """The function and its rule are each mapped."""
    if not all(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars):
        return None
    axes = [-1 if x.mapped else None for x in operands]

    @jax.custom_jvp
    def function(*values: Array) -> list[Array]:
        return _whole(called(equation), _like(operands, values), lanes)

    def rule(values: Sequence[Array], tangents: Sequence[Any]) -> Any:
        moving = {i: x for i, x in enumerate(tangents) if type(x) is not SymbolicZero}

        def push(values: list[Array], moving: dict[int, Array]) -> Any:
            def at(chosen: dict[int, Array]) -> list[Array]:
                return rebind(equation, [chosen.get(*x) for x in enumerate(values)])

            return jax.jvp(at, ({i: values[i] for i in moving},), (moving,))

        return map_lanes(push, (axes, {i: axes[i] for i in moving}))([*values], moving)

    function.defjvp(rule, symbolic_zeros=True)
    return function(*(x.value for x in operands))


_CODE = {"cond": _cond, "while": _while, "custom_jvp_call": _custom_jvp}
