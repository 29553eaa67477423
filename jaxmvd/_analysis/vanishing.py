"""Quotients whose two sides one value takes to 0 on some paths only, or a step later.

As in `x / sqrt(x * x + v)` where `v` is 0, in `v / norm(v)` for `v = x * w`, and in
`s[0] / s[1]` after a step that wrote `(x, abs(x))`. The graph tells which values could do
so. The running program scales each to 0, and reads the quotient on both sides.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._graph.evaluate import Values, evaluate
from .._graph.nodes import Node, mask
from .._graph.operation import Role, Sign
from .._graph.operations import DRAW
from .._graph.program import Check, Program
from .._graph.queries import is_complex, is_continuous_draw, maker, operation, sign
from . import refusals
from .dependence import Condition, Dependence, find_conditions
from .meetings import is_jump
from .quotients import Quotients, Ratio, Zeros, carrying, ratios

# The most steps that a zero is followed through the state.
_OLDEST = 8
# Where the quotient is read, in units of the value on the path.
_PLACES = 0, 2**-8, -(2**-8), 2**-11, -(2**-11)
_KINKS = frozenset("abs sqrt pow max min reduce_max reduce_min".split())
_JOINS = "concatenate", "stack"
_GATHERS = frozenset("reduce_sum reduce_max reduce_min dot_general".split())

# For each leaf of the state, the value that a step writes to it.
Writes = Mapping[Node, Node]


def with_vanishing(program: Program, dependence: Dependence) -> Program:
    search = _Search(program, dependence)
    first = {leaf.node: leaf.first for leaf in program.leaves}
    start, transition = [], []
    for ratio, needs in _watched(program, program.start.results, dependence):
        start += search.within_a_step(ratio, needs)
    for ratio, needs in _watched(program, program.transition.results, dependence):
        transition += search.within_a_step(ratio, needs)
        transition += search.through_the_state(ratio, needs, search.following)
        start += search.through_the_state(ratio, needs, first)
    return dataclasses.replace(
        program,
        start=program.start.checking(start),
        transition=program.transition.checking(transition),
    )


def _watched(
    program: Program, results: Sequence[Node], dependence: Dependence
) -> Iterator[tuple[Ratio, list[Condition]]]:
    conditions = find_conditions(program.graph, results)
    for node in filter(dependence.both, sorted(conditions)):
        if node.varies and "trusted" not in node.params and not is_complex(node.dtype):
            yield from ((ratio, sorted(conditions[node])) for ratio in ratios(node))


class _Search:
    def __init__(self, program: Program, dependence: Dependence) -> None:
        self._graph, self._dependence = program.graph, dependence
        self._quotients = Quotients(program.graph, dependence)
        self.following = {leaf.node: leaf.following for leaf in program.leaves}
        self._zeros: dict[Node, Zeros] = {}
        self._nonzero: set[Node] = set()

    def within_a_step(
        self, ratio: Ratio, needs: Sequence[Condition]
    ) -> Iterator[Check]:
        """For the values that are not sure to take both sides to 0."""
        sure = self._quotients.zeros
        for value in self._shared(*self._sides(ratio)):
            if value not in sure(ratio.above) or value not in sure(ratio.below):
                for bad in self._probe(ratio, needs, value, []):
                    yield Check(bad, refusals.sum_vanishes(ratio.node), signed=True)

    def through_the_state(
        self, ratio: Ratio, needs: Sequence[Condition], writes: Writes
    ) -> Iterator[Check]:
        """For the stage that `writes` the state from which a later step divides."""
        above, below = self._sides(ratio)
        # A leaf that is sure to take both sides to 0 gets a comparison in its own step.
        sure = self._quotients.zeros
        leaves = self.following.keys() - (
            sure(ratio.above).keys() & sure(ratio.below).keys()
        )
        seen = []
        for age in range(_OLDEST):
            sides = [{x: z[x] for x in leaves & z.keys()} for z in (above, below)]
            if not all(sides) or sides in seen:
                return
            seen.append(sides)
            steps = [writes, *[self.following] * age]
            for value in self._shared(*(self._written(x, writes) for x in sides)):
                for bad in self._probe(ratio, needs, value, steps):
                    yield Check(bad, refusals.state_vanishes(ratio.node), signed=True)
            above, below = (self._written(x, self.following) for x in sides)
            leaves = set(self.following)

    def _sides(self, ratio: Ratio) -> tuple[Zeros, Zeros]:
        below = self._possible(ratio.below)
        above = self._possible(ratio.above) if below else {}
        return above, dict.fromkeys(below, True) if ratio.root else below

    def _shared(self, above: Zeros, below: Zeros) -> list[Node]:
        return [
            x
            for x in sorted(above.keys() & below.keys())
            if (above[x] or below[x]) and sign(x) is Sign.ANY
            if len(self._quotients.zeros(x)) == 1
        ]

    def _written(self, leaves: Zeros, writes: Writes) -> Zeros:
        return _merged(
            {
                x: kinks or leaves[leaf]
                for x, kinks in self._possible(writes[leaf]).items()
            }
            for leaf in leaves
        )

    def _possible(self, value: Node) -> Zeros:
        """The moving, noisy values that take `value` to 0 if others are 0 already."""
        for node in self._graph.ancestry([value]):
            if node not in self._zeros:
                if self._is_nonzero(node):
                    self._nonzero.add(node)
                moves = self._dependence.both(node) and node.dtype is not None
                able = moves and sign(node) is not Sign.POSITIVE
                self._zeros[node] = (
                    {node: False, **self._inherited(node)} if able else {}
                )
        return self._zeros[value]

    def _inherited(self, node: Node) -> Zeros:
        if node.jump:
            return {}
        operands = carrying(node)
        if node.op == "select_n":
            operands = node.args[1:]
        elif node.op in _GATHERS or node.op in _JOINS:
            operands = node.args
        zeros = _merged(self._zeros[x] for x in operands)
        if operation(node).role is Role.ADDS or node.op in (*_JOINS, "max"):
            for term in self._nonzero.intersection(operands):
                if node.op != "max" or sign(term) is not Sign.ANY:
                    zeros = {x: zeros[x] for x in zeros if x in self._zeros[term]}
            # A summary of a term, such as its mean, does not move while that rests.
            zeros = {
                x: kinks
                for x, kinks in zeros.items()
                if not any(x.descends(term) and x.size < term.size for term in operands)
            }
        return dict.fromkeys(zeros, True) if node.op in _KINKS else zeros

    def _is_nonzero(self, node: Node) -> bool:
        """Whether it is known to be 0 with chance 0."""
        if not node.real or node.dtype is None:
            return False
        if sign(node) is Sign.POSITIVE or is_continuous_draw(node):
            return True
        known = [x in self._nonzero for x in node.args]
        if operation(node).role is Role.ADDS:
            shifts = node.varies and sum(x.varies for x in node.args) == 1
            return any(
                x in self._nonzero and (sign(node) > Sign.ANY or (shifts and x.varies))
                for x in node.args
            )
        if node.op in ("max", "min"):
            return all(known)
        return bool(operands := carrying(node)) and self._nonzero.issuperset(operands)

    def _probe(
        self,
        ratio: Ratio,
        needs: Sequence[Condition],
        value: Node,
        steps: Sequence[Writes],
    ) -> Iterator[Node]:
        """The sign of `value` where the quotient jumps at its zero `steps` later, or 0."""
        # The targets of each step in turn, and the leaves that it hands to the next.
        plan = [[ratio.above, ratio.below, ratio.node, *(x for x, _ in needs)]]
        handed: list[list[Node]] = []
        for writes in reversed(steps):
            read = mask(self._graph.ancestry(plan[0]))
            handed.insert(0, [x for x in self.following if read >> x.index & 1])
            plan.insert(0, [writes[x] for x in handed[0]])
        changed = [[value], *handed]
        walks = list(map(between, plan, changed))
        if value.size > 1 and _mixes(value, walks, steps):
            return
        own = self._graph.ancestry(plan[0])
        outside = {value}.union(*(inputs for _, inputs in walks))
        # The draws of this step stand in for later ones. The start has none, so 1 does.
        starts = bool(steps) and steps[0] is not self.following
        ones = {x for x in outside.difference(own) if starts and _is_draw(x)}
        sources = sorted(outside - ones)

        def run(*operands: Array) -> Array:
            given = dict(zip(sources, lax.stop_gradient(operands), strict=True))
            given |= {x: jnp.ones(x.shape, x.dtype) for x in ones}

            def advance(point: Array, pins: Sequence[Values]) -> list[Values]:
                results, point_values = [], [point]
                for targets, nodes, pinned in zip(plan, changed, pins, strict=True):
                    known = given | pinned | dict(zip(nodes, point_values, strict=True))
                    results.append(evaluate(targets, known, known))
                    point_values = [results[-1][x] for x in targets]
                return results

            path = advance(given[value], [{}] * len(plan))
            # A comparison has its own term, so it keeps its outcome.
            pins = [{x: step[x] for x in step if x.jump} for step in path]

            def is_needed(place: float) -> Array:
                last = advance(place * given[value], [{}] * len(plan))[-1]
                return jnp.stack([last[x] == case for x, case in needs]).all()

            def beside(place: Array) -> list[Array]:
                last = advance(place * given[value], pins)[-1]
                return [
                    jnp.broadcast_to(last[x], ratio.node.shape) for x in plan[-1][:3]
                ]

            above, below, quotient = jax.vmap(beside)(jnp.asarray(_PLACES, value.dtype))
            jumps = (above[0] == 0) & (below[0] == 0) & is_jump(quotient[1:])
            jumps = (
                jumps.reshape(value.shape) if jumps.size == value.size else jumps.any()
            )
            if needs:
                # A guard on one side does not help: phantoms would read 0 / 0 beside it.
                jumps &= is_needed(_PLACES[-1]) | is_needed(_PLACES[-2])
            return jnp.where(jumps, jnp.sign(given[value]), 0).astype(value.dtype)

        params = {
            "plan": [[x.index for x in nodes] for nodes in (*plan, *changed)],
            "cases": [case for _, case in needs],
        }
        yield self._graph.add(
            "vanishing", sources, value.shape, value.dtype, params, run
        )


def _merged(many: Iterable[Zeros]) -> Zeros:
    result: Zeros = {}
    for zeros in many:
        result |= {x: kinks or result.get(x, False) for x, kinks in zeros.items()}
    return result


def _is_draw(node: Node) -> bool:
    return maker(node).op == DRAW


def between(
    targets: Sequence[Node], changed: Sequence[Node]
) -> tuple[set[Node], set[Node]]:
    """The nodes that lead from `changed` to `targets`, and their other operands."""
    inner, inputs, pending, bits = set(), set(), list(targets), mask(changed)
    while pending:
        if (node := pending.pop()) in inner or node in changed:
            continue
        if node.lineage & bits and not _is_draw(node):
            inner.add(node)
            pending += node.args
        else:
            inputs.add(node)
    return inner, inputs


def _mixes(
    value: Node, walks: Sequence[tuple[set[Node], set[Node]]], steps: Sequence[Writes]
) -> bool:
    """Whether the elements of `value` meet, so that no one of them decides the quotient."""
    bits = mask([value])
    for (inner, _), writes in zip(walks, [*steps, {}], strict=True):
        for node in inner:
            row = operation(node)
            keeps = (
                row.copies and len(node.args) == 1 and node.args[0].size <= node.size
            )
            if node.lineage & bits and not (row.elementwise or keeps):
                return True
        bits = mask(leaf for leaf, x in writes.items() if x.lineage & bits)
    return False
