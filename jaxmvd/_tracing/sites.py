"""Find the sites of a model: where probability flows as the parameters move."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp

from . import refusals, rewrites
from .equations import (
    FROZEN,
    RECALL,
    Comparison,
    Pivot,
    candidates,
    group_comparisons,
    plan_pivot,
)
from .flatten import Builder, Check
from .graph import Node
from .grip import Grips
from .keys import refuse_shared_keys
from .model import Model, Stage
from .motion import Condition, Motion, find_conditions, find_motion
from .operations import DRAW, is_comparison, is_continuous_draw, is_discrete_draw
from .sources import short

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
        proviso: A node that must be true for the pivots to move it.
        stale: Whether each path must be watched for noise that the pivots miss.
        recall: The node that remembers its outcome, if one does. The outcome can
            then matter later, even where `conditions` fail now.
        draws: All that move it, if another comparison could share its surface.
    """

    comparison: Comparison
    pivots: tuple[Pivot, ...]
    proviso: Node | None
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

    model: Model
    motion: Motion
    start: StageSites
    transition: StageSites

    @property
    def all(self) -> tuple[Flip | Threshold, ...]:
        return self.start.all + self.transition.all


def find_sites(model: Model, differentiated: Sequence[Node]) -> Sites:
    """Raises `BiasError` for a jump that the inputs move and no site accounts for.

    The only samples of `model` must be sealed ones.
    """
    model = rewrites.spell_out(model, find_motion(model, differentiated))
    motion = find_motion(model, differentiated)
    for stage in (model.start, model.transition):
        _refuse_hidden_jumps(model, stage, motion)
    if any(
        stage.samples
        or _flips(model, stage, motion)
        or _comparisons(model, stage, motion)
        for stage in (model.start, model.transition)
    ):
        for stage in (model.start, model.transition):
            refuse_shared_keys(model, stage)

    for delay in range(LONGEST_DELAY + 1):
        late = _late_comparisons(model, motion, may_wait=delay < LONGEST_DELAY)
        if not late:
            break
        model = rewrites.hoist(model, late)
        motion = find_motion(model, differentiated)

    thresholds = _thresholds(model, model.transition, motion)
    if stale := [site.comparison for site in thresholds if site.stale]:
        model = rewrites.remember(model, stale)
        motion = find_motion(model, differentiated)
    start, transition = (
        _stage_sites(model, stage, motion) for stage in (model.start, model.transition)
    )
    checks = _proviso_checks(model, start.thresholds + transition.thresholds)
    stage = dataclasses.replace(model.start, checks=model.start.checks + checks)
    start = dataclasses.replace(start, stage=stage)
    return Sites(dataclasses.replace(model, start=stage), motion, start, transition)


def _moved_jumps(model: Model, stage: Stage, motion: Motion) -> list[Node]:
    """A jump of the parameters alone is left to JAX, like one outside the chain."""

    def operands(node: Node) -> Sequence[Node]:
        group = node.args[0] if node.op == "get" else node
        return (
            group.args[: group.params["num_keys"]] if group.op == "sort" else group.args
        )

    return [
        node
        for node in model.graph.ancestry(stage.results)
        if node.jump and node.varies and motion.moving.intersection(operands(node))
    ]


def _refuse_hidden_jumps(model: Model, stage: Stage, motion: Motion) -> None:
    for node in _moved_jumps(model, stage, motion):
        if node.op not in (DRAW, FROZEN) and not is_comparison(node):
            raise refusals.hidden_jump(node)


def _flips(model: Model, stage: Stage, motion: Motion) -> list[Node]:
    return list(filter(is_discrete_draw, _moved_jumps(model, stage, motion)))


def _comparisons(model: Model, stage: Stage, motion: Motion) -> list[Comparison]:
    nodes = filter(is_comparison, _moved_jumps(model, stage, motion))
    return group_comparisons(model.graph, nodes)


