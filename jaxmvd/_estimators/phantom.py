"""Measure-valued derivatives: pairs of phantoms at discrete draws and thresholds."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._errors import whole_number
from .._faults import CLEAR, Code, least
from .._tracing.graph import Node
from .._tracing.model import Model
from .._tracing.sites import Sites, Threshold, find_sites
from . import slots
from .base import Batch, Estimator, Lane, Method
from .births import Birth, give_births
from .crossings import find_crossings
from .flips import find_flipping
from .probe import Memory, Probe
from .replay import Events


class Phantom(Method):
    """Phantom pairs at discrete draws and thresholds, and pathwise elsewhere.

    Attributes:
        slots: How many pairs a path carries at a time. The gradient is unbiased for
            any number. More cost more, and lower the variance where pairs are slow to
            meet.
    """

    slots: int = eqx.field(static=True)

    def __init__(self, slots: int = 6) -> None:
        self.slots = whole_number(slots, "slots", least=1, most=128)

    def _prepare(self, model: Model, differentiated: Sequence[Node]) -> Estimator:
        sites = find_sites(model, differentiated)
        if not sites.all:
            return Estimator(sites.model, sites.motion.moving)
        return _Phantoms(sites, differentiated, self.slots)


class _Report(NamedTuple):
    """`brief` pairs differ in this step's cost alone, and need no slot."""

    brief: list[Birth]
    lasting: list[Birth]
    uniforms: list[Array]


class _Phantoms(Estimator):
    def __init__(
        self, sites: Sites, differentiated: Sequence[Node], count: int
    ) -> None:
        super().__init__(sites.model, sites.motion.moving)
        self._sites, self._count = sites, count
        self._probe = Probe(sites, differentiated)
        self._lasting = any(site.lasting for site in sites.all)
        thresholds = sites.start.thresholds + sites.transition.thresholds
        self._sides = 1 + any(site.lasting for site in thresholds)
        self.copies = 2 + self._lasting * self._sides * count

    def observe(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[_Report, Memory, Code]:
        sites = self._sites.start if lane.first else self._sites.transition
        moves, memory, code = self._probe.watch(lane, memory)
        events: list[Events] = [find_flipping(s, lane, moves(s)) for s in sites.flips]
        codes = [code]
        for site in sites.thresholds:
            crossings, code = find_crossings(site, lane)
            events += crossings
            codes.append(code)

        def births(lasting: bool, most: int) -> list[Birth]:
            group = [one for one in events if one.site.lasting == lasting]
            return give_births(self.model.graph, sites, lane, group, most)

        # A short horizon leaves slots to spare, which more births a step can fill.
        steps = 1 if lane.first else max(self.model.limit, 1)
        lasting = births(True, max(self._count // steps, 1))
        uniforms = [lane.uniforms.take() for _ in lasting]
        return (
            _Report(births(False, self._count), lasting, uniforms),
            memory,
            least(codes),
        )

    def settle(
        self, batch: Batch, report: _Report, carried: slots.Slots | None
    ) -> tuple[list[Array], slots.Slots | None, Code]:
        terms, codes = [jnp.zeros_like(cost) for cost in batch.outcome.costs], []
        if carried is not None:
            carried = slots.advance(carried, batch)
        elif self._lasting:
            stops = self.model.transition.done is not None
            carried = slots.empty(batch.outcome, self._count, self._sides, stops)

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
                carried = slots.admit(carried, birth, report.uniforms[number])
        return terms, carried, least(codes)

    def treatments(self) -> dict[Node, str]:
        found = {}
        for site in self._sites.all:
            text = "phantoms" if site.lasting else "phantoms for this step's cost"
            if isinstance(site, Threshold):
                text += f", {site.summary()}"
                found |= dict.fromkeys(site.comparison.members, text)
            found[site.node] = text
        return found

    def differentiable(self, carried: slots.Slots | None) -> PyTree:
        return carried is not None and slots.DIFFERENTIABLE

    def finish(self, carried: slots.Slots | None) -> tuple[list[Array] | None, Code]:
        if carried is None:
            return super().finish(carried)
        return [term.sum(0) for term in carried.terms], carried.fault.min()

    def unfinished(self, carried: slots.Slots | None) -> Bool[Array, " lanes"] | bool:
        return False if carried is None else (carried.mass > 0).any(0)
