"""Infinitesimal perturbation analysis: plain autodiff, where that is unbiased.

In continuous time the times of events move, and `_tracing/timelines.py` writes what
`SPA` and `Dynkin` add as a part of the cost.
"""

from collections.abc import Sequence
from typing import ClassVar

from .._tracing import refusals
from .._tracing.graph import Node
from .._tracing.model import Model
from .._tracing.moves import Timing
from .._tracing.races import Race, tagged
from .._tracing.sites import Sites, Threshold
from .base import Estimator, Lane, Method, Outcome
from .events import EventFinder, is_users_count
from .firings import zero_rate_fault
from .probe import Memory, Probe


class _Perturbation(Method):
    def _prepare(self, model: Model, differentiated: Sequence[Node]) -> Estimator:
        name = type(self).__name__
        finder = EventFinder(model, differentiated, is_users_count)
        for site in finder.all:
            if site is not finder.race:
                what = "comparison" if isinstance(site, Threshold) else "discrete draw"
                raise refusals.unsupported(name, what, site.node)
        model, moving = finder.sites.model, finder.sites.motion.moving
        if finder.race:
            return _MovingRates(finder.sites, finder.race, name)
        timed = tagged(model).get("moved") in moving
        return Estimator(model if timed else model.trusting(), moving)


class Pathwise(_Perturbation):
    """The derivative of each path. It refuses a model on which that would be biased.

    In continuous time it serves a cumulative cost, if the order of events is no matter.
    """

    _timing: ClassVar[Timing] = Timing.PATHWISE


class SPA(_Perturbation):
    """Smoothed perturbation analysis of a terminal cost in continuous time.

    Events cross the end of a `Time`, or swap with the last of some `Steps`, at their
    hazard rates. It refuses a process in which the order of events matters.
    """

    _timing: ClassVar[Timing] = Timing.SPA


class Dynkin(_Perturbation):
    """Dynkin's formula makes a terminal cost cumulative, and then `Pathwise` serves.

    It refuses a process in which the order of events matters.
    """

    _timing: ClassVar[Timing] = Timing.DYNKIN


class _MovingRates(Estimator):
    """Only watches for a rate that moves away from 0."""

    def __init__(self, sites: Sites, race: Race, name: str) -> None:
        super().__init__(sites.model, sites.motion.moving)
        self._probe, self._race, self._name = Probe(sites), race, name

    def observe(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[Outcome, None, Memory]:
        moves, memory, code = self._probe.watch(lane, memory)
        if not lane.first:
            code = zero_rate_fault(self._race, lane, moves(self._race.rates))
        return lane.outcome().with_faults(code), None, memory

    def treatments(self) -> dict[Node, str]:
        return {self._race.node: f"the times of events move, by `{self._name}`"}
