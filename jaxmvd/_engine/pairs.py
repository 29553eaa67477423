"""Run tilted pairs of copies. Their arrays are laid out [tangents, sides, ..., lanes]."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

from .._core.errors import Kind, Problem
from .._core.faults import CLEAR, Code, Faults, least
from .._core.hints import store
from .._core.lanes import map_lanes
from .._estimators.base import Outcome, read_outcome
from .._estimators.flows.crossings import holds
from .._estimators.scores.differences import Design, Pilot
from .._estimators.scores.tilted import TiltedPairs
from .._estimators.scores.tilts import SIDES, Evidence
from .._graph.evaluate import Values, careful, evaluate
from .._graph.nodes import Node, mask
from .._graph.program import Stage
from .stepper import START, noise_nodes
from .sums import Sum


class _Copy(NamedTuple):
    """`sums` holds the totals, and then their tangents."""

    state: Values
    tangents: Values
    sums: Sum
    evidence: Evidence
    alive: Bool[Array, "..."] | None
    fault: Code


class _Duals:
    """The values of one stage of one copy, and the tangents of those that move.

    A tilted draw needs a tangent, so the stage is differentiated a piece at a time.
    """

    def __init__(
        self, values: Values, tangents: Values, moving: frozenset[Node]
    ) -> None:
        self.values, self.tangents, self._moving = values, tangents, moving

    def compute(self, targets: Iterable[Node]) -> None:
        targets = list(targets)

        def at(given: Values) -> tuple[Values, Values]:
            found = evaluate(targets, self.values | given, rule=careful)
            new = {x: y for x, y in found.items() if x not in self.values and x.dtype}
            moving = (x for x in new if x in self._moving)
            return {x: jnp.asarray(new[x], x.dtype) for x in moving}, new

        lineage = functools.reduce(int.__or__, (x.lineage for x in targets), 0)
        tangents = {x: t for x, t in self.tangents.items() if lineage & mask([x])}
        given = {x: jnp.asarray(self.values[x], x.dtype) for x in tangents}
        _, tangents, values = jax.jvp(at, (given,), (tangents,), has_aux=True)
        self.values |= values
        self.tangents |= tangents

    def tangent(self, node: Node) -> Array:
        return self.tangents.get(node, jnp.zeros(node.shape, node.dtype))


def derivatives(
    estimator: TiltedPairs,
    pilot: Pilot,
    shared: Values,
    changes: Values,
    paths: UInt32[Array, " lanes"],
    counted: Bool[Array, " lanes"],
    faults: Faults,
) -> tuple[list[Array], Code]:
    """For each cost, an estimate from each path's pairs, laid out [tangents, ..., lanes].

    `shared` must be made from a key of their own, and `changes` holds its tangents.
    """
    program, key = estimator.program, shared[estimator.program.key]
    design = Design(pilot, paths, counted, key, estimator.repeats, estimator.group)
    take = functools.partial(_take, estimator, shared, changes, design, faults)
    copies = _loop(take, take(jnp.asarray(START), None), program.limit)
    codes = [copies.fault.min()]
    if copies.alive is not None:
        problem = Problem(Kind.UNFINISHED, f"A phantom {program.overflow}")
        codes.append(faults.flag(problem, copies.alive.any()))
    sums, count = copies.sums.values, len(pilot.totals)
    return design.derivatives(sums[:count], sums[count:], copies.evidence), least(codes)


def _loop(take: Callable[[Array, _Copy], _Copy], start: _Copy, limit: int) -> _Copy:
    def unfinished(both: tuple[Array, _Copy]) -> Array:
        more = both[0] < np.uint32(limit)
        return more if both[1].alive is None else more & both[1].alive.any()

    advance = lambda both: (both[0] + 1, take(*both))  # noqa: E731
    return lax.while_loop(unfinished, advance, (jnp.uint32(0), start))[1]


def _take(
    estimator: TiltedPairs,
    shared: Values,
    changes: Values,
    design: Design,
    faults: Faults,
    step: UInt32[Array, ""],
    before: _Copy | None,
) -> _Copy:
    """One stage of every copy. Those of a lane share its noise."""
    program, first = estimator.program, before is None
    stage, tilts = (
        program.start if first else program.transition,
        estimator.tilts[first],
    )
    sites = {tilt.node for tilt in tilts}
    needed = noise_nodes(program, stage, estimator.moving | sites)

    def draw(path: Array) -> Values:
        known = shared | {program.path: path, program.step: step}
        found = evaluate(needed, known)
        own = {tilt.node: tilt.noise(known) for tilt in tilts}
        return {x: found[x] for x in needed} | own

    def one(changes: Values, size: Array, side: Array, lane: Any, copy: Any) -> _Copy:
        values = shared | {program.path: lane[0], program.step: step} | lane[1]
        duals = _Duals(values, dict(changes), estimator.moving)
        if copy is not None:
            duals.values |= copy.state
            duals.tangents |= copy.tangents
        found = []
        for tilt in tilts:
            duals.compute(tilt.reads)
            value, evidence = tilt.draw(duals.values, duals.tangents, size, side)
            duals.values[tilt.node] = value
            found.append(evidence)
        duals.compute(stage.targets)
        evidence = Evidence(*jnp.zeros(5))
        for tilt, more in zip(tilts, found, strict=True):
            counts = holds(tilt.conditions, duals.values)
            evidence = Evidence(*map(jnp.add, evidence, _kept(counts, more)))
        outcome = read_outcome(stage, duals.values, faults, phantom=True)
        return _following(estimator, stage, duals, outcome, evidence, size, copy)

    def every(sizes: Array, sides: Array, lane: Any, copies: Any) -> _Copy:
        pair = jax.vmap(one, (None, None, 0, None, 0), axis_name=SIDES)
        return jax.vmap(pair, (0, 0, None, None, 0))(
            changes, sizes, sides, lane, copies
        )

    noise = store(map_lanes(draw, -1)(design.numbers))
    lanes = design.numbers, noise
    return map_lanes(every, -1)(design.steps, design.sides, lanes, before)


def _kept(flag: Any, values: Any) -> Any:
    if flag is None:
        return values
    return jax.tree.map(lambda x: jnp.where(flag, x, 0), values)


def _following(
    estimator: TiltedPairs,
    stage: Stage,
    duals: _Duals,
    outcome: Outcome,
    evidence: Evidence,
    size: Array,
    copy: _Copy | None,
) -> _Copy:
    program = estimator.program
    state = dict(zip(program.state, outcome.state, strict=True))
    tangents = {
        leaf: duals.tangent(node)
        for leaf, node in zip(program.state, stage.state, strict=True)
        if leaf in estimator.moving
    }
    terms = [*outcome.costs, *map(duals.tangent, stage.costs)]
    if copy is None:
        alive = None if program.transition.done is None else outcome.fault == CLEAR
        sums = Sum.of(terms, terms=program.limit)
        return _Copy(state, tangents, sums, evidence, alive, outcome.fault)
    alive, fault = copy.alive, outcome.fault
    terms, evidence = _kept(alive, (terms, evidence))
    if alive is not None and outcome.done is not None:
        fault = jnp.where(alive, fault, CLEAR)
        alive = alive & ~outcome.done & (fault == CLEAR)
        kept = functools.partial(jnp.where, alive)
        state, tangents = jax.tree.map(kept, (state, tangents), copy[:2])
    evidence = copy.evidence.then(evidence, size)
    fault = jnp.minimum(copy.fault, fault)
    return _Copy(state, tangents, copy.sums.add(terms), evidence, alive, fault)
