"""Turn the functions of a chain, and its horizon, into a program."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._graph.nodes import Node
from .._graph.program import Itemised, Leaf, Program, Stage
from . import contracts
from .builder import Scope
from .flatten import Flattener
from .nans import with_nan_checks
from .signals import signals_in
from .step_horizon import StepHorizon
from .totals import discounted, in_window


class Functions(NamedTuple):
    """Any process, written as a chain. The fields are those of `Chain`."""

    step: Callable[..., Any]
    init: Any
    terminal: Callable[..., Any] | None
    xs: PyTree = None


@dataclasses.dataclass(frozen=True)
class Traced:
    """A program, the values of its `consts`, and the pytrees of its state and cost.

    `idles` is as in `StepHorizon`.
    """

    program: Program
    consts: tuple[Any, ...]
    state_tree: Any
    cost_tree: Any
    idles: bool = False


def trace_chain(
    chain: Functions, horizon: StepHorizon, key: PRNGKeyArray, *, itemise: bool = False
) -> Traced:
    """With `itemise`, each stage has its step cost and its terminal cost apart too."""
    tracer = _ChainTracer(chain, horizon, key)
    program = tracer.program()
    if not itemise:
        program = program.map_stages(
            lambda stage: dataclasses.replace(stage, itemised=Itemised())
        ).prune()
    consts = tuple(tracer.flat.consts.values())
    trees = tracer.state_tree, tracer.cost_tree
    return Traced(with_nan_checks(program), consts, *trees, horizon.idles)


def _row(xs: PyTree, step: Array) -> PyTree:
    """A comparison that is made a step early may ask for a row beyond the last."""

    def row(x: Array) -> Array:
        index = jnp.minimum(step, np.uint32(len(x) - 1))
        return lax.dynamic_index_in_dim(jnp.asarray(x), index, keepdims=False)

    return jax.tree.map(row, xs)


class _ChainTracer:
    """Traces each of the chain's functions in turn, into one graph."""

    def __init__(self, chain: Functions, horizon: StepHorizon, key: Any) -> None:
        self._chain, self._horizon = chain, horizon
        self.flat = flat = Flattener(key)
        first, like = self._trace_init()
        self._start = flat.stage()
        following, cost = self._trace_step(like)
        self._first, self._following = self._conform(first), self._conform(following)
        self._done, self._last = self._trace_stop()
        self._costs = self._align(cost, self._trace_terminal())

    def _trace_init(self) -> tuple[list[Node], PyTree]:
        def init(key: PRNGKeyArray) -> PyTree:
            given = self._chain.init
            return contracts.as_arrays(
                given(key) if callable(given) else given, "`init`"
            )

        flat = self.flat
        closed, like = jax.make_jaxpr(init, return_shape=True)(flat.key.struct)
        return flat.inline(closed, [flat.key], Scope(self._horizon.source)), like

    def _trace_step(self, like: PyTree) -> tuple[list[Node], PyTree]:
        flat, xs = self.flat, self._chain.xs
        row = [] if xs is None else [flat.call(functools.partial(_row, xs), flat.step)]
        given = jax.tree.map(lambda node: node.struct, [flat.key, *row])
        closed, like, cost = contracts.trace_step(self._chain.step, like, *given)
        likes, self.state_tree = jax.tree.flatten(like)
        self._state = tuple(flat.graph.input("state", x, varies=True) for x in likes)
        inputs = [*self._state, flat.key, *jax.tree.leaves(row)]
        results = flat.inline(closed, inputs, Scope(self._horizon.source))
        following, costs = results[: len(likes)], results[len(likes) :]
        return following, jax.tree.structure(cost).unflatten(costs)

    def _trace_stop(self) -> tuple[Node | None, Node]:
        """Whether a path stops early, if any can, and whether this is its last step."""
        flat, stop = self.flat, self._horizon.stop
        final = np.uint32(max(self._horizon.limit, 1) - 1)
        last = flat.call(lambda step: step == final, flat.step)
        if stop is None:
            return None, last
        done = self._on_state(lambda x: contracts.as_flag(stop(x)), self._following)
        done = flat.call(jnp.logical_or, done, last) if self._horizon.truncate else done
        return done, done

    def _trace_terminal(self) -> PyTree:
        def terminal(state: PyTree) -> PyTree:
            given = self._chain.terminal
            value = None if given is None else given(state)
            return contracts.as_arrays(value, "The result of `terminal`")

        if self._horizon.limit > 0:
            return self._on_state(terminal, self._following, active=self._last)
        self.flat.checks = []
        return self._on_state(terminal, self._first)

    def _align(self, cost: PyTree, terminal: PyTree) -> Itemised:
        cost, terminal = self.flat.call(contracts.align_costs, cost, terminal)
        self.cost_tree = jax.tree.structure(cost)
        return Itemised(tuple(jax.tree.leaves(cost)), tuple(jax.tree.leaves(terminal)))

    def program(self) -> Program:
        flat, horizon = self.flat, self._horizon
        zeros = tuple(flat.call(jnp.zeros_like, cost) for cost in self._costs.step)
        nothing = {"costs": zeros, "itemised": Itemised(zeros, zeros)}
        start = dataclasses.replace(self._start, state=self._first, **nothing)
        weight = None
        if horizon.limit == 0:
            ends, checks = self._costs.terminal, (*start.checks, *flat.checks)
            start = dataclasses.replace(
                start, costs=ends, itemised=Itemised(zeros, ends), checks=checks
            )
            transition = Stage(self._state, **nothing)
        else:
            transition, weight = self._transition(zeros)
            empty = functools.partial(flat.call, jnp.zeros_like)
            start = dataclasses.replace(
                start, settling=jax.tree.map(empty, transition.settling)
            )
        return Program(
            graph=flat.graph,
            consts=tuple(flat.consts),
            key=flat.key,
            path=flat.path,
            step=flat.step,
            state=self._state,
            start=start,
            transition=transition,
            limit=horizon.limit,
            overflow=horizon.overflow,
            tolerance=horizon.tolerance,
            weight=weight and weight.node,
            per_step=horizon.per_step,
        ).extend([weight] if weight else [])

    def _transition(self, zeros: tuple[Node, ...]) -> tuple[Stage, Leaf | None]:
        flat, horizon, costs = self.flat, self._horizon, self._costs.step
        ends = None
        if self._chain.terminal is not None:
            masked = functools.partial(flat.call, lambda last, x: jnp.where(last, x, 0))
            ends = tuple(masked(self._last, end) for end in self._costs.terminal)
        counts = horizon.counts and self._on_state(horizon.counts, self._following)
        totals, weight = discounted(flat, horizon.discount, counts, costs, ends)
        settling = ()
        if horizon.window:
            states = map(self.state_tree.unflatten, (self._state, self._following))
            window = flat.call(horizon.window, flat.step, *states)
            rows = [flat.call(in_window, cost, window) for cost in costs]
            totals, settling = zip(*rows, strict=True) if rows else ((), ())
        stage = dataclasses.replace(
            flat.stage(),
            state=self._following,
            costs=tuple(totals),
            done=self._done,
            settling=settling,
            itemised=Itemised(costs, ends or zeros),
            signals=signals_in(flat.graph),
        )
        return stage, weight

    def _on_state(self, function: Any, leaves: Sequence[Node], **scope: Any) -> Any:
        state = self.state_tree.unflatten(leaves)
        return self.flat.call(function, state, scope=Scope(**scope))

    def _conform(self, nodes: Sequence[Node]) -> tuple[Node, ...]:
        flat = self.flat
        return tuple(
            flat.localise(node)
            if node.dtype == leaf.dtype
            else flat.call(functools.partial(jnp.asarray, dtype=leaf.dtype), node)
            for node, leaf in zip(nodes, self._state, strict=True)
        )
