"""Run equations that were traced under a mesh as if there had been none.

Their parameters and their inner code name that mesh and its shardings, which do not
hold where the engine runs them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import sharding
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr

from .._core import equations
from .._core.bits import unspent
from .._graph.queries import is_real
from . import jaxprs

_Some = dict[int, Any]

# The primitives that only say where their operand lies.
PLACING = frozenset("pvary reshard sharding_constraint jaxmvd_retype".split())


def run(equation: Any, *operands: Any) -> Any:
    """The result of the equation's primitive, or its list of results."""
    # A path and its phantoms use the same keys on purpose.
    results = _rebind(equation, list(map(unspent, operands)))
    return results if equation.primitive.multiple_results else results[0]


def _mesh(equation: Any) -> Any:
    """The mesh in the types of an equation, or None."""
    types = (var.aval for var in (*equation.invars, *equation.outvars))
    meshes = (x.sharding.mesh for x in types if hasattr(x, "sharding"))
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _rebind(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if _mesh(equation) is None or name == "shard_map":
        return equations.rebind(equation, operands)
    if name in PLACING:
        return operands
    if name in jaxprs.CALLS:
        return _inline(equation, *operands)
    if name == "custom_vmap_call":
        return equations.interpret(equation.params["call"], operands, _rebind)
    if name in jaxprs.RULES:
        ruled = _with_jvp if name == "custom_jvp_call" else _with_vjp
        return ruled(equation)(*operands)
    code = any(jaxprs.inner(equation))
    params = {label: _plain(x, code) for label, x in equation.params.items()}
    return equations.rebind(equation.replace(params=params), operands)


def _plain(parameter: Any, code: bool) -> Any:
    """With `code`, a jaxpr is traced again."""
    if isinstance(parameter, sharding.NamedSharding):
        return None
    if code and isinstance(parameter, ClosedJaxpr):
        likes = (
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
            for x in parameter.in_avals
        )
        again = jax.make_jaxpr(lambda *x: equations.interpret(parameter, x, _rebind))
        return again(*likes)
    if isinstance(parameter, tuple):
        return jax.tree.map(lambda x: _plain(x, code), parameter)
    return parameter


def _derived(equation: Any, function: Any, types: Any, values: Any) -> Any:
    """`function(*values)`. It applies a custom rule, so is traced under the rule's mesh."""
    with equation.ctx.manager:
        closed, like = jax.make_jaxpr(function, return_shape=True)(*types)
    results = equations.interpret(closed, jax.tree.leaves(values), _rebind)
    return jax.tree.structure(like).unflatten(results)


def _floats(equation: Any, operands: Sequence[Any], moved: _Some) -> _Some:
    """The float results, with `moved` in the place of some operands."""
    found = equations.rebind(equation, [moved.get(*x) for x in enumerate(operands)])
    return {i: x for i, x in enumerate(found) if is_real(x.dtype)}


def _inline(equation: Any, *operands: Any) -> list[Any]:
    return equations.interpret(equations.called(equation), operands, _rebind)


def _with_jvp(equation: Any) -> Callable[..., Any]:
    function = jax.custom_jvp(lambda *operands: _inline(equation, *operands))
    types = [var.aval for var in equation.invars]

    def push(operands: Sequence[Any], live: _Some) -> _Some:
        floats = functools.partial(_floats, equation, operands)
        return jax.jvp(floats, ({i: operands[i] for i in live},), (live,))[1]

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def rule(operands: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        live = {
            i: x
            for i, x in enumerate(tangents)
            if not isinstance(x, SymbolicZero) and is_real(x.dtype)
        }
        likes = types, {i: types[i] for i in live}
        changes = _derived(equation, push, likes, (operands, live))
        results = function(*operands)
        return results, [
            changes[i] if i in changes else np.zeros(x.shape, jax.dtypes.float0)
            for i, x in enumerate(results)
        ]

    return function


def _zeros(like: Any) -> Any:
    return jnp.zeros(like.shape, like.dtype)


def _with_vjp(equation: Any) -> Callable[..., Any]:
    function = jax.custom_vjp(lambda *operands: _inline(equation, *operands))
    types = [var.aval for var in equation.invars]
    outs = {i: x.aval for i, x in enumerate(equation.outvars) if is_real(x.aval.dtype)}

    def pull(operands: Sequence[Any], live: _Some, cotangents: _Some) -> _Some:
        floats = functools.partial(_floats, equation, operands)
        return jax.vjp(floats, live)[1](cotangents)[0]

    def forward(*given: Any) -> tuple[list[Any], Any]:
        operands = [x.value for x in given]
        live = {i: x.value for i, x in enumerate(given) if x.perturbed}
        return function(*operands), (operands, live)

    def backward(kept: Any, cotangents: Any) -> tuple[Any, ...]:
        dense = {
            i: _zeros(outs[i]) if isinstance(x, SymbolicZero) else x
            for i, x in enumerate(cotangents)
            if i in outs
        }
        likes = types, {i: types[i] for i in kept[1]}, outs
        found = _derived(equation, pull, likes, (*kept, dense))
        return tuple(map(found.get, range(len(types))))

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function
