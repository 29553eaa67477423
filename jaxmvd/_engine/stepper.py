"""One stage of a chunk of paths, which lie along the last axis of every array."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, PyTree, UInt32

from .._core.faults import CLEAR, Code, Faults, least
from .._core.hints import store
from .._core.lanes import map_lanes
from .._estimators.across_paths import AcrossPaths
from .._estimators.base import Batch, Estimator, Lane, Moving, Outcome, Uniforms, where
from .._estimators.flows.trial import Trial, push
from .._graph.evaluate import Values, careful, evaluate
from .._graph.nodes import Node, mask
from .._graph.operation import Sign
from .._graph.operations import DRAW
from .._graph.program import Program, Settling, Stage
from .._graph.queries import operation, sign
from .sums import Sum

START = np.uint32(2**32 - 1)


class Carry(NamedTuple):
    """The paths before step number `step`.

    Attributes:
        alive: None if all paths end together. One that has stopped keeps the state
            from which it took its last step.
        totals: By step, they are means over the lanes, on a last axis of length 1.
            A row for each step of each lane would fill the memory.
        trial: The tangents of some leaves, in the trial direction.
        path, waiting: If lanes are refilled, the path of each, and whether more wait.
    """

    step: UInt32[Array, "#lanes"]
    state: tuple[Array, ...]
    alive: Bool[Array, " lanes"] | None
    totals: Sum
    fault: Code
    memory: PyTree
    carried: PyTree
    settling: tuple[Settling, ...]
    trial: Values
    path: UInt32[Array, " lanes"] | None = None
    waiting: Bool[Array, " lanes"] | None = None


class _Taken(NamedTuple):
    """One stage. `costs` has the estimator's terms, and the rest is as in `Carry`."""

    outcome: Outcome
    costs: Sequence[Array]
    fault: Code
    memory: PyTree
    carried: PyTree
    settling: tuple[Settling, ...]
    trial: Values


def prelude(estimator: Estimator, consts: Sequence[Any], key: Array) -> Values:
    """The values that are the same on every step of every path."""
    program = estimator.program
    inputs = {**dict(zip(program.consts, consts, strict=True)), program.key: key}
    nodes = program.graph.ancestry(program.nodes)
    nodes = [node for node in nodes if not node.varies]
    return {**inputs, **evaluate(nodes, inputs)}


