"""Turn the errors that a function would raise at run time into a code that it returns.

The function is traced as usual, and its jaxpr is then rewritten. So JAX's caches of
traces hold one form of it only, and nothing that it does to a result can hide a fault.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from . import equations
from .errors import Kind, Problem
from .faults import CLEAR, Code, Faults, guard_p
from .requirements import require_p

_Caught = tuple[Code, Sequence[Any]]


def caught(function: Callable[[], Any], faults: Faults) -> tuple[Any, Code]:
    """The result of `function()`, and the code of its first fault.

    Do not differentiate it: a call that holds a check loses its custom rule.
    """
    others = []

    def arrays() -> Any:
        found, rest = eqx.partition(function(), eqx.is_array)
        others.append(rest)
        return found

    closed, like = jax.make_jaxpr(arrays, return_shape=True)()
    # As under `jit`, a result that nothing uses raises nothing.
    used = [True] * len(closed.jaxpr.outvars)
    jaxpr = closed.jaxpr.replace(constvars=[], invars=closed.jaxpr.constvars)
    jaxpr = dce_jaxpr(jaxpr, used, instantiate=True)[0]
    code, results = _Catcher(faults).run(jaxpr, jnp.asarray(CLEAR), *closed.consts)
    return eqx.combine(jax.tree.structure(like).unflatten(results), *others), code


def _first(code: Code, later: Code) -> Code:
    return jnp.where(code == CLEAR, later, code)


class _Catcher:
    """Carries the code through a jaxpr. Code of a kind unknown here raises as before."""

    def __init__(self, faults: Faults) -> None:
        self._faults = faults

    def run(self, jaxpr: Any, code: Code, *args: Any) -> _Caught:
        def rule(equation: Any, operands: list[Any]) -> Sequence[Any]:
            nonlocal code
            with equation.ctx.manager:
                code, results = self._equation(equation, code, operands)
            return results

        results = equations.interpret(jaxpr, args, rule)
        return code, results

    def _equation(self, equation: Any, code: Code, args: list[Any]) -> _Caught:
        name, params = equation.primitive.name, equation.params
        if equation.primitive is guard_p:
            found = self._faults.adopt(args[0], params["problems"])
            return _first(code, found), args[1:]
        if equation.primitive is require_p:
            problem = Problem(Kind.PARAMETER, params["message"])
            return _first(code, self._faults.flag(problem, jnp.any(args[1]))), args[:1]
        if any(x.primitive in (guard_p, require_p) for x in equations.nested(equation)):
            if name in equations.CALLS | equations.RULES:
                return self.run(equations.called(equation), code, *args)
            if name == "scan":
                return self._scan(equation, code, args)
            if name == "while":
                return self._while(params, code, args)
            if name == "cond" and not params.get("branches_platforms"):
                branches = [functools.partial(self.run, x) for x in params["branches"]]
                return lax.switch(args[0], branches, code, *args[1:])
            if name == "shard_map" and not params["check_vma"]:
                return self._shard_map(params, code, args)
        return code, equations.rebind(equation, args)

    def _scan(self, equation: Any, code: Code, args: list[Any]) -> _Caught:
        fixed, carried = equations.scan_counts(equation)
        params = equation.params

        def step(carry: _Caught, row: list[Array]) -> tuple[_Caught, Sequence[Any]]:
            operands = *args[:fixed], *carry[1], *row
            code, results = self.run(params["jaxpr"], carry[0], *operands)
            return (code, results[:carried]), results[carried:]

        (code, carry), rows = lax.scan(
            step,
            (code, args[fixed : fixed + carried]),
            args[fixed + carried :],
            **{name: params[name] for name in ("length", "reverse", "unroll")},
        )
        return code, [*carry, *rows]

    def _while(self, params: Any, code: Code, args: list[Any]) -> _Caught:
        """The loop ends at a fault. Under `vmap` its test has an element for each run."""
        middle = params["cond_nconsts"]
        end = middle + params["body_nconsts"]

        def tested(code: Code, state: Sequence[Any]) -> tuple[Code, Array, Any]:
            code, (more,) = self.run(params["cond_jaxpr"], code, *args[:middle], *state)
            return code, jnp.asarray(more), list(state)

        def step(carry: tuple[Code, Array, Any]) -> tuple[Code, Array, Any]:
            code, more, old = carry
            code, new = self.run(params["body_jaxpr"], code, *args[middle:end], *old)
            if more.ndim:
                axes = tuple(range(more.ndim))
                new = [
                    lax.select(lax.broadcast_in_dim(more, y.shape, axes), x, y)
                    for x, y in zip(new, old, strict=True)
                ]
            return tested(code, new)

        code, _, state = lax.while_loop(
            lambda carry: (carry[0] == CLEAR) & carry[1].any(),
            step,
            tested(code, args[end:]),
        )
        return code, state

    def _shard_map(self, params: Any, code: Code, args: list[Any]) -> _Caught:
        axes, whole = params["newly_manual_axes"], jax.sharding.PartitionSpec()

        def local(code: Code, *args: Any) -> _Caught:
            code, results = self.run(params["jaxpr"], code, *args)
            return lax.pmin(code, tuple(sorted(axes))), tuple(results)

        return jax.shard_map(
            local,
            mesh=params["mesh"],
            in_specs=(whole, *params["in_specs"]),
            out_specs=(whole, tuple(params["out_specs"])),
            axis_names=axes,
            check_vma=False,
        )(code, *args)
