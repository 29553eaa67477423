"""All the events of a stage, for the methods that replay them."""

from collections.abc import Callable, Sequence

from .._errors import BiasError
from .._faults import Code, least
from .._tracing.flatten import Sample
from .._tracing.graph import Node
from .._tracing.model import Model
from .._tracing.races import Race, find_race
from .._tracing.sealing import (
    Sealed,
    find_sealed,
    has_triples,
    is_count,
    is_swappable,
    seal,
)
from .._tracing.sites import Flip, Threshold, find_sites
from .base import Lane
from .births import Birth, give_births
from .crossings import find_crossings
from .firings import find_firing
from .flips import edge_fault, find_flipping, find_swapping
from .probe import Memory, Probe
from .replay import Events

# With more draws than this, one that needs sealing has them all sealed.
_MOST_TRIED = 12


def is_users_count(sample: Sample) -> bool:
    return is_count(sample) and has_triples(sample)


class EventFinder:
    """Raises `BiasError` if, with the `chosen` samples sealed, some jump has no site."""

    def __init__(
        self,
        model: Model,
        differentiated: Sequence[Node],
        chosen: Callable[[Sample], bool],
    ) -> None:
        model = seal(model, differentiated, chosen, scored=False)
        self.sites = sites = find_sites(model, differentiated)
        self._stages = {True: sites.start, False: sites.transition}
        self._sealed = {
            first: tuple(find_sealed(sites.model, one.stage, sites.motion))
            for first, one in self._stages.items()
        }
        self._probe = Probe(sites)
        self.at_start = sites.start.all + self._sealed[True]
        self.race = find_race(sites.model, sites.motion)
        self.all: tuple[Flip | Threshold | Sealed | Race, ...] = (
            *(sites.all + self._sealed[True] + self._sealed[False]),
            *([self.race] if self.race else []),
        )

    def find(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[list[Events], Memory, Code]:
        sites = self._stages[lane.first]
        moves, memory, code = self._probe.watch(lane, memory)
        events: list[Events] = [
            find_flipping(site, lane, moves(site.draw.args[-1])) for site in sites.flips
        ]
        if self.race and not lane.first:
            events.append(find_firing(self.race, lane, moves(self.race.rates)))
        codes = [code]
        for site in self._sealed[lane.first]:
            events.append(find_swapping(site, lane))
            codes.append(edge_fault(site, lane, moves(site.array)))
        for site in sites.thresholds:
            crossings, code = find_crossings(site, lane)
            events += crossings
            codes.append(code)
        return events, memory, least(codes)

    def births(self, lane: Lane, events: Sequence[Events], most: int) -> list[Birth]:
        graph = self.sites.model.graph
        return give_births(graph, self._stages[lane.first], lane, events, most)

    def treatments(self, name: str) -> dict[Node, str]:
        found = {}
        for site in self.all:
            text = name if site.lasting else f"{name} for this step's cost"
            if isinstance(site, Threshold):
                text += f", {site.summary()}"
                found |= dict.fromkeys(site.comparison.members, text)
            elif isinstance(site, Sealed):
                text += (
                    ", by its weak derivative" if site.by_triple else ", by its score"
                )
            found[site.node] = text
        return found


def least_sealed(model: Model, differentiated: Sequence[Node]) -> EventFinder:
    """Draws stay pathwise, which has less variance, unless a jump would then be missed."""

    def attempt(lines: set[str]) -> EventFinder:
        def chosen(sample: Sample) -> bool:
            return is_users_count(sample) or (
                is_swappable(sample) and sample.source in lines
            )

        return EventFinder(model, differentiated, chosen)

    try:
        return attempt(set())
    except BiasError as refusal:
        samples = model.start.samples + model.transition.samples
        lines = {sample.source for sample in samples if is_swappable(sample)}
        try:
            best = attempt(lines)
        except BiasError:
            raise refusal from None
    for line in sorted(lines) if 1 < len(lines) <= _MOST_TRIED else ():
        try:
            best, lines = attempt(lines - {line}), lines - {line}
        except BiasError:
            continue
    return best