class Stepper:
    def __init__(
        self,
        estimator: Estimator,
        shared: Values,
        paths: UInt32[Array, " lanes"],
        counted: Bool[Array, " lanes"],
        faults: Faults,
        *,
        reverse: bool = False,
    ) -> None:
        self.estimator, self._program = estimator, estimator.program
        self._shared, self.paths, self._faults = shared, paths, faults
        self._counted, self._fixed = counted, self._still(shared)
        self._noise_nodes = noise_nodes(
            self._program, self._program.transition, estimator.moving
        )
        self._steep = _steep_operands(estimator) if reverse else []
        self._trial = Trial(self._program, estimator.moving, self._steep)
        self._seeds = Uniforms.seed(shared[self._program.key], paths)

    def using(self, values: Values) -> "Stepper":
        """The same stepper, with derivatives on some of the shared values."""
        other = copy.copy(self)
        other._shared = self._shared | values
        return other

    def on(self, paths: UInt32[Array, " lanes"]) -> "Stepper":
        """The same stepper, for other paths."""
        other = copy.copy(self)
        other.paths = paths
        other._seeds = Uniforms.seed(self._shared[self._program.key], paths)
        return other

    def differentiable(self, carry: Carry) -> Carry:
        """A prefix of `carry` that is true where it has derivatives."""
        state = tuple(leaf in self.estimator.moving for leaf in self._program.state)
        carried = self.estimator.differentiable(carry.carried)
        memory = jax.tree.map(_is_moving, carry.memory, is_leaf=_is_moving)
        flags: dict[str, Any] = dict.fromkeys(Carry._fields, False)
        flags |= {"state": state, "totals": True, "memory": memory, "carried": carried}
        return Carry(**flags)

    def start(self) -> tuple[Carry, Outcome]:
        program, step = self._program, jnp.asarray(START)
        taken = self._take(program.start, step, (), None)
        codes = [
            self._faults.flag(check.problem, self._fixed[check.bad].any())
            for check in program.start.checks + program.transition.checks
            if not check.bad.varies
        ]
        fault = least([taken.fault, *codes])
        totals = Sum.of(taken.costs, terms=program.limit, rough=self.estimator.rough)
        if program.per_step:
            means = self._means(taken.costs)
            rows = [jnp.zeros((program.limit, *x.shape), x.dtype) for x in means]
            totals = Sum.of(rows, terms=1)
        carry = Carry(
            step=step + 1,
            state=taken.outcome.state,
            alive=None if program.transition.done is None else fault == CLEAR,
            totals=totals,
            fault=fault,
            memory=taken.memory,
            carried=taken.carried,
            settling=taken.settling,
            trial=taken.trial,
        )
        return carry, taken.outcome

    def advance(self, carry: Carry) -> tuple[Carry, Outcome]:
        taken = self._take(self._program.transition, carry.step, carry.state, carry)
        alive, outcome = carry.alive, taken.outcome
        if alive is not None and outcome.done is not None:
            alive = alive & ~outcome.done & (taken.fault == CLEAR)
        if self._program.per_step:
            totals = carry.totals.put(carry.step, self._means(taken.costs))
        else:
            totals = carry.totals.add(taken.costs)
        following = Carry(
            step=carry.step + 1,
            state=tuple(
                map(functools.partial(where, alive), outcome.state, carry.state)
            ),
            alive=alive,
            totals=totals,
            fault=jnp.minimum(carry.fault, taken.fault),
            memory=taken.memory,
            carried=taken.carried,
            settling=taken.settling,
            trial=taken.trial,
        )
        return following, outcome

    def _means(self, costs: Sequence[Array]) -> list[Array]:
        count = jnp.maximum(self._counted.sum(), 1)
        sums = (where(self._counted, x, 0).sum(-1, keepdims=True) for x in costs)
        return [total / count.astype(total.dtype) for total in sums]

    def _take(
        self, stage: Stage, step: Array, state: Any, carry: Carry | None
    ) -> _Taken:
        program, estimator, faults = self._program, self.estimator, self._faults
        noise = store(self._noise(step)) if carry else {}
        alive, memory, carried = (
            (carry.alive, carry.memory, carry.carried) if carry else (None, None, None)
        )

        watch = AcrossPaths(program, stage, estimator.moving)

        def inputs(place: Values, drawn: Values, state: Sequence[Array]) -> Values:
            return {**drawn, **dict(zip(program.state, state, strict=False)), **place}

        def one(
            place: Values,
            seed: Any,
            counted: Array,
            drawn: Values,
            state: Any,
            memory: PyTree,
            trial: Values,
        ) -> tuple[Any, ...]:
            known = inputs(place, drawn, state)
            known = {
                n: x if n in estimator.moving else _still(x) for n, x in known.items()
            }
            known |= self._shared
            nodes = [
                node for node in program.graph.ancestry(stage.nodes) if node.varies
            ]
            gates, trial = self._gates(stage, known, nodes, trial)
            values = known | evaluate(
                [*stage.nodes, *nodes], known, None, gates, careful
            )
            uniforms = Uniforms(seed, place[program.step])
            fixed, width = self._still(values), len(self._counted)
            lane = Lane(
                carry is None, stage, values, fixed, uniforms, faults, counted, width
            )
            settling = jax.tree.map(lane.fixed.__getitem__, stage.settling)
            return (
                *estimator.observe(lane, memory),
                settling,
                trial,
                watch.read(lane.fixed),
            )

        def across(function: Any, *arrays: Any) -> Any:
            def each(place: Values, drawn: Values, *arrays: Any) -> Any:
                def known(state: Any) -> Values:
                    return self._fixed | inputs(
                        place, drawn, jax.tree.map(_still, state)
                    )

                return function(known, *arrays)

            return self._across(each, step, noise, *arrays)

        counted = self._counted if alive is None else self._counted & alive
        outcome, report, memory, settling, trial, seen = self._across(
            one,
            step,
            self._seeds,
            counted,
            noise,
            state,
            memory,
            carry.trial if carry else {},
        )
        outcome = outcome.with_faults(*watch.codes(seen, alive, faults))
        own = jax.tree.map(_still, outcome)
        batch = Batch(self._counted, alive, state, own, across, stage, faults)
        terms, carried, other = estimator.settle(batch, report, carried)
        costs = [where(alive, cost, 0) for cost in outcome.costs]
        if terms is not None:
            costs = [cost + term for cost, term in zip(costs, terms, strict=True)]
        fault = least([where(alive, outcome.fault, CLEAR), other])
        if carry:
            settling = jax.tree.map(
                lambda total, more: total + where(alive, more, 0),
                carry.settling,
                settling,
            )
        return _Taken(outcome, costs, fault, memory, carried, settling, trial)

    def _gates(
        self, stage: Stage, known: Values, nodes: list[Node], carried: Values
    ) -> tuple[dict[Node, Any], Values]:
        """Edits that stop the derivative of a steep operand wherever it stands still.

        An infinite slope then meets no tangent of 0, which only forward mode can see.
        """
        if not self._steep:
            return {}, {}
        fixed = self._still(known)
        fixed |= evaluate([*stage.state, *nodes], fixed)
        inputs = self._trial.inputs(fixed, carried)
        tangents = push([node for node in self._steep if node in fixed], fixed, inputs)
        gates = {
            node: lambda x, still=tangent == 0: jnp.where(
                still, lax.stop_gradient(x), x
            )
            for node, tangent in tangents.items()
        }
        return gates, self._trial.following(stage, fixed, inputs)

    def _noise(self, step: Array) -> Values:
        def one(place: Values) -> Values:
            values = evaluate(self._noise_nodes, self._fixed | place)
            return {node: values[node] for node in self._noise_nodes}

        return self._across(one, step)

    def _across(self, function: Any, step: Array, *arrays: Any) -> Any:
        """`function(place, *arrays)` on each lane. `place` has its path and its step."""
        program = self._program
        axes = {program.path: -1, program.step: -1 if step.ndim else None}
        place = {program.path: self.paths, program.step: step}
        return map_lanes(function, (axes, *[-1] * len(arrays)))(place, *arrays)

    def _still(self, values: Values) -> Values:
        return {node: jax.tree.map(_still, value) for node, value in values.items()}


