"""Find the sites of a model: where probability flows as the parameters move."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp

from .._core.errors import BiasError
from .._graph.nodes import Node, mask
from .._graph.program import Check, Program, Stage
from .._graph.queries import (
    is_discrete_draw,
    known_sign,
)
from .._tracing.builder import Builder
from . import refusals, rewrites
from .dependence import (
    Condition,
    Dependence,
    find_conditions,
    find_dependence,
    find_users,
    moved_jumps,
)
from .edges import with_edges
from .extremes import by_elements, by_operands, with_extremes
from .factors import sign_check, uncovered, vanishing_scales
from .floors import with_floors
from .hoisting import with_fresh_noise
from .keys import refuse_shared_keys
from .lines import Line, find_line
from .pivots import candidates
from .remembered import Remembered, with_remembered_pivot
from .seams import is_seamless
from .thresholds import (
    Threshold,
    masks_of,
    moved_comparisons,
    noisy_comparisons,
    plan_threshold,
)
from .unseen import guard_checks, refuse_unseen

_FEW_STEPS = 8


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
class StageSites:
    stage: Stage
    flips: tuple[Flip, ...]
    thresholds: tuple[Threshold, ...]

    @property
    def all(self) -> tuple[Flip | Threshold, ...]:
        return self.flips + self.thresholds


@dataclasses.dataclass(frozen=True)
class Sites:
    """A model, rewritten so that each threshold has its pivots in its own stage.

    With a `remembered` pivot, the sites of the transition lie in its copy of the step.
    """

    program: Program
    dependence: Dependence
    start: StageSites
    transition: StageSites
    remembered: Remembered | None = None

    @property
    def all(self) -> tuple[Flip | Threshold, ...]:
        return self.start.all + self.transition.all


def find_sites(
    program: Program, differentiated: Sequence[Node], *, remember: bool = False
) -> Sites:
    """Raises `BiasError` for a jump that the inputs move and no site accounts for.

    The only samples of `program` must be held ones. With `remember`, a pivot may be a
    draw of an earlier step.
    """
    steps = with_floors, with_edges, with_extremes, by_operands, by_elements
    for rewrite in (*steps, rewrites.spell_out, rewrites.pin_kinks):
        program = rewrite(program, find_dependence(program, differentiated))
    dependence = find_dependence(program, differentiated)
    program = program.map_stages(
        functools.partial(refuse_unseen, program, dependence=dependence)
    )
    stages = program.start, program.transition
    if any(x.samples or moved_jumps(program, x, dependence) for x in stages):
        for stage in stages:
            refuse_shared_keys(program, stage)
    remember = remember and not program.find_site(program, dependence)
    try:
        hoisted = with_fresh_noise(program, differentiated)
    except BiasError:
        noisy = noisy_comparisons(program, program.transition, dependence)
        line = find_line(program, noisy, noisy, dependence) if remember else None
        if line is None or not line.complete:
            raise
        return _remembering(program, differentiated, line)
    sites = _sites(hoisted, differentiated)
    line = _needed_line(sites) if remember else None
    return _remembering(hoisted, differentiated, line) if line else sites


def _sites(
    program: Program, differentiated: Sequence[Node], *, signs: bool = True
) -> Sites:
    """Without `signs`, no factor of the step is checked for a change of sign."""
    dependence = find_dependence(program, differentiated)
    start = _stage_sites(program, program.start, dependence, signs=True)
    transition = _stage_sites(program, program.transition, dependence, signs=signs)
    stage = start.stage.checking(_fixed_checks(program, start, transition, dependence))
    start = dataclasses.replace(start, stage=stage)
    program = dataclasses.replace(program, start=stage, transition=transition.stage)
    return Sites(program, dependence, start, transition)


def _needed_line(sites: Sites) -> Line | None:
    """If old noise may decide a site alone, or by taking a factor through 0."""
    wanted, lasting = [], []
    drawn = [x.node for x in sites.program.leaves if x.first in sites.dependence.noisy]
    for site in sites.transition.thresholds:
        factors = uncovered(sites.program.graph, site.pivots, sites.dependence)
        beside_zero = "0" in map(known_sign, site.comparison.gap.args)
        repeats = site.repeats and not any(map(site.node.descends, drawn))
        if (site.persists and not repeats) or (factors and beside_zero):
            wanted.append(site.comparison)
        if site.lasting or factors:
            lasting.append(site.comparison)
    return find_line(sites.program, wanted, lasting, sites.dependence)


def _remembering(program: Program, differentiated: Sequence[Node], line: Line) -> Sites:
    """A later step may flip on the surface of any site that lasts, so they all persist."""
    plan = with_remembered_pivot(program, line)
    copy = dataclasses.replace(program, transition=plan.stage)
    sites = _sites(copy, differentiated, signs=not line.complete)
    stage = sites.transition.stage
    stage = stage.replace(plan.originals(program, stage.nodes))
    program = dataclasses.replace(sites.program, transition=stage)
    dependence = find_dependence(program, differentiated) | sites.dependence
    start, transition = (
        dataclasses.replace(
            one,
            thresholds=tuple(
                dataclasses.replace(x, persists=x.lasting) for x in one.thresholds
            ),
        )
        for one in (sites.start, sites.transition)
    )
    return Sites(program, dependence, start, transition, plan)


def _flips(program: Program, stage: Stage, dependence: Dependence) -> list[Node]:
    return list(filter(is_discrete_draw, moved_jumps(program, stage, dependence)))


def _stage_sites(
    program: Program, stage: Stage, dependence: Dependence, *, signs: bool
) -> StageSites:
    conditions = find_conditions(program.graph, stage.results)
    lasting = set(program.graph.ancestry(stage.future))

    def shared(*nodes: Node) -> tuple[Condition, ...]:
        return tuple(sorted(frozenset.intersection(*(conditions[n] for n in nodes))))

    flips = tuple(
        Flip(draw, shared(draw), draw in lasting)
        for draw in _flips(program, stage, dependence)
    )
    comparisons = noisy_comparisons(program, stage, dependence)
    planned = [plan_threshold(program, x, dependence) for x in reversed(comparisons)]
    alone = sum(site.node.size for site in planned) == 1
    users = find_users(program.graph, stage.results)
    of_path = mask([program.path, *program.state])
    thresholds = tuple(
        dataclasses.replace(
            site,
            draws=()
            if alone
            else tuple(candidates(program.graph, site.comparison.gap)),
            often=stage is program.transition and program.limit > _FEW_STEPS,
            conditions=(needs := shared(*site.comparison.members)),
            masks=masks_of(site, users),
            timed=any(x.varies and not x.lineage & of_path for x, _ in needs),
            lasting=site.persists or not lasting.isdisjoint(site.comparison.members),
        )
        for site in reversed(planned)
    )
    checks = [
        sign_check(
            program.graph, site.node, x, site.conditions, site.comparison.gap, flat
        )
        for site in thresholds
        if signs or not any(pivot.remembered for pivot in site.pivots)
        for flat in (False, True)
        for x in uncovered(program.graph, site.pivots, dependence, flat=flat)
    ]
    checks += [
        sign_check(program.graph, value, factor, shared(value))
        for value, factor in vanishing_scales(stage, dependence)
        if value in conditions
    ]
    return StageSites(stage.checking(checks), flips, thresholds)


def _fixed_checks(
    program: Program, start: StageSites, transition: StageSites, dependence: Dependence
) -> Iterator[Check]:
    """What the parameters must satisfy. It refuses a comparison that has no noise."""
    call = Builder(program.graph).call
    for site in start.thresholds + transition.thresholds:
        if site.scaled is not None:
            yield Check(
                call(jnp.logical_not, site.scaled), refusals.zero_scale(site.node)
            )
    # A comparison of the step is also made on the first state, which may have no noise.
    lines = {x.source for x in moved_jumps(program, transition.stage, dependence)}
    for sites in (start, transition):
        for comparison in moved_comparisons(program, sites.stage, dependence):
            if dependence.noisy.isdisjoint(comparison.gap.args):
                node = comparison.members[0]
                if (checks := guard_checks(program, node, dependence)) is not None:
                    yield from checks
                elif is_seamless(program.graph, sites.stage, comparison):
                    continue
                elif sites is transition or node.source not in lines:
                    raise refusals.staircase(node)
