"""The generalised likelihood ratio method of Heidergott and Peng."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .._errors import Problem
from .._markers import tangent_only
from .._tracing import refusals
from .._tracing.equations import Pivot, plan_pivot
from .._tracing.evaluate import careful, evaluate
from .._tracing.flatten import Sample
from .._tracing.graph import Node
from .._tracing.model import Model
from .._tracing.races import find_race
from .._tracing.sealing import find_sealed, is_count, seal
from .._tracing.sites import Sites, StageSites, find_sites
from .base import Estimator, Lane, Method, Outcome, read_outcome
from .crossings import holds
from .firings import race_score, zero_rate_fault
from .flips import edge_fault
from .probe import Memory, Probe
from .shifts import find_shift
from .weighted import Weighing, Weighted


class GLR(Method):
    """One run: GLR at thresholds, the score at discrete draws, pathwise elsewhere."""

    def _prepare(self, model: Model, differentiated: Sequence[Node]) -> Estimator:
        return likelihood_ratio("GLR", model, differentiated, is_count)


def likelihood_ratio(
    name: str,
    model: Model,
    differentiated: Sequence[Node],
    scored: Callable[[Sample], bool],
) -> Estimator:
    model, shifted = seal(model, differentiated, scored, scored=True), set()
    while True:
        # Whatever a shifted pivot reaches moves too, and may be a threshold in turn.
        sites = find_sites(model, [*differentiated, *shifted])
        thresholds = sites.start.thresholds + sites.transition.thresholds
        noise = {pivot.draw.args[0] for site in thresholds for pivot in site.pivots}
        if noise <= shifted:
            break
        shifted |= noise
    for site in sites.start.flips + sites.transition.flips:
        raise refusals.unsupported(name, "draw of `jax.random`", site.node)
    results = sites.start.stage.results + sites.transition.stage.results
    for node in model.graph.ancestry(results) if shifted else ():
        if node.op == "stop_gradient" and node.args[0] in sites.motion.noisy:
            if node.args[0] in sites.motion.moving:
                raise refusals.unsupported(name, "`stop_gradient`", node)
    return _LikelihoodRatio(sites)


class _Plan:
    """A stage's scored draws, and each pivot with all the comparisons that it moves."""

    def __init__(self, sites: Sites, stage: StageSites) -> None:
        self.scored = tuple(find_sealed(sites.model, stage.stage, sites.motion))
        self.thresholds = {site.node: site for site in stage.thresholds}
        self.pivots: dict[Node, Pivot] = {}
        for site in stage.thresholds:
            for draw in {pivot.draw for pivot in site.pivots} - set(self.pivots):
                plan = plan_pivot(
                    sites.model.graph, site.comparison, draw, stage.stage.results
                )
                if isinstance(plan, Node):
                    raise refusals.no_cell(site.node, plan)
                self.pivots[draw] = plan
        self.pivots = dict(sorted(self.pivots.items(), key=lambda pair: pair[0]))


class _LikelihoodRatio(Weighted):
    def __init__(self, sites: Sites) -> None:
        super().__init__(sites.model, sites.motion.moving)
        self._probe = Probe(sites)
        self._race = find_race(sites.model, sites.motion)
        self.ragged = self._race is not None
        self._plans = {
            True: _Plan(sites, sites.start),
            False: _Plan(sites, sites.transition),
        }

    def observe(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[Outcome, Weighing, Memory]:
        plan = self._plans[lane.first]
        moves, memory, code = self._probe.watch(lane, memory)
        weight, codes, doubts, edits = jnp.zeros(()), [code], [], {}
        for draw, pivot in plan.pivots.items():
            shift, node = find_shift(pivot, plan.thresholds, lane), _named(pivot)
            edits[draw] = functools.partial(jnp.add, tangent_only(shift.change))
            weight += shift.score.sum()
            doubts.append(shift.tied.any())
            codes += [
                lane.faults.flag(refusals.several_roots(node), shift.missing.any()),
                lane.faults.flag(refusals.too_coarse(node), shift.coarse.any()),
            ]
        # The shifts are zeros, so no jump need be computed again.
        jumps = {n: x for n, x in lane.values.items() if n.jump and not n.real}
        rates = [self._race.rates] if self._race and not lane.first else []
        values = evaluate(
            [*lane.stage.nodes, *rates], lane.values, jumps, edits, careful
        )
        for site in plan.scored:
            score: Array = tangent_only(values[site.term.level]).sum()  # pyright: ignore
            weight += jnp.where(holds(site.conditions, lane.fixed), score, 0)
            codes.append(edge_fault(site, lane, moves(site.array)))
        if self._race and rates:
            weight += race_score(self._race, lane, values)
            codes.append(zero_rate_fault(self._race, lane, moves(self._race.rates)))
        outcome = read_outcome(lane.stage, values, lane.faults).with_faults(*codes)
        return outcome, Weighing(weight, lane.costs(), doubts), memory

    def doubted(self, first: bool) -> list[Problem]:
        return [
            refusals.tied(_named(pivot)) for pivot in self._plans[first].pivots.values()
        ]

    def treatments(self) -> dict[Node, str]:
        found = {self._race.node: "score"} if self._race else {}
        for plan in self._plans.values():
            found |= dict.fromkeys((site.node for site in plan.scored), "score")
            for site in plan.thresholds.values():
                found |= dict.fromkeys(
                    site.comparison.members, f"GLR, {site.summary()}"
                )
        return found


def _named(pivot: Pivot) -> Node:
    return pivot.equation.comparison.members[0]