def _is_moving(part: Any) -> bool:
    return isinstance(part, Moving)


def _still(value: Any) -> Any:
    traced = isinstance(value, Tracer)
    real = traced and jnp.issubdtype(value.dtype, jnp.inexact)
    return lax.stop_gradient(value) if real else value


def _steep_operands(estimator: Estimator) -> list[Node]:
    """Those of the operations whose slope is infinite at an edge of their domain."""
    return [
        node.args[0]
        for node in estimator.program.graph.ancestry(estimator.program.targets)
        if operation(node).domain or node.op in ("pow", "cbrt")
        if node.args[0].varies and node.args[0] in estimator.moving
        if sign(node.args[0]) is not Sign.POSITIVE
    ]


def noise_nodes(program: Program, stage: Stage, moving: frozenset[Node]) -> list[Node]:
    """The draws that need no state and are not `moving`, and the noise of the others."""
    nodes = program.graph.ancestry(stage.targets)
    draws = [node for node in nodes if node.op == DRAW]
    late = mask(program.state) | mask(draws)
    found: set[Node] = set()
    for draw in draws:
        early = [arg for arg in draw.args if not arg.lineage & late]
        if len(early) == len(draw.args) and draw not in moving:
            found.add(draw)
        else:
            found.update(
                set(early) & set(draw.args[: draw.params["law"].noise_operands])
            )
    return sorted(found)
