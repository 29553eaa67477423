"""Choose the pivots of a comparison that moves."""

import dataclasses

from .._graph.nodes import Node
from .._graph.program import Program, Stage
from .._graph.queries import is_comparison, operation, unwrapped
from .._tracing.sources import short
from . import refusals
from .dependence import Condition, Dependence, is_noise, moved_jumps, passes_noise
from .factors import uncovered
from .fresh_noise import FreshNoise
from .masks import Mask, find_masks
from .pivots import Comparison, Pivot, candidates, group_comparisons, plan_pivot

_MOST_PIVOTS = 3
# The time to compile a row of comparisons grows as the square of its length.
MOST_BOUNDARIES = 12
# Over a long horizon, the most elements of a comparison that are all searched, or
# all solved in closed form.
_MOST_SEARCHED, _MOST_SOLVED = 3, 6


@dataclasses.dataclass(frozen=True)
class Threshold:
    """A comparison whose sides move.

    Attributes:
        pivots: The draws among which its surface is shared out.
        scaled: A node that must be true for the pivots to move it.
        everywhere: Whether they move it at almost every value of the noise.
        stale: Whether each path must be watched for noise that the pivots miss.
        persists: Whether noise of an earlier step may be all that decides it. A crossing
            can then matter later, even where `conditions` fail now.
        repeats: Whether it is sure to be a comparison of the step before, where it does.
        blurred: Whether other noise than the pivots moves it too.
        still_cell: Whether no boundary of a pivot's cell moves.
        often: Whether it comes in so many steps that few of its crossings get a pair.
        timed: Whether the number of the step alone decides one of its conditions.
        draws: All that move it, if another comparison could share its surface.
        masks: What can hide its outcome from the rest of the step.
    """

    comparison: Comparison
    pivots: tuple[Pivot, ...]
    scaled: Node | None
    everywhere: bool
    stale: bool
    persists: bool = False
    repeats: bool = False
    blurred: bool = False
    still_cell: bool = False
    conditions: tuple[Condition, ...] = ()
    lasting: bool = True
    often: bool = False
    timed: bool = False
    draws: tuple[Node, ...] = ()
    masks: tuple[Mask, ...] = ()

    @property
    def node(self) -> Node:
        return self.comparison.members[0]

    @property
    def searched(self) -> bool:
        return any(pivot.equation.core is None for pivot in self.pivots)

    @property
    def costly(self) -> bool:
        """Whether its roots take much longer than a step."""
        return self.searched or self.node.size > _MOST_SOLVED

    @property
    def occasional(self) -> bool:
        """Whether it pays to skip the steps in which it matters on no path."""
        return not self.persists and (
            self.timed or (self.searched and bool(self.conditions))
        )

    def one_serves(self, searched: bool) -> bool:
        """Whether to solve one element, chosen at random, in the place of all."""
        if searched:
            return self.often and self.node.size > _MOST_SEARCHED
        return self.often and self.lasting and self.node.size > _MOST_SOLVED

    @property
    def may_crowd(self) -> bool:
        """Whether its flow could have an infinite variance."""
        fresh = [pivot for pivot in self.pivots if not pivot.remembered]
        return self.blurred and bool(fresh) and all(x.levels_off for x in fresh)

    @property
    def may_be_parallel(self) -> bool:
        """Whether its pivots could move the gap, and yet never change its sign."""
        return self.blurred and not all(pivot.shifts for pivot in self.pivots)

    @property
    def may_touch(self) -> bool:
        """Whether a root may lie on a boundary that stands still, where the gap kinks."""
        bounded = any(pivot.boundaries for pivot in self.pivots)
        return bounded and self.still_cell and len(self.draws) < 2

    def summary(self) -> str:
        lines = dict.fromkeys(short(pivot.draw.source) for pivot in self.pivots)
        how = "by search" if self.searched else "in closed form"
        also = ", of this step or an earlier one" * any(
            x.remembered for x in self.pivots
        )
        return f"root {how} on the draw at {' and '.join(lines)}{also}"


def moved_comparisons(
    program: Program, stage: Stage, dependence: Dependence
) -> list[Comparison]:
    nodes = filter(is_comparison, moved_jumps(program, stage, dependence))
    return group_comparisons(program.graph, nodes)


def noisy_comparisons(
    program: Program, stage: Stage, dependence: Dependence
) -> list[Comparison]:
    comparisons = moved_comparisons(program, stage, dependence)
    return [x for x in comparisons if dependence.noisy.intersection(x.gap.args)]


