"""The score of each stage of a path."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._analysis.held_samples import find_held
from ..._analysis.sites import Sites
from ..._core.hints import tangent_only
from ..._graph.nodes import Node
from ..._graph.program import Program
from ..base import GROUP, Estimator, Lane, Outcome
from ..flows.crossings import holds
from ..flows.draws import edge_fault
from ..flows.sensitivity import Memory, Sensitivity
from ..process_site import process_site
from . import counts

# The most paths in one fit, and the most numbers in a cost.
_LARGEST_GROUP, _MOST_COSTS = 512, 16
# An outcome is left to phantoms if all the paths would see it less often than this.
_FEWEST_SEEN = 10


def can_fit(program: Program, paths: int) -> bool:
    ends = program.limit > 0 and program.tolerance is None and not program.per_step
    costs = sum(cost.size for cost in program.transition.costs)
    return ends and paths >= GROUP and 0 < costs <= _MOST_COSTS


class Report(NamedTuple):
    """`score` is zero, whose derivative is the score. `rare` leaves some out of it."""

    score: Float[Array, "..."]
    rare: Bool[Array, "..."]
    surprises: Float[Array, "surprises ..."] | None = None


class Scoring(Estimator):
    """For sites that are all draws. `reason` says why it was chosen."""

    copies, reusable = 2, False
    treatment: ClassVar[str]

    def __init__(
        self, sites: Sites, differentiated: Sequence[Node], paths: int, reason: str
    ) -> None:
        super().__init__(program := sites.program, sites.dependence.moving)
        self._reason = reason
        self._stages = {True: sites.start, False: sites.transition}
        self._held = {
            first: tuple(find_held(program, one.stage, sites.dependence))
            for first, one in self._stages.items()
        }
        self._site = process_site(sites)
        self._sensitivity = Sensitivity(sites, None)
        groups = -(-paths // _LARGEST_GROUP)
        self.group = -(-paths // (groups * GROUP)) * GROUP
        self._least = min(_FEWEST_SEEN / paths, 0.05)
        if any(not site.node.params["law"].from_logits for site in sites.all):
            self.remainder = counts.RarePhantoms(program, differentiated, self._least)

    def observe(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[Outcome, Report, Memory]:
        moves, _, memory, code = self._sensitivity.watch(lane, memory)
        score, rare, codes = jnp.zeros(()), jnp.asarray(False), [code]
        for site in self._held[lane.first]:
            level = jnp.sum(lane.values[site.derivative.level])  # pyright: ignore
            level = tangent_only(level).astype(float)
            score += jnp.where(holds(site.conditions, lane.fixed), level, 0)
            codes.append(edge_fault(site, lane, moves(site.array)))
        for flip in self._stages[lane.first].flips:
            more, seen = counts.score(
                flip, lane, moves(flip.draw.args[-1]), self._least
            )
            score, rare = score + more, rare | seen
        if self._site and not lane.first:
            score += self._site.score(lane, lane.values)
            codes.append(self._site.edge_fault(lane, jnp.asarray(False)))
        return lane.outcome().with_faults(*codes), Report(score, rare), memory

    def treatments(self) -> dict[Node, str]:
        sites = [x for first in (True, False) for x in self._held[first]]
        sites += [x for stage in self._stages.values() for x in stage.flips]
        sites += [self._site] if self._site else []
        text = f"{self.treatment}, since {self._reason}"
        return dict.fromkeys((site.node for site in sites), text)
