"""Take a stage again on each side of one event: the birth of a pair of phantoms."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._analysis.sites import Threshold
from ..._core.errors import Kind
from ..._distributions.laws import Flags
from ..._graph.evaluate import Values, evaluate, plain
from ..._graph.nodes import Graph, Node, mask
from ..._graph.program import Stage
from ..._graph.queries import is_comparison, operation
from ..base import Events, Lane, Outcome, read_outcome
from ..flows.cells import WIDE
from ..flows.crossings import Crossing, take
from ..flows.pivot_view import places
from .sides import Formula, cost_after, state_after

Edits = dict[Node, Callable[[Any], Any]]


def replay(
    graph: Graph,
    stage: Stage,
    thresholds: Sequence[Threshold],
    lane: Lane,
    choice: Sequence[tuple[Events, Flags]],
) -> tuple[Outcome, Outcome]:
    """The outcomes to which, and from which, the chosen event's probability flows.

    Comparisons that flip at one point take turns, in the order of the program: each
    sees the earlier ones flipped and the later ones not. Their jumps so add up to the
    whole jump once.
    """
    crossings = [pair for pair in choice if isinstance(pair[0], Crossing)]
    draws = [pair for pair in choice if not isinstance(pair[0], Crossing)]
    flips = {plus: _flips(draws, plus) for plus in (True, False)}

    def read(values: Values) -> Outcome:
        return read_outcome(stage, values, lane.faults, phantom=True)

    if not crossings:
        plus, minus = (
            evaluate(stage.targets, lane.fixed, edits=e) for e in flips.values()
        )
        return read(plus), read(minus)

    moved = functools.partial(_moves, crossings)
    pivots = moved(0).keys()
    touched = mask(pivots) | mask(flips[True]) | mask(flips[False])
    jumps = [
        node
        for node in graph.ancestry(stage.results)
        if node.jump and node.lineage & touched and node not in pivots
    ]
    partial = _is_partial(graph, stage, mask(pivots))
    persisting = [
        x for site in thresholds if site.persists for x in site.comparison.members
    ]
    persisting = [node for node in persisting if node in jumps]
    far = partial or bool(persisting)
    after = evaluate(jumps, lane.fixed, edits=moved(WIDE))

    def side(plus: bool) -> _Phantom:
        edits = _turns(jumps, thresholds, crossings, after, plus)
        for draw, flip in flips[plus].items():
            edits[draw] = _then(edits.get(draw), flip)
        at_root = functools.partial(
            evaluate, jumps, lane.fixed, edits=edits | moved(-WIDE)
        )
        values = at_root()
        if partial:
            operands = [arg for node in jumps for arg in node.args]
            pinned = {node: values[node] for node in jumps}
            across = evaluate(operands, lane.fixed, pinned, moved(WIDE))
            values = at_root(rule=functools.partial(_or_across, across))
        outcomes = {node: values[node] for node in jumps}
        swaps = {node: swap for node, swap in flips[plus].items() if not node.jump}
        targets = [*stage.targets, *(arg for node in persisting for arg in node.args)]
        below, above, further = (
            evaluate(targets, lane.fixed, outcomes, moved(steps, far) | swaps)
            for steps in (-1, 1, 2 if plus else -2)
        )
        needs = (_contradicts(persisting, x, outcomes) for x in (above, below))
        return _Phantom(read(below), read(above), read(further), *needs)

    minus, plus = side(False), side(True)
    first, second = minus.below, plus.above
    if partial:
        first, second = _defined(first, minus.above), _defined(second, plus.below)
    sides = (minus.above, first, minus.further), (plus.below, second, plus.further)
    states = (map(Formula, *(x.state for x in outcomes)) for outcomes in sides)
    costs = (map(Formula, *(x.costs for x in outcomes)) for outcomes in sides)
    state, costs = tuple(map(state_after, *states)), tuple(map(cost_after, *costs))
    if persisting:
        state = plus.on_its_side(state, below=plus.below, above=second)
        first = first._replace(
            state=minus.on_its_side(first.state, below=first, above=minus.above)
        )
    return second._replace(state=state, costs=costs), first


class _Phantom(NamedTuple):
    """One set of outcomes of the jumps, with the values from each side of the root.

    A later step may make a comparison again on the same noise. The state must then come
    from the side on which that comparison has its outcome.
    """

    below: Outcome
    above: Outcome
    further: Outcome
    needs_below: Flags
    needs_above: Flags

    def on_its_side(
        self, state: tuple[Array, ...], *, below: Outcome, above: Outcome
    ) -> tuple[Array, ...]:
        def choose(free: Array, low: Array, high: Array) -> Array:
            value = jnp.where(
                self.needs_above, high, jnp.where(self.needs_below, low, free)
            )
            return jnp.where(value == value, value, free)

        pairs = zip(state, below.state, above.state, strict=True)
        return tuple(
            choose(*x) if jnp.issubdtype(x[0].dtype, jnp.inexact) else x[0]
            for x in pairs
        )


def _contradicts(
    comparisons: Sequence[Node], values: Values, outcomes: Values
) -> Flags:
    flags = (
        (plain(node, *(values[arg] for arg in node.args)) != outcomes[node]).any()
        for node in comparisons
    )
    return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))


def _is_partial(graph: Graph, stage: Stage, pivots: int) -> bool:
    """Whether moving the pivots could take some formula out of its domain."""
    nodes = graph.ancestry(stage.results)
    checks = [check.bad for check in stage.checks if check.problem.kind is Kind.DRAW]
    risky = [
        node
        for node in nodes
        if operation(node).domain or node.op == "pow" or node.dtype is None
    ]
    return any(node.lineage & pivots for node in risky + checks)


def _or_across(across: Values, node: Node, *operands: Any) -> Any:
    """A comparison whose side is defined only across the root takes its sides there."""
    if is_comparison(node) and all(arg in across for arg in node.args):
        lost = jnp.isnan(operands[0]) | jnp.isnan(operands[1])
        pairs = zip(node.args, operands, strict=True)
        operands = tuple(jnp.where(lost, across[arg], value) for arg, value in pairs)
    return plain(node, *operands)


def _defined(own: Outcome, across: Outcome) -> Outcome:
    """While comparisons take turns, a formula may be defined only across the root."""

    def choose(value: Array, other: Array) -> Array:
        real = jnp.issubdtype(value.dtype, jnp.floating)
        return (
            jnp.where(jnp.isfinite(value) | jnp.isnan(other), value, other)
            if real
            else value
        )

    return Outcome(
        tuple(map(choose, own.state, across.state)),
        tuple(map(choose, own.costs, across.costs)),
        own.done,
        jnp.maximum(own.fault, across.fault),
    )


def _flips(draws: Sequence[tuple[Any, Flags]], plus: bool) -> Edits:
    edits: Edits = {}
    for events, chosen in draws:
        for node, other in events.side(plus).items():
            edits[node] = _then(
                edits.get(node), functools.partial(jnp.where, chosen, other)
            )
    return edits


def _moves(
    crossings: Sequence[tuple[Any, Flags]], steps: float, far: bool = False
) -> Edits:
    """Put the chosen pivot so many margins above its root, or reaches if `far`."""
    edits: Edits = {}
    for crossing, chosen in crossings:
        found, draw = crossing.found, crossing.pivot.draw
        point = found.root.at(steps * found.reach if far else steps)
        move = functools.partial(crossing.move, chosen, point)
        edits[draw] = _then(edits.get(draw), move)
    return edits


def _turns(
    jumps: Sequence[Node],
    thresholds: Sequence[Threshold],
    crossings: Sequence[tuple[Any, Flags]],
    after: Values,
    inclusive: bool,
) -> Edits:
    """Edits that flip the jumps before the chosen one, and that too if `inclusive`."""
    picked: dict[Node, Flags] = {}
    for crossing, chosen in crossings:
        node = crossing.site.node
        picked[node] = picked.get(node, False) | crossing.flags(chosen)
    leaders = {n: site.node for site in thresholds for n in site.comparison.members}
    touching = {site.node for site in thresholds if site.may_touch}
    edits: Edits = {}
    for node in jumps:
        leader = leaders.get(node, node)
        flags = [chosen.any() for other, chosen in picked.items() if leader < other]
        if leader in picked and (inclusive or node.size > 1):
            chosen, order = picked[leader], places(node.shape)
            flags.append(chosen.any() & (order < take(chosen, order) + inclusive))
        if flags:
            forced = functools.reduce(jnp.logical_or, flags)
            edits[node] = functools.partial(jnp.where, forced, after[node])
        if leader in picked and leader in touching and not inclusive:
            # A gap that only touches 0 in its cell has the same outcome on both sides.
            unflipped = functools.partial(jnp.where, picked[leader], ~after[node])
            edits[node] = _then(edits.get(node), unflipped)
    return edits


def _then(first: Callable[[Any], Any] | None, second: Any) -> Callable[[Any], Any]:
    return second if first is None else lambda value: second(first(value))
