"""Infinitesimal perturbation analysis: plain autodiff, where that is unbiased."""

from collections.abc import Sequence
from typing import ClassVar

from .._analysis import refusals
from .._analysis.dependence import find_dependence
from .._analysis.sites import Sites, Threshold
from .._estimators.base import Estimator, Lane, Outcome
from .._estimators.flows.sensitivity import Memory, Sensitivity
from .._estimators.phantoms.events import EventFinder, is_users_count
from .._estimators.process_site import ProcessSite
from .._graph.nodes import Node
from .._graph.program import Program
from .._processes.timed.dynamics import Timing
from .._tracing.signals import tagged
from .base import Method


class MovingTimes(Timing):
    """The times of events move, and their order stays."""

    moves = True


class Perturbation(Method):
    """The methods that refuse every site but that of the process itself."""

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        name = type(self).__name__
        if (
            tagged(program).get("moved")
            not in find_dependence(program, differentiated).moving
        ):
            program = program.trusting()
        finder = EventFinder(program, differentiated, is_users_count)
        for site in finder.all:
            if site is not finder.process_site:
                what = "comparison" if isinstance(site, Threshold) else "discrete draw"
                raise refusals.unsupported(name, what, site.node)
        program, moving = finder.sites.program, finder.sites.dependence.moving
        if finder.process_site:
            return _MovingRates(finder.sites, finder.process_site, name)
        return Estimator(program, moving)


class Pathwise(Perturbation):
    """The derivative of each path. It refuses a model on which that would be biased.

    Use it to assert that a model needs no more than plain autodiff.

    In continuous time it serves a cumulative cost, if the order of events is no matter.

    Examples:
        >>> def births(rate):
        ...     process = mvd.JumpProcess(lambda n: rate, lambda n, _: n + 1, 0, abs)
        ...     key, method = jax.random.key(0), mvd.Pathwise()
        ...     return mvd.expect(process, mvd.Time(2.0), key, method=method)
        >>> round(float(jax.grad(births)(3.0)))
        2
    """

    _timing: ClassVar[Timing] = MovingTimes()


class _MovingRates(Estimator):
    """Only watches for a rate that moves away from 0."""

    def __init__(self, sites: Sites, site: ProcessSite, name: str) -> None:
        super().__init__(sites.program, sites.dependence.moving)
        self._sensitivity, self._process_site, self._name = (
            Sensitivity(sites, site.node),
            site,
            name,
        )

    def observe(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[Outcome, None, Memory]:
        moves, _, memory, code = self._sensitivity.watch(lane, memory)
        if not lane.first:
            code = self._process_site.edge_fault(lane, moves(self._process_site.node))
        return lane.outcome().with_faults(code), None, memory

    def treatments(self) -> dict[Node, str]:
        return {self._process_site.node: f"the times of events move, by `{self._name}`"}
