"""Find the sites of a model: where probability flows as the parameters move."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp

from .._graph.nodes import Node
from .._graph.operations import (
    DRAW,
    FROZEN,
    is_comparison,
    is_continuous_draw,
    is_discrete_draw,
)
from .._graph.program import Check, Program, Stage
from .._tracing.flatten import Builder
from .._tracing.sources import short
from . import refusals, rewrites
from .dependence import Condition, Dependence, find_conditions, find_dependence
from .fresh_noise import FreshNoise
from .keys import refuse_shared_keys
from .pivots import RECALL, Comparison, Pivot, candidates, group_comparisons, plan_pivot

# The most steps by which a comparison may come after its noise.
LONGEST_DELAY = 8
_MOST_PIVOTS = 3


@dataclasses.dataclass(frozen=True)
class Flip:
    """A discrete draw whose probabilities move.

    Attributes:
        conditions: What must hold for the draw to matter.
        lasting: Whether it can change more than this step's cost.
    """

    draw: Node
    conditions: tuple[Condition, ...]
    lasting: bool

    @property
    def node(self) -> Node:
        return self.draw


@dataclasses.dataclass(frozen=True)
class Threshold:
    """A comparison whose sides move.

    Attributes:
        pivots: The draws among which its surface is shared out.
        scaled: A node that must be true for the pivots to move it.
        stale: Whether each path must be watched for noise that the pivots miss.
        recall: The node that remembers its outcome, if one does. The outcome can
            then matter later, even where `conditions` fail now.
        draws: All that move it, if another comparison could share its surface.
    """

    comparison: Comparison
    pivots: tuple[Pivot, ...]
    scaled: Node | None
    stale: bool
    recall: Node | None = None
    conditions: tuple[Condition, ...] = ()
    lasting: bool = True
    draws: tuple[Node, ...] = ()

    @property
    def node(self) -> Node:
        return self.comparison.members[0]

    def summary(self) -> str:
        lines = dict.fromkeys(short(pivot.draw.source) for pivot in self.pivots)
        searched = any(pivot.equation.core is None for pivot in self.pivots)
        how = "by search" if searched else "in closed form"
        return f"root {how} on the draw at {' and '.join(lines)}"


@dataclasses.dataclass(frozen=True)
class StageSites:
    stage: Stage
    flips: tuple[Flip, ...]
    thresholds: tuple[Threshold, ...]

    @property
    def all(self) -> tuple[Flip | Threshold, ...]:
        return self.flips + self.thresholds


@dataclasses.dataclass(frozen=True)
class Sites:
    """A model, rewritten so that each threshold has its pivots in its own stage."""

    program: Program
    dependence: Dependence
    start: StageSites
    transition: StageSites

    @property
    def all(self) -> tuple[Flip | Threshold, ...]:
        return self.start.all + self.transition.all


def find_sites(program: Program, differentiated: Sequence[Node]) -> Sites:
    """Raises `BiasError` for a jump that the inputs move and no site accounts for.

    The only samples of `program` must be held ones.
    """
    program = rewrites.spell_out(program, find_dependence(program, differentiated))
    dependence = find_dependence(program, differentiated)
    for stage in (program.start, program.transition):
        _refuse_hidden_jumps(program, stage, dependence)
    if any(
        stage.samples
        or _flips(program, stage, dependence)
        or _comparisons(program, stage, dependence)
        for stage in (program.start, program.transition)
    ):
        for stage in (program.start, program.transition):
            refuse_shared_keys(program, stage)

    for delay in range(LONGEST_DELAY + 1):
        late = _late_comparisons(program, dependence, may_wait=delay < LONGEST_DELAY)
        if not late:
            break
        program = rewrites.hoist(program, late)
        dependence = find_dependence(program, differentiated)

    thresholds = _thresholds(program, program.transition, dependence)
    if stale := [site.comparison for site in thresholds if site.stale]:
        program = rewrites.remember(program, stale)
        dependence = find_dependence(program, differentiated)
    start, transition = (
        _stage_sites(program, stage, dependence)
        for stage in (program.start, program.transition)
    )
    checks = _scale_checks(program, start.thresholds + transition.thresholds)
    stage = dataclasses.replace(program.start, checks=program.start.checks + checks)
    start = dataclasses.replace(start, stage=stage)
    return Sites(
        dataclasses.replace(program, start=stage), dependence, start, transition
    )


def _moved_jumps(program: Program, stage: Stage, dependence: Dependence) -> list[Node]:
    """A jump of the parameters alone is left to JAX, like one outside the chain."""

    def operands(node: Node) -> Sequence[Node]:
        group = node.args[0] if node.op == "get" else node
        return (
            group.args[: group.params["num_keys"]] if group.op == "sort" else group.args
        )

    return [
        node
        for node in program.graph.ancestry(stage.results)
        if node.jump and node.varies and dependence.moving.intersection(operands(node))
    ]


def _refuse_hidden_jumps(
    program: Program, stage: Stage, dependence: Dependence
) -> None:
    for node in _moved_jumps(program, stage, dependence):
        if node.op not in (DRAW, FROZEN) and not is_comparison(node):
            raise refusals.hidden_jump(node)


def _flips(program: Program, stage: Stage, dependence: Dependence) -> list[Node]:
    return list(filter(is_discrete_draw, _moved_jumps(program, stage, dependence)))


def _comparisons(
    program: Program, stage: Stage, dependence: Dependence
) -> list[Comparison]:
    nodes = filter(is_comparison, _moved_jumps(program, stage, dependence))
    return group_comparisons(program.graph, nodes)


def _late_comparisons(
    program: Program, dependence: Dependence, *, may_wait: bool
) -> list[Comparison]:
    """The comparisons of the step that only the noise of earlier steps moves."""
    late = []
    for comparison in _comparisons(program, program.transition, dependence):
        node = comparison.members[0]
        if not dependence.noisy.intersection(node.args):
            raise refusals.staircase(node)
        if not candidates(program.graph, comparison.gap):
            earlier = program.graph.ancestry([node])
            held = any(node.descends(one.value) for one in program.transition.samples)
            if not may_wait or held or any(map(is_continuous_draw, earlier)):
                raise refusals.old_noise(node)
            late.append(comparison)
    return late


def _thresholds(
    program: Program, stage: Stage, dependence: Dependence
) -> list[Threshold]:
    return [
        _plan(program, comparison, dependence)
        for comparison in _comparisons(program, stage, dependence)
        if dependence.noisy.intersection(comparison.members[0].args)
    ]


def _plan(
    program: Program, comparison: Comparison, dependence: Dependence
) -> Threshold:
    graph, gap, node = program.graph, comparison.gap, comparison.members[0]
    plans = [plan_pivot(graph, comparison, draw) for draw in candidates(graph, gap)]
    pivots = [plan for plan in plans if isinstance(plan, Pivot)]
    if not pivots:
        obstacles = [plan for plan in plans if isinstance(plan, Node)]
        raise (
            refusals.no_cell(node, obstacles[0]) if plans else refusals.old_noise(node)
        )

    def effort(pivot: Pivot) -> tuple[bool, ...]:
        return pivot.equation.core is None, bool(pivot.boundaries), not pivot.aligned

    kinds = [
        (pivot, FreshNoise(graph, gap, [pivot.draw], dependence.noisy))
        for pivot in pivots
    ]
    if sure := [(pivot, moved_by) for pivot, moved_by in kinds if moved_by.sure]:
        # Several pivots share the surface, since the latest may hardly move it.
        least = min(effort(pivot) for pivot, _ in sure)
        best = [pair for pair in sure if effort(pair[0]) == least][:_MOST_PIVOTS]
        scaled = best[0][1].any(*(moved_by.scaled for _, moved_by in best))
        return Threshold(comparison, tuple(pivot for pivot, _ in best), scaled, False)
    moved_by = FreshNoise(
        graph, gap, [pivot.draw for pivot in pivots], dependence.noisy
    )
    return Threshold(
        comparison,
        tuple(pivots),
        moved_by.scaled if moved_by.sure else None,
        not moved_by.sure,
    )


def _stage_sites(program: Program, stage: Stage, dependence: Dependence) -> StageSites:
    conditions = find_conditions(program.graph, stage.results)
    lasting = set(program.graph.ancestry(stage.future))
    recalls = {node.args[0]: node for node in conditions if node.op == RECALL}
    memory = {leaf for recall in recalls.values() for leaf in recall.args[2:]}
    pairs = zip(program.state, stage.state, strict=True)
    seen = [node for leaf, node in pairs if leaf not in memory]
    uses = find_conditions(program.graph, [*seen, *stage.results[len(stage.state) :]])

    def shared(*nodes: Node) -> tuple[Condition, ...]:
        found = uses if nodes[0] in recalls else conditions
        return tuple(sorted(frozenset.intersection(*(found[n] for n in nodes))))

    flips = tuple(
        Flip(draw, shared(draw), draw in lasting)
        for draw in _flips(program, stage, dependence)
    )
    planned = _thresholds(program, stage, dependence)
    alone = sum(site.node.size for site in planned) == 1
    thresholds = tuple(
        dataclasses.replace(
            site,
            draws=()
            if alone
            else tuple(candidates(program.graph, site.comparison.gap)),
            recall=recalls.get(site.node),
            conditions=shared(*site.comparison.members),
            lasting=bool(lasting.intersection(site.comparison.members)),
        )
        for site in planned
    )
    return StageSites(stage, flips, thresholds)


def _scale_checks(
    program: Program, thresholds: Sequence[Threshold]
) -> tuple[Check, ...]:
    call = Builder(program.graph).call
    return tuple(
        Check(call(jnp.logical_not, site.scaled), refusals.zero_scale(site.node))
        for site in thresholds
        if site.scaled is not None
    )
