"""One run, weighed by the scores of its draws and of its cells."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..._analysis import refusals
from ..._analysis.held_samples import find_held, hold_samples
from ..._analysis.pivots import Pivot, plan_pivot
from ..._analysis.sites import Sites, StageSites, find_sites
from ..._core.errors import Problem
from ..._core.hints import tangent_only
from ..._graph.evaluate import careful, evaluate
from ..._graph.nodes import Node
from ..._graph.program import Program, Sample
from ..base import Estimator, Lane, Outcome, read_outcome
from ..flows.crossings import find_crossings, holds
from ..flows.draws import edge_fault
from ..flows.sensitivity import Memory, Sensitivity
from ..flows.shifts import find_shift
from ..process_site import process_site
from .weights import Weighing, Weighted


def likelihood_ratio(
    name: str,
    program: Program,
    differentiated: Sequence[Node],
    scored: Callable[[Sample], bool],
) -> Estimator:
    program, shifted = hold_samples(program, differentiated, scored, scored=True), set()
    while True:
        # Whatever a shifted pivot reaches moves too, and may be a threshold in turn.
        sites = find_sites(program, [*differentiated, *shifted])
        thresholds = sites.start.thresholds + sites.transition.thresholds
        noise = {pivot.draw.args[0] for site in thresholds for pivot in site.pivots}
        if noise <= shifted:
            break
        shifted |= noise
    for site in sites.start.flips + sites.transition.flips:
        raise refusals.unsupported(name, "draw of `jax.random`", site.node)
    results = sites.start.stage.results + sites.transition.stage.results
    for node in program.graph.ancestry(results) if shifted else ():
        if node.op == "stop_gradient" and node.args[0] in sites.dependence.noisy:
            if node.args[0] in sites.dependence.moving:
                raise refusals.unsupported(name, "`stop_gradient`", node)
    return _LikelihoodRatio(sites)


class _Plan:
    """A stage's scored draws, and each pivot with all the comparisons that it moves."""

    def __init__(self, sites: Sites, stage: StageSites) -> None:
        self.scored = tuple(find_held(sites.program, stage.stage, sites.dependence))
        self.thresholds = {site.node: site for site in stage.thresholds}
        self.pivots: dict[Node, Pivot] = {}
        for site in stage.thresholds:
            for draw in {pivot.draw for pivot in site.pivots} - set(self.pivots):
                plan = plan_pivot(
                    sites.program.graph, site.comparison, draw, stage.stage.results
                )
                if isinstance(plan, Node):
                    raise refusals.no_cell(site.node, plan)
                self.pivots[draw] = plan
        self.pivots = dict(sorted(self.pivots.items(), key=lambda pair: pair[0]))


class _LikelihoodRatio(Weighted):
    def __init__(self, sites: Sites) -> None:
        super().__init__(sites.program, sites.dependence.moving)
        self._process_site = process_site(sites)
        self._sensitivity = Sensitivity(
            sites, self._process_site and self._process_site.node
        )
        self.ragged = self._process_site is not None
        self._plans = {
            True: _Plan(sites, sites.start),
            False: _Plan(sites, sites.transition),
        }

    def observe(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[Outcome, Weighing, Memory]:
        plan = self._plans[lane.first]
        moves, trial, memory, code = self._sensitivity.watch(lane, memory)
        weight, codes, doubts, edits = jnp.zeros(()), [code], [], {}
        for draw, pivot in plan.pivots.items():
            shift, node = find_shift(pivot, plan.thresholds, lane, trial), _named(pivot)
            edits[draw] = functools.partial(jnp.add, tangent_only(shift.change))
            weight += shift.score.sum()
            doubts += [shift.tied.any(), shift.at_an_end.any()]
            codes += [
                lane.faults.flag(refusals.several_roots(node), shift.missing.any()),
                lane.faults.flag(refusals.too_coarse(node), shift.coarse.any()),
            ]
        for site in plan.thresholds.values():
            if site.may_crowd:
                # The same roots, and so the same weights, as phantoms would have.
                codes.append(find_crossings(site, lane, trial)[1])
        # The shifts are zeros, so no jump need be computed again.
        jumps = {n: x for n, x in lane.values.items() if n.jump and not n.real}
        own = [self._process_site.node] if self._process_site and not lane.first else []
        values = evaluate([*lane.stage.nodes, *own], lane.values, jumps, edits, careful)
        for site in plan.scored:
            score: Array = tangent_only(values[site.derivative.level]).sum()  # pyright: ignore
            weight += jnp.where(holds(site.conditions, lane.fixed), score, 0)
            codes.append(edge_fault(site, lane, moves(site.array)))
        if self._process_site and own:
            weight += self._process_site.score(lane, values)
            codes.append(
                self._process_site.edge_fault(lane, moves(self._process_site.node))
            )
        outcome = read_outcome(lane.stage, values, lane.faults).with_faults(*codes)
        return outcome, Weighing(weight, lane.costs(), doubts), memory

    def doubted(self, first: bool) -> list[Problem]:
        return [
            problem(_named(pivot))
            for pivot in self._plans[first].pivots.values()
            for problem in (refusals.tied, refusals.root_at_an_end)
        ]

    def treatments(self) -> dict[Node, str]:
        found = {self._process_site.node: "score"} if self._process_site else {}
        for plan in self._plans.values():
            found |= dict.fromkeys((site.node for site in plan.scored), "score")
            for site in plan.thresholds.values():
                found |= dict.fromkeys(
                    site.comparison.members, f"GLR, {site.summary()}"
                )
        return found


def _named(pivot: Pivot) -> Node:
    return pivot.equation.comparison.members[0]
