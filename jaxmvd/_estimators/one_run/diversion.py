"""One run, which is diverted to one side of an event at most once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.faults import CLEAR
from ..._graph.nodes import Node
from ..base import Lane, Outcome
from ..flows import sensitivity
from ..phantoms.events import EventFinder
from .weights import Weighing, Weighted

# Under `Until`, half the paths are diverted within about this many steps.
_HALF_LIFE = 8


class _Memory(NamedTuple):
    """`ratio` is one over the chance of not yet being diverted, or 0 after it."""

    sensitivity: sensitivity.Memory | None
    ratio: Float[Array, ""]


class Diversion(Weighted):
    def __init__(self, finder: EventFinder) -> None:
        super().__init__(finder.sites.program, finder.sites.dependence.moving)
        self._finder = finder

    def observe(
        self, lane: Lane, memory: _Memory | None
    ) -> tuple[Outcome, Weighing, _Memory]:
        watched, ratio = memory or _Memory(None, jnp.ones(()))
        events, watched, code = self._finder.find(lane, watched)
        outcome = lane.outcome().with_faults(jnp.where(ratio > 0, code, CLEAR))
        costs = lane.costs()
        weight = jnp.zeros(())
        for birth in self._finder.births(lane, events, 1):
            chance = jnp.minimum(birth.mass, 1) * self._chance(lane) * (ratio > 0)
            diverted, up = lane.uniforms.take() < chance, lane.uniforms.take() < 0.5
            side = _either(up, birth.plus, birth.minus)
            size = jnp.where(
                diverted, jnp.where(up, 2, -2) * ratio * birth.mass / chance, 0
            )
            weight = jnp.where(diverted, size * birth.direction, 0)
            outcome = _either(diverted, side, outcome)
            costs = _either(diverted, side.costs, costs)
            ratio = jnp.where(diverted, 0, ratio / (1 - chance))
        own = [
            jnp.where(ratio > 0, x * ratio.astype(x.dtype), 0) for x in outcome.costs
        ]
        report = Weighing(weight, costs, [])
        return outcome._replace(costs=tuple(own)), report, _Memory(watched, ratio)

    def _chance(self, lane: Lane) -> Float[Array, ""] | float:
        if lane.first:
            return 0.5 if self.program.limit == 0 else 0.25
        step = lane.fixed[self.program.step].astype(float)
        even = 1 / (2 * float(self.program.limit) - step)
        if self.program.transition.done is None:
            return even
        return jnp.maximum(even, 1 / (_HALF_LIFE + 1 + step))

    def treatments(self) -> dict[Node, str]:
        return self._finder.treatments("diverted paths")


def _either(flag: Bool[Array, ""], first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(flag, one, other), first, second)
