"""Trace functions into a graph, opening calls, branches and short loops."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from .._core.errors import Kind, Problem
from .._distributions.marks import mark_p
from .._distributions.primitives import draw_p, require_p
from .._graph.nodes import Graph, Node
from .._graph.operation import Role
from .._graph.operations import OPERATIONS, UNKNOWN
from .._graph.program import Check, Sample, Stage
from .._graph.queries import is_callback, known_sign
from .._graph.staircases import OUT_OF_RANGE, SAFEGUARD
from . import jaxprs, unsharded
from .continuity import Trust
from .rules import Treatment, treatment, with_forward_mode
from .sources import defined_in, is_ours, jax_function, locate, quote, users_line

# The functions by which `expect` and `simulate` show when a step calls them.
SIMULATIONS = "mean_total", "_record"
# The most equations that an inner loop may have once it is unrolled.
UNROLL_LIMIT = 4000

# JAX's functions that have rows of their own, and how many operands those are for.
_WHOLE = {
    "remainder": 2,
    "floor_divide": 2,
    "signbit": 1,
    "searchsorted": 2,
    "_interp": 3,
}
_MODES = lax.GatherScatterMode


@dataclasses.dataclass(frozen=True)
class Scope:
    """What encloses an equation.

    Attributes:
        active: Says when its branch is the one taken.
        called: The function of a library that the user's line calls.
        ours: Whether it is jaxmvd's own code or a sampler's, which keeps to its domains.
    """

    source: str = ""
    trust: Trust = Trust()
    active: Node | None = None
    called: str = ""
    ours: bool = False

    def inside(self, equation: Any) -> "Scope":
        source, functions = locate(equation)
        names = [name for _, name in functions if name.isidentifier()]
        called = self.called if not source else names[-1] if names else ""
        trust = self.trust.inside(equation)
        ours = any(is_ours(file) for file, _ in functions) or self.ours and not source
        ours |= jax_function(equation) == "_truncated_normal"
        source = users_line(equation) or self.source or source
        return Scope(source, trust, self.active, called, ours)


class Builder:
    """Adds JAX functions of existing nodes to a graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.checks: list[Check] = []
        self.samples: list[Sample] = []

    def call(self, function: Callable[..., Any], *args: Any, scope: Any = None) -> Any:
        """The nodes of `function(*args)`, for pytrees of nodes, in the pytree it gives."""
        trace = jax.make_jaxpr(function, return_shape=True)
        closed, shapes = trace(*jax.tree.map(lambda node: node.struct, args))
        results = self.inline(closed, jax.tree.leaves(args), scope or Scope())
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def stage(self) -> Stage:
        """A stage of no results, with the checks and the samples since the last one."""
        stage = Stage((), (), checks=tuple(self.checks), samples=tuple(self.samples))
        self.checks, self.samples = [], []
        return stage

    def inline(self, closed: Any, args: Sequence[Node], scope: Scope) -> list[Node]:
        jaxpr = getattr(closed, "jaxpr", closed)
        nodes = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(
            jaxpr.constvars, getattr(closed, "consts", ()), strict=True
        ):
            nodes[var] = self.constant(value, var.aval)

        def read(var: Any) -> Node:
            if isinstance(var, Literal):
                return self.constant(var.val, var.aval)
            return nodes[var]

        for equation in self.equations(jaxpr):
            inside = scope.inside(equation)
            operands = [self._seen(read(var), inside) for var in equation.invars]
            results = self.equation(equation, operands, inside)
            nodes.update(zip(equation.outvars, results, strict=True))
        return [self._seen(read(var), scope) for var in jaxpr.outvars]

    def _seen(self, node: Node, scope: Scope) -> Node:
        """A sign that a continuous function hands out, as `logsumexp` can, is a jump."""
        if node.op != "sign" or node.jump or scope.trust.smooth or not node.real:
            return node
        kept = node.shape, node.dtype, node.params, node.run, node.source
        return self.graph.add(node.op, node.args, *kept, jump=True)

    def equations(self, jaxpr: Any) -> Sequence[Any]:
        return jaxpr.eqns

    def constant(self, value: Any, like: Any) -> Node:
        return self.graph.literal(np.asarray(value, like.dtype))

    def equation(self, equation: Any, args: list[Node], scope: Scope) -> Sequence[Node]:
        name, params = equation.primitive.name, equation.params
        if equation.primitive is require_p:
            self._require(args[1], params["message"], scope)
            return args[:1]
        if equation.primitive is mark_p:
            value, key, *arrays = args
            self.samples.append(
                Sample(params["form"], scope.source, value, key, tuple(arrays))
            )
            return [value]
        if name in jaxprs.CALLS | jaxprs.RULES:
            return self._function(equation, args, scope)
        if name == "cond" and not jaxprs.calls_back(equation):
            return self._branches(params["branches"], args[0], args[1:], scope)
        if name == "scan" and _unrolls(equation, scope):
            return self._unroll(equation, args, scope)
        if name in unsharded.PLACING or name == "random_clone":
            return args
        if name == "clamp":
            return [self.call(_clamp, *args, scope=scope)]
        if name == "gather" and params["mode"] is _MODES.PROMISE_IN_BOUNDS:
            # An index out of range is clipped, but reverse mode would drop its slope.
            equation = equation.replace(params=params | {"mode": _MODES.CLIP})
        if name == "convert_element_type" and params["new_dtype"] == args[0].dtype:
            return args
        return self.bind(equation, args, scope)

    def _function(self, equation: Any, args: list[Node], scope: Scope) -> list[Node]:
        params, name = equation.params, jax_function(equation)
        file, callee = defined_in(equation)
        # A derivative of a function keeps its name, and so does a `vmap` of it.
        plain = scope.trust == Trust() and len(equation.outvars) == 1
        if plain and self.has_row(name, args) and jaxprs.keeps_axes(equation, name):
            op = f"jnp.{name.lstrip('_')}"
            jump = OPERATIONS[op].unless is None
            run = functools.partial(unsharded.run, equation)
            like, source = equation.outvars[0].aval, scope.source
            only = lambda *values: run(*values)[0]  # noqa: E731
            return [
                self.graph.add(
                    op, args, like.shape, like.dtype, params, only, source, jump
                )
            ]
        if is_ours(file) and callee in SIMULATIONS:
            return self.bind(
                equation, args, scope, not scope.trust.smooth, {"nested": True}
            )
        how = treatment(equation, scope.trust)
        # A rule says nothing of the values that its function closes over.
        closed = args[: params.get("num_consts", 0)]
        if (
            any(map(self.may_move, closed))
            and jaxprs.jump_depth(equation, Trust()) == 0
        ):
            how = Treatment.OPEN
        if how is Treatment.OPEN:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], args, scope)
        return self.bind(
            equation, args, scope, False, {"solver": how is Treatment.SOLVER}
        )

    def has_row(self, name: str, args: Sequence[Node]) -> bool:
        """Whether a call of JAX's function `name` is kept as one operation."""
        if _WHOLE.get(name) != len(args) or not any(arg.real for arg in args):
            return False
        tables = {"searchsorted": args[:1], "_interp": args[1:]}.get(name, ())
        return all(len(table.shape) == 1 for table in tables)

    def may_move(self, node: Node) -> bool:
        return node.real and node.varies

    def bind(
        self,
        equation: Any,
        args: list[Node],
        scope: Scope,
        jumps: bool | None = None,
        notes: Mapping[str, Any] | None = None,
        /,
    ) -> list[Node]:
        """One node for each result. `notes` join the parameters, for the analysis."""
        primitive, notes = equation.primitive, dict(notes or {})
        results, smooth = [var.aval for var in equation.outvars], scope.trust.smooth
        row, run = (
            OPERATIONS.get(primitive.name, UNKNOWN),
            functools.partial(unsharded.run, equation),
        )
        if any(jaxprs.inner(equation)):
            if jumps is None:
                hidden = row is UNKNOWN and not smooth
                jumps = hidden or jaxprs.jump_depth(equation, scope.trust) > 0
            if jaxprs.contains(equation, "custom_vjp_call"):
                run = with_forward_mode(run)
            elif primitive.name not in jaxprs.RULES:
                notes["forward_only"] = jaxprs.contains(equation, "while")
        elif is_callback(primitive.name):
            jumps = True
        elif primitive is draw_p:
            jumps = len(args) > equation.params["law"].noise_operands
        elif smooth:
            jumps = False
        elif _tests_for_nan(equation, args):
            jumps, notes["nan_test"] = False, True
        each = jaxprs.own_jumps(equation) if jumps is None else [jumps] * len(results)
        if (smooth or scope.ours) and (
            row.singular or primitive.name == "stop_gradient"
        ):
            notes["trusted"] = True
        if any(each) and row.role is not Role.COMPARES and primitive is not draw_p:
            notes["called"] = "" if row.as_comparisons else scope.called
        stack = str(equation.source_info.name_stack)
        notes |= {name: True for name in (OUT_OF_RANGE, SAFEGUARD) if name in stack}
        params = {**equation.params, **notes}
        add = functools.partial(self.graph.add, primitive.name, args)
        if not primitive.multiple_results:
            (like,) = results
            return [add(like.shape, like.dtype, params, run, scope.source, each[0])]
        group = add((), None, params, run, scope.source)
        pairs = enumerate(zip(results, each, strict=True))
        return [self.graph.get(group, i, like, jump) for i, (like, jump) in pairs]

    def _require(self, bad: Node, message: str, scope: Scope) -> None:
        if scope.active is not None:
            bad = self.call(jnp.logical_and, bad, scope.active)
        if scope.source:
            message = f"{message} It is used at{quote(scope.source)}".rstrip()
        self.checks.append(Check(bad, Problem(Kind.DRAW, message)))

    def _branches(
        self, branches: Sequence[Any], index: Node, args: list[Node], scope: Scope
    ) -> list[Node]:
        cases = []
        for number, branch in enumerate(branches):
            active = self.call(functools.partial(jnp.equal, number), index)
            if scope.active is not None:
                active = self.call(jnp.logical_and, active, scope.active)
            inside = dataclasses.replace(scope, active=active)
            cases.append(self.inline(branch, args, inside))
        return [
            self.call(lax.select_n, index, *options, scope=scope)
            if len(set(options)) > 1
            else options[0]
            for options in zip(*cases, strict=True)
        ]

    def _unroll(self, equation: Any, args: list[Node], scope: Scope) -> list[Node]:
        fixed, carried = jaxprs.scan_counts(equation)
        carry, rows = args[fixed : fixed + carried], {}
        order = range(equation.params["length"])
        for i in reversed(order) if equation.params["reverse"] else order:
            row = functools.partial(lax.index_in_dim, index=i, keepdims=False)
            inputs = [self.call(row, x, scope=scope) for x in args[fixed + carried :]]
            operands = [*args[:fixed], *carry, *inputs]
            results = self.inline(equation.params["jaxpr"], operands, scope)
            carry, rows[i] = results[:carried], results[carried:]
        columns = zip(*(rows[i] for i in order), strict=True)
        return carry + [self.call(_stack, *column, scope=scope) for column in columns]


def _unrolls(equation: Any, scope: Scope) -> bool:
    size = equation.params["length"] * sum(1 for _ in jaxprs.walk(equation))
    return 0 < size <= UNROLL_LIMIT and (
        jaxprs.draws_or_checks(equation)
        or jaxprs.jump_depth(equation, scope.trust) > 0
        or (not scope.trust.smooth and jaxprs.may_hide_a_jump(equation))
    )


def _tests_for_nan(equation: Any, args: list[Node]) -> bool:
    if equation.primitive.name == "is_finite":
        return True
    compares = OPERATIONS.get(equation.primitive.name, UNKNOWN).role is Role.COMPARES
    return compares and (args[0] is args[1] or "inf" in map(known_sign, args))


def _clamp(low: jax.Array, value: jax.Array, high: jax.Array) -> jax.Array:
    return lax.min(lax.max(value, low), high)


def _stack(*rows: jax.Array) -> jax.Array:
    return jnp.stack(rows)