def plan_threshold(
    program: Program, comparison: Comparison, dependence: Dependence
) -> Threshold:
    graph, gap, noisy = program.graph, comparison.gap, dependence.noisy
    pivots = _usable_pivots(program, comparison)
    kinds = {
        pivot: FreshNoise(graph, gap, [pivot.draw], dependence) for pivot in pivots
    }
    best = _best([pivot for pivot in pivots if kinds[pivot].sure])
    if best and not any(
        candidates(graph, x) for x in uncovered(graph, best, dependence)
    ):
        pivots, fresh = best, kinds[best[0]]
        scaled = fresh.any(*(kinds[pivot].scaled for pivot in pivots))
    else:
        fresh = FreshNoise(graph, gap, [pivot.draw for pivot in pivots], dependence)
        scaled = fresh.scaled if fresh.sure else None
    sources = _noise_sources(program, gap, noisy)
    persists = not fresh.sure and not sources.isdisjoint(program.state)
    mixes = any(pivot.draw.size > 1 and not pivot.equation.aligned for pivot in pivots)
    return Threshold(
        comparison,
        tuple(pivots),
        scaled,
        everywhere=fresh.everywhere,
        stale=not fresh.sure,
        persists=persists,
        repeats=persists and _repeats(program, comparison, dependence),
        still_cell=not any(
            dependence.moving.intersection(member.args)
            for pivot in pivots
            for member in pivot.pinned
        ),
        blurred=mixes or bool(sources - {pivot.draw for pivot in pivots}),
    )


def masks_of(site: Threshold, users: dict[Node, list[Node | None]]) -> tuple[Mask, ...]:
    """None where an outcome that is hidden now is likely to be read in a later step."""
    if site.repeats or any(pivot.remembered for pivot in site.pivots):
        return ()
    return find_masks(site.comparison.members, [x.draw for x in site.pivots], users)


def _best(sure: list[Pivot]) -> list[Pivot]:
    """Several pivots share the surface, since the latest may hardly move it."""
    least = min(map(_effort, sure), default=None)
    best = [pivot for pivot in sure if _effort(pivot) == least][:_MOST_PIVOTS]
    if all(pivot.levels_off for pivot in best):
        best += [pivot for pivot in sure if not pivot.levels_off][:1]
    return best


def _usable_pivots(program: Program, comparison: Comparison) -> list[Pivot]:
    node, pivots, errors = comparison.members[0], [], []
    for draw in candidates(program.graph, comparison.gap):
        plan = plan_pivot(program.graph, comparison, draw)
        if isinstance(plan, Node):
            errors.append(refusals.no_cell(node, plan))
        elif len(plan.boundaries) > MOST_BOUNDARIES:
            errors.append(refusals.too_deep(node, MOST_BOUNDARIES))
        elif narrow := [x for x in sorted(plan.moved) if _is_narrow(x)]:
            errors.append(refusals.narrow(node, narrow[0]))
        else:
            pivots.append(plan)
    if not pivots:
        raise errors[0] if errors else refusals.unknown_law(node, node)
    return pivots


def _is_narrow(node: Node) -> bool:
    return node.real and node.dtype is not None and node.dtype.itemsize < 4


def _effort(pivot: Pivot) -> tuple[bool, ...]:
    return pivot.equation.core is None, bool(pivot.boundaries), not pivot.aligned


def _noise_sources(program: Program, gap: Node, noisy: frozenset[Node]) -> set[Node]:
    """The draws and the leaves of the state by which continuous noise reaches `gap`."""
    reached = {gap}
    for node in reversed(program.graph.ancestry([gap])):
        if node in reached and passes_noise(node):
            reached.update(noisy.intersection(node.args))
    return {node for node in reached if node.op == "state" or is_noise(node)}


def _repeats(program: Program, comparison: Comparison, dependence: Dependence) -> bool:
    """Whether it sets a fixed level beside a leaf that is fresh, or else as it was."""
    level, value = sorted(comparison.gap.args, key=lambda side: side.varies)
    leaves = [leaf.node for leaf in program.leaves if leaf.following is value]
    if level.varies or not leaves:
        return False
    graph, seen, pending = program.graph, set(), [value]
    while pending:
        node = pending.pop()
        if node in seen or node in leaves or node not in dependence.noisy:
            continue
        seen.add(node)
        row = operation(node)
        if row.picks and (row.elementwise or unwrapped(level).shape == ()):
            pending += node.args
        elif not FreshNoise(graph, node, candidates(graph, node), dependence).sure:
            return False
    return True
