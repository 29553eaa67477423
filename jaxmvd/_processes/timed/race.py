"""The site of a jump process: one more event, and the coupling of the pair."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._analysis import refusals
from ..._analysis.dependence import Dependence
from ..._core.faults import Code, least
from ..._core.hints import store, tangent_only
from ..._distributions import counts
from ..._distributions.laws import Counts, Flags, Reals, even_chances
from ..._estimators.base import Batch, Events, Lane, Outcome
from ..._estimators.flows.crossings import take
from ..._estimators.phantoms.couplings import turned, turns
from ..._estimators.phantoms.slots import Side, Slots
from ..._estimators.process_site import ProcessSite
from ..._graph.evaluate import Values, evaluate
from ..._graph.nodes import Node
from ..._graph.program import Program
from ..._tracing.signals import tagged
from .gillespie import race
from .martingales import with_martingales


@dataclasses.dataclass(frozen=True)
class Firing:
    """After `wait`, which lies within the path's sojourn, `event` fires or nothing does.

    Probability flows to the event at the derivative of its rate, a unit of time.
    """

    site: "Race"
    wait: Reals
    event: Counts
    mass: Reals
    factor: Reals
    edge = False

    def side(self, plus: bool) -> Values:
        return {self.site.wait: self.wait, self.site.event: self.event if plus else -1}

    def direction(self, lane: Lane, chosen: Flags) -> Float[Array, ""]:
        rate = counts.entry(lane.values[self.site.rates], self.event)
        return take(chosen, tangent_only(rate) * self.factor)


@dataclasses.dataclass(frozen=True)
class Race(ProcessSite):
    """The events of a jump process whose rates move. Each field is a tag of `Gillespie`.

    Attributes:
        wait, event: What the noise gives. An event of -1 is none.
        sojourn: The wait, cut off at the end of the horizon.
    """

    rates: Node
    exponential: Node
    uniform: Node
    wait: Node
    event: Node
    sojourn: Node

    @classmethod
    def find(cls, program: Program, dependence: Dependence) -> "Race | None":
        tags = tagged(program)
        if tags.get("rates") not in dependence.moving:
            return None
        # With one event there is nothing to choose, and any noise serves.
        tags.setdefault("uniform", tags["exponential"])
        return cls(*(tags[field.name] for field in dataclasses.fields(cls)))

    @property
    def node(self) -> Node:
        return self.rates

    def flows(
        self, lane: Lane, moves: Flags, memory: PyTree
    ) -> tuple[list[Events], PyTree, Code]:
        return [] if lane.first else [self.events(lane, moves)], None, least([])

    def events(self, lane: Lane, moves: Flags) -> Firing:
        return self._firing(lane, lane.fixed[self.rates], moves, None)

    def _firing(
        self, lane: Lane, rates: Reals, moves: Flags, wait: Reals | None
    ) -> Firing:
        """Each event whose rate moves is as likely as another to be tried."""
        chances = even_chances(rates, moves)
        sojourn = lane.fixed[self.sojourn]
        event = store(counts.pick(lane.uniforms.take(), chances))
        chance = counts.entry(chances, event)
        when: Reals = sojourn * lane.uniforms.take() if wait is None else wait
        mass = sojourn * counts.total(chances)
        return Firing(self, when, event, mass, 1 / jnp.where(chance > 0, chance, 1))

    def _proposed(self) -> Node:
        """The rates at which events are tried."""
        return self.rates

    def _accepted(self, known: Values, proposed: Reals, wait: Reals) -> Reals:
        """The rates after `wait`, on the side of a pair whose inputs are `known`."""
        return proposed

    def couple(
        self, slots: Slots, batch: Batch, uniform: Float[Array, " lanes"]
    ) -> list[Outcome]:
        """The split coupling of a jump process, in which a pair has a clock of its own.

        Each event comes at the greater of its two rates, and a side takes it with the
        chance that gives that side its own rate.
        """
        needed = self._proposed(), self.exponential, self.uniform

        def draw(
            known: Callable[..., Values],
            sides: tuple[Side, ...],
            level: Array,
            turn: Array,
        ) -> Any:
            values = [evaluate(needed, known(side.state)) for side in sides]
            rates = [
                jnp.where(side.alive, own[needed[0]], 0)  # pyright: ignore
                for side, own in zip(sides, values, strict=True)
            ]
            top = jnp.maximum(*rates)
            wait, event = race(
                top, values[0][self.exponential], turned(values[0][self.uniform], turn)
            )
            level = turned(level, turn) * counts.entry(top, event)
            pairs = zip(sides, rates, strict=True)
            rates = [self._accepted(known(side.state), x, wait) for side, x in pairs]
            return wait, [
                jnp.where(level < counts.entry(x, event), event, -1) for x in rates
            ]

        def take(
            known: Callable[..., Values], state: Any, wait: Array, event: Array
        ) -> Any:
            return batch.outcome_of(known(state), {self.wait: wait, self.event: event})

        drawn = jax.vmap(lambda x, turn: batch.across(draw, x, uniform, turn))
        wait, events = store(drawn(slots.sides, turns(slots)))
        each = jax.vmap(lambda *arrays: batch.across(take, *arrays))
        return [
            each(side.state, wait, event)
            for side, event in zip(slots.sides, events, strict=True)
        ]

    def score(self, lane: Lane, values: Values) -> Float[Array, ""]:
        """Of the wait and its event, or of a wait that is cut off."""
        rates, sojourn = values[self.rates], lane.fixed[self.sojourn]
        fired = lane.fixed[self.wait] == sojourn
        rate = jnp.where(fired, counts.entry(rates, lane.fixed[self.event]), 1)
        return tangent_only(jnp.log(rate) - counts.total(rates) * sojourn)

    def edge_fault(self, lane: Lane, moves: Flags) -> Code:
        bad = (
            counts.total((moves & (lane.fixed[self.rates] == 0)).ravel().astype(int))
            > 0
        )
        return lane.faults.flag(
            refusals.zero_rate(self.node), bad & (lane.fixed[self.sojourn] > 0)
        )

    def with_controls(
        self, program: Program, differentiated: Sequence[Node]
    ) -> Program | None:
        return with_martingales(program, differentiated)
