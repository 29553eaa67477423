"""All the events of a stage, for the methods that replay them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._analysis.by_hand import may_be_flat, with_laws_by_hand
from ..._analysis.dependence import find_dependence
from ..._analysis.factors import vanishing_scales
from ..._analysis.held_samples import (
    HeldSample,
    find_held,
    has_triples,
    hold_samples,
    is_count,
    is_swappable,
)
from ..._analysis.sites import Flip, Threshold, find_sites
from ..._core.errors import BiasError
from ..._core.faults import Code, least
from ..._core.hints import if_any_lane
from ..._graph.nodes import Node
from ..._graph.program import Program, Sample
from ..._tracing.sources import quote
from ..base import Events, Lane
from ..flows.crossings import find_crossings
from ..flows.draws import edge_fault, find_flipping, find_swapping
from ..flows.remembering import Remembering
from ..flows.sensitivity import Sensitivity
from ..process_site import ProcessSite, process_site
from .births import Birth, give_births

# With more draws than this, one that must be held has them all held.
_MOST_TRIED = 12
# The risk of a held draw whose scale is made to be 0, beside 1 for a threshold.
_CERTAIN = 1000


def is_users_count(sample: Sample) -> bool:
    return is_count(sample) and has_triples(sample)


class EventFinder:
    """Raises `BiasError` if, with the `chosen` samples held, some jump has no site.

    Attributes:
        score_is_added: Whether the estimator adds the score of a site that needs it.
    """

    score_is_added: bool = False

    def __init__(
        self,
        program: Program,
        differentiated: Sequence[Node],
        chosen: Callable[[Sample], bool],
    ) -> None:
        program = hold_samples(program, differentiated, chosen, scored=False)
        self.sites = sites = find_sites(program, differentiated, remember=True)
        self._stages = {True: sites.start, False: sites.transition}
        self._held = {
            first: tuple(find_held(sites.program, one.stage, sites.dependence))
            for first, one in self._stages.items()
        }
        self.at_start = sites.start.all + self._held[True]
        self.process_site = process_site(sites)
        self._sensitivity = Sensitivity(
            sites, self.process_site and self.process_site.node
        )
        self._remembering = sites.remembered and Remembering(sites, sites.remembered)
        self.all: tuple[Flip | Threshold | HeldSample | ProcessSite, ...] = (
            *(sites.all + self._held[True] + self._held[False]),
            *([self.process_site] if self.process_site else []),
        )

    def find(self, lane: Lane, memory: Any) -> tuple[list[Events], Any, Code]:
        """The memory is a `Sensitivity`'s, paired with a process site's or a pivot's."""
        sites, own = self._stages[lane.first], self.process_site
        if own and own.scored and not self.score_is_added:
            raise BiasError(
                f"This method would miss the laws of the clocks of this system"
                f"{quote(own.node.source)}Use `mvd.Auto()`."
            )
        paired = own or self._remembering
        memory, kept = memory if paired and memory else (memory, None)
        if self._remembering and kept:
            self._remembering.recall(lane, kept)
        moves, trial, memory, code = self._sensitivity.watch(lane, memory)
        events: list[Events] = [
            find_flipping(site, lane, moves(site.draw.args[-1])) for site in sites.flips
        ]
        codes = [code]
        if self._remembering:
            kept, code = self._remembering.advance(lane, kept, trial)
            codes.append(code)
        if own:
            flows, kept, code = own.flows(lane, moves(own.node), kept)
            events += flows
            codes.append(code)
        for site in self._held[lane.first]:
            events.append(find_swapping(site, lane))
            codes.append(edge_fault(site, lane, moves(site.array)))
        for site in sites.thresholds:
            crossings, code = find_crossings(site, lane, trial)
            events += crossings
            codes.append(code)
        return events, (memory, kept) if paired else memory, least(codes)

    def births(self, lane: Lane, events: Sequence[Events], most: int) -> list[Birth]:
        graph = self.sites.program.graph
        give = functools.partial(
            give_births, graph, self._stages[lane.first], lane, events, most
        )
        sites = [one.site for one in events]
        if sites and all(isinstance(x, Threshold) and x.occasional for x in sites):
            return if_any_lane(
                jnp.stack([(x.mass > 0).any() for x in events]).any(), give
            )
        return give()

    def treatments(self, name: str) -> dict[Node, str]:
        found = {}
        for site in self.all:
            text = name if site.lasting else f"{name} for this step's cost"
            if isinstance(site, Threshold):
                text += f", {site.summary()}"
                found |= dict.fromkeys(site.comparison.members, text)
            elif isinstance(site, HeldSample):
                text += (
                    ", by its weak derivative" if site.by_triple else ", by its score"
                )
            found[site.node] = text
        if plan := self.sites.remembered:
            originals = plan.originals(self.sites.program, list(found))
            return {originals[node]: text for node, text in found.items()}
        return found


def fewest_held(program: Program, differentiated: Sequence[Node]) -> EventFinder:
    """Draws stay pathwise, which has less variance, unless holding them is safer.

    It is where a jump would be refused, now or perhaps when the program runs.
    """
    samples = program.start.samples + program.transition.samples
    crowded = {sample.source for sample in samples if sample.form.crowded}

    def attempt(program: Program, lines: set[str]) -> _Attempt:
        def chosen(sample: Sample) -> bool:
            return is_users_count(sample) or (
                is_swappable(sample) and sample.source in lines
            )

        try:
            finder = EventFinder(program, differentiated, chosen)
        except BiasError as refusal:
            return _Attempt(math.inf, refusal, program, lines)
        risks = sum(
            _is_risky(x, crowded) for x in finder.all if isinstance(x, Threshold)
        )
        for one in finder.sites.start, finder.sites.transition:
            risks += len(vanishing_scales(one.stage, finder.sites.dependence))
            risks += _CERTAIN * any(
                may_be_flat(finder.sites.program, x) for x in one.stage.samples
            )
        return _Attempt(risks, finder, program, lines)

    def all_held(program: Program) -> _Attempt:
        samples = program.start.samples + program.transition.samples
        return attempt(program, {x.source for x in samples if is_swappable(x)})

    best = attempt(program, set())
    if best.risks:
        best = min(best, all_held(program), key=lambda x: x.risks)
    if best.risks:
        by_hand = with_laws_by_hand(program, find_dependence(program, differentiated))
        best = min(best, all_held(by_hand), key=lambda x: x.risks)
    for line in sorted(best.lines) if 1 < len(best.lines) <= _MOST_TRIED else ():
        best = min(
            attempt(best.program, best.lines - {line}), best, key=lambda x: x.risks
        )
    if isinstance(best.result, BiasError):
        raise best.result from None
    return best.result


class _Attempt(NamedTuple):
    """The finder with the samples on some `lines` held, and how many may be refused."""

    risks: float
    result: EventFinder | BiasError
    program: Program
    lines: set[str]


def _is_risky(site: Threshold, crowded: set[str]) -> bool:
    piles_up = all(pivot.draw.source in crowded for pivot in site.pivots)
    return (site.persists and not site.repeats) or (site.may_crowd and piles_up)
