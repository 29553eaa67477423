"""A `JumpProcess` whose rates depend on the time: events are tried at their bounds."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._core.hints import tangent_only
from ..._distributions import counts
from ..._distributions.laws import Flags, Reals, StandardUniform
from ..._distributions.primitives import draw, require
from ..._estimators.base import Lane
from ..._graph.evaluate import Values, evaluate
from ..._graph.nodes import Node
from ..._graph.program import Program
from ..._tracing.signals import signal, tag
from ..._tracing.sources import line_of, quote
from .dynamics import Advance, Clock, Limit, PerEvent, Scalar, as_vector, for_each
from .gillespie import Gillespie, is_invalid
from .race import Firing, Race
from .timing import Timing

# What is folded into the step's key.
_LEVEL, _PLACE = 2**19, 2**19 + 1
# A rate that is written otherwise than its bound may round to this many eps above it.
_ROUNDINGS = 16


class Thinning(Gillespie):
    """The law does not depend on the bounds, so they have no derivative."""

    thins = True

    def __init__(self, process: Any, timing: Timing) -> None:
        if timing.moves:
            raise ValueError(
                "`method` cannot be `Pathwise`, `SPA` or `Dynkin` for a `JumpProcess` "
                "with a `bound`, whose times cannot move. Use `mvd.Auto()`."
            )
        super().__init__(process, timing)

    def rates(self, state: PyTree, time: Scalar | None = None) -> PerEvent:
        return as_vector(self.process.rates(state, time), "rates").astype(float)

    def enabled(self, state: PyTree) -> Bool[Array, " events"]:
        return self._bounds(state) > 0

    def _bounds(self, state: PyTree) -> PerEvent:
        size = len(jax.eval_shape(self.rates, state, jnp.zeros(())))
        return lax.stop_gradient(for_each(self.process.bound(state), "bound", size))

    def advance(
        self,
        state: PyTree,
        inner: PyTree,
        now: Clock,
        limit: Limit | None,
        key: PRNGKeyArray,
    ) -> Advance:
        bounds = self._bounds(state)
        require(
            bounds,
            is_invalid(bounds),
            message=f"`bound`{quote(line_of(self.process.bound))}returned a bound that "
            "is negative, infinite or NaN.",
        )
        signal(bounds, "bounds")
        wait, tried, ends = self._wait(bounds, now, limit, key)
        level, place = (
            draw(StandardUniform(), jax.random.fold_in(key, salt), (), wait.dtype)
            for salt in (_LEVEL, _PLACE)
        )
        # The rates when the event is tried, and at a random time before that.
        rates = [self.rates(state, now.time + x) for x in (wait, place * wait)]
        self._check(jnp.stack(rates), bounds)
        signal(jnp.stack(rates), "rates")
        signal(place, "place")
        final = lax.stop_gradient(rates[0])
        signal(final, "final")
        taken = level * counts.entry(bounds, tried) < counts.entry(final, tried)
        event = tag(jnp.where(taken, tried, -1), "event", kept=True)
        fired = ~ends & (event >= 0)
        following = self._after(state, event, fired, len(bounds), key)
        return Advance(following, None, wait, event, fired, ends, None, None)

    def _check(self, rates: Float[Array, "2 events"], bounds: PerEvent) -> None:
        self._check_rates(rates.ravel())
        room = 1 + _ROUNDINGS * jnp.finfo(bounds.dtype).eps
        require(
            rates,
            rates > room * bounds[None],
            message=f"`rates`{quote(self.source)}returned a rate above its `bound`. "
            "Raise `bound(state)` to the most that each rate can be, at any time, while "
            "the state lasts.",
        )


@dataclasses.dataclass(frozen=True)
class _LateFiring(Firing):
    def direction(self, lane: Lane, chosen: Flags) -> Float[Array, ""]:
        rate = counts.entry(lane.values[self.site.rates][1], self.event)
        return jnp.where(chosen, tangent_only(rate) * self.factor, 0)


@dataclasses.dataclass(frozen=True)
class ThinnedRace(Race):
    """`rates` has those at the end of the sojourn, and those at the share `place` of it.

    Attributes:
        final: The first of these, with no derivative.
    """

    bounds: Node
    final: Node
    place: Node

    def events(self, lane: Lane, moves: Flags) -> Firing:
        wait = lane.fixed[self.sojourn] * lane.fixed[self.place]
        firing = self._firing(lane, lane.fixed[self.rates][1], moves[1], wait)
        return _LateFiring(**vars(firing))

    def _proposed(self) -> Node:
        return self.bounds

    def _accepted(self, known: Values, proposed: Reals, wait: Reals) -> Reals:
        return evaluate([self.final], known, {self.wait: wait})[self.final]

    def score(self, lane: Lane, values: Values) -> Float[Array, ""]:
        """That of the events alone. The tries that fail keep their rate."""
        (final, within), sojourn = values[self.rates], lane.fixed[self.sojourn]
        event = lane.fixed[self.event]
        fired = (lane.fixed[self.wait] == sojourn) & (event >= 0)
        rate = jnp.where(fired, counts.entry(final, event), 1)
        return tangent_only(jnp.log(rate) - counts.total(within) * sojourn)

    def with_controls(self, program: Program, differentiated: Any) -> None:
        return None