def _late_comparisons(
    model: Model, motion: Motion, *, may_wait: bool
) -> list[Comparison]:
    """The comparisons of the step that only the noise of earlier steps moves."""
    late = []
    for comparison in _comparisons(model, model.transition, motion):
        node = comparison.members[0]
        if not motion.noisy.intersection(node.args):
            raise refusals.staircase(node)
        if not candidates(model.graph, comparison.gap):
            earlier = model.graph.ancestry([node])
            sealed = any(node.descends(one.value) for one in model.transition.samples)
            if not may_wait or sealed or any(map(is_continuous_draw, earlier)):
                raise refusals.old_noise(node)
            late.append(comparison)
    return late


def _thresholds(model: Model, stage: Stage, motion: Motion) -> list[Threshold]:
    return [
        _plan(model, comparison, motion)
        for comparison in _comparisons(model, stage, motion)
        if motion.noisy.intersection(comparison.members[0].args)
    ]


def _plan(model: Model, comparison: Comparison, motion: Motion) -> Threshold:
    graph, gap, node = model.graph, comparison.gap, comparison.members[0]
    plans = [plan_pivot(graph, comparison, draw) for draw in candidates(graph, gap)]
    pivots = [plan for plan in plans if isinstance(plan, Pivot)]
    if not pivots:
        obstacles = [plan for plan in plans if isinstance(plan, Node)]
        raise (
            refusals.no_cell(node, obstacles[0]) if plans else refusals.old_noise(node)
        )

    def effort(pivot: Pivot) -> tuple[bool, ...]:
        return pivot.equation.core is None, bool(pivot.walls), not pivot.aligned

    grips = [(pivot, Grips(graph, gap, [pivot.draw], motion.noisy)) for pivot in pivots]
    if sure := [(pivot, grip) for pivot, grip in grips if grip.sure]:
        # Several pivots share the surface, since the latest may hardly move it.
        least = min(effort(pivot) for pivot, _ in sure)
        best = [pair for pair in sure if effort(pair[0]) == least][:_MOST_PIVOTS]
        proviso = best[0][1].any(*(grip.proviso for _, grip in best))
        return Threshold(comparison, tuple(pivot for pivot, _ in best), proviso, False)
    grip = Grips(graph, gap, [pivot.draw for pivot in pivots], motion.noisy)
    return Threshold(
        comparison, tuple(pivots), grip.proviso if grip.sure else None, not grip.sure
    )


def _stage_sites(model: Model, stage: Stage, motion: Motion) -> StageSites:
    conditions = find_conditions(model.graph, stage.results)
    lasting = set(model.graph.ancestry(stage.future))
    recalls = {node.args[0]: node for node in conditions if node.op == RECALL}
    memory = {leaf for recall in recalls.values() for leaf in recall.args[2:]}
    pairs = zip(model.state, stage.state, strict=True)
    seen = [node for leaf, node in pairs if leaf not in memory]
    uses = find_conditions(model.graph, [*seen, *stage.results[len(stage.state) :]])

    def shared(*nodes: Node) -> tuple[Condition, ...]:
        found = uses if nodes[0] in recalls else conditions
        return tuple(sorted(frozenset.intersection(*(found[n] for n in nodes))))

    flips = tuple(
        Flip(draw, shared(draw), draw in lasting)
        for draw in _flips(model, stage, motion)
    )
    planned = _thresholds(model, stage, motion)
    alone = sum(site.node.size for site in planned) == 1
    thresholds = tuple(
        dataclasses.replace(
            site,
            draws=() if alone else tuple(candidates(model.graph, site.comparison.gap)),
            recall=recalls.get(site.node),
            conditions=shared(*site.comparison.members),
            lasting=bool(lasting.intersection(site.comparison.members)),
        )
        for site in planned
    )
    return StageSites(stage, flips, thresholds)


def _proviso_checks(model: Model, thresholds: Sequence[Threshold]) -> tuple[Check, ...]:
    call = Builder(model.graph).call
    return tuple(
        Check(call(jnp.logical_not, site.proviso), refusals.zero_scale(site.node))
        for site in thresholds
        if site.proviso is not None
    )
