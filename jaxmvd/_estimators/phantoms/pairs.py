"""Measure-valued derivatives: pairs of phantoms at discrete draws and thresholds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._analysis.sites import Flip, Threshold
from ..._core.faults import CLEAR, Code, least
from ..._graph.evaluate import Values, parameters_of
from ..._graph.nodes import Node
from ..base import Batch, Estimator, Lane, Outcome
from . import slots
from .births import Birth
from .couplings import run_alike, state_coins
from .events import EventFinder
from .scored import with_score

# From this many steps on, pairs that never meet would crowd out the rest.
_LONG = 256
SLOTS = 8


def phantoms(finder: EventFinder, count: int | None) -> Estimator:
    """With `count` slots, or as many as the model seems to need."""
    if not finder.all:
        return Estimator(finder.sites.program, finder.sites.dependence.moving)
    return with_score(Phantoms(finder, count), finder)


def _has_edges(site: object) -> bool:
    """Whether some of a draw's alternatives may be impossible while others are not."""
    if not isinstance(site, Flip) or site.draw.params["law"].from_logits:
        return False
    parameter = site.draw.args[-1]
    return parameter.varies or parameter.size > 1


class _Report(NamedTuple):
    """`brief` pairs differ in this step's cost alone, and need no slot."""

    brief: list[Birth]
    lasting: list[Birth]
    uniforms: list[Array]
    acceptance: Array | None
    chances: Values


class Phantoms(Estimator):
    def __init__(self, finder: EventFinder, count: int | None) -> None:
        super().__init__(finder.sites.program, finder.sites.dependence.moving)
        self.finder = finder
        lasting = [site for site in finder.all if site.lasting]
        self.lasting = bool(lasting)
        self._sides = 1 if all(isinstance(site, Flip) for site in lasting) else 2
        self._coins = state_coins(self.program) if self._sides == 1 else []
        self._pooled = self._sides == 1 and not self._coins
        self._count = count = count or self._slots_needed(lasting)
        self._process_site = finder.process_site
        long = self.program.tolerance is not None or self.program.limit >= _LONG
        floats = any(leaf.real for leaf in self.program.state)
        self._priorities = {
            "near": self.program.tolerance is not None
            and floats
            and self._process_site is None,
            "old": long and any(map(_has_edges, lasting)),
        }
        self.reusable = not finder.at_start
        self.copies = 2 + self.lasting * self._sides * count

    def _slots_needed(self, lasting: Sequence[Any]) -> int:
        program = self.program
        if program.limit <= SLOTS:
            return SLOTS
        # Of a pair born at a stop only one goes on, and the path has few such births.
        stages = self.finder.sites.start.stage, self.finder.sites.transition.stage
        carried = set(program.graph.ancestry(x for one in stages for x in one.state))
        if all(isinstance(x, Threshold) and x.node not in carried for x in lasting):
            return SLOTS // 4
        # Where a birth costs more than all the slots, more of them are kept.
        if any(isinstance(x, Threshold) and x.often and x.costly for x in lasting):
            return 2 * SLOTS
        # Phantoms on a line of integers are in a few places at most.
        line = [leaf.size + leaf.real for leaf in program.state] == [1]
        return SLOTS // 2 if self._pooled and line else SLOTS

    def observe(self, lane: Lane, memory: Any) -> tuple[Outcome, _Report, Any]:
        events, memory, code = self.finder.find(lane, memory)

        def births(lasting: bool, most: int) -> list[Birth]:
            group = [one for one in events if one.site.lasting == lasting]
            return self.finder.births(lane, group, most)

        # A short horizon leaves slots to spare, which more births a step can fill.
        steps = 1 if lane.first else max(self.program.limit, 1)
        lasting = births(True, max(self._count // steps, 1))
        uniforms = [lane.uniforms.take() for _ in lasting]
        coins = [] if lane.first else self._coins
        chances = {coin: parameters_of(coin, lane.fixed)[0] for coin in coins}
        acceptance = self._process_site and lane.uniforms.take()
        report = _Report(
            births(False, self._count), lasting, uniforms, acceptance, chances
        )
        return lane.outcome().with_faults(code), report, memory

    def settle(
        self, batch: Batch, report: _Report, carried: slots.Slots | None
    ) -> tuple[list[Array], slots.Slots | None, Code]:
        terms, codes = [jnp.zeros_like(cost) for cost in batch.outcome.costs], []
        if carried is not None:
            if self._process_site is None or report.acceptance is None:
                outcomes = run_alike(carried, batch, report.chances)
            else:
                outcomes = self._process_site.couple(carried, batch, report.acceptance)
            carried = slots.advance(carried, batch, outcomes)
            if self.program.per_step:
                terms = [term.sum(0) for term in carried.terms]
                carried = carried._replace(terms=[*map(jnp.zeros_like, carried.terms)])
        elif self.lasting:
            stops = self.program.transition.done is not None
            carried = slots.empty(
                batch.outcome, self._count, self._sides, stops, **self._priorities
            )

        for number, birth in enumerate(report.lasting + report.brief):
            if batch.alive is not None:
                birth = birth._replace(mass=jnp.where(batch.alive, birth.mass, 0))
            pairs = zip(terms, birth.plus.costs, birth.minus.costs, strict=True)
            terms = [
                term + slots.weighted(birth.mass, birth.direction, plus - minus)
                for term, plus, minus in pairs
            ]
            fault = jnp.minimum(birth.plus.fault, birth.minus.fault)
            codes.append(jnp.where(birth.mass > 0, fault, CLEAR))
            if carried is not None and number < len(report.lasting):
                carried = slots.admit(
                    carried, birth, report.uniforms[number], pooled=self._pooled
                )
        return terms, carried, least(codes)

    def treatments(self) -> dict[Node, str]:
        return self.finder.treatments("phantoms")

    def differentiable(self, carried: slots.Slots | None) -> PyTree:
        return carried is not None and slots.DIFFERENTIABLE

    def finish(
        self, carried: slots.Slots | None, counted: Bool[Array, " lanes"]
    ) -> tuple[Sequence[Array] | None, Code]:
        if carried is None:
            return super().finish(carried, counted)
        terms = [term.sum(0) for term in carried.terms]
        return None if self.program.per_step else terms, carried.fault.min()

    def unfinished(self, carried: slots.Slots | None) -> Bool[Array, " lanes"] | bool:
        return False if carried is None else (carried.mass > 0).any(0)
