"""A `JumpProcess` as steps of Gillespie's direct method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from ..._core.hints import tangent_only
from ..._distributions import counts
from ..._distributions.laws import StandardExponential, StandardUniform
from ..._distributions.primitives import draw, require
from ..._tracing.signals import tag
from ..._tracing.sources import line_of, quote
from .dynamics import (
    Advance,
    Change,
    Clock,
    Dynamics,
    Limit,
    PerEvent,
    Scalar,
    as_vector,
    switch,
)
from .timing import Timing

# Up to this many events, `jump` is traced for each. XLA is slow to look up a table.
_MOST_BRANCHES = 12


def race(rates: PerEvent, exponential: Scalar, uniform: Scalar) -> tuple[Scalar, Array]:
    """The time to the next event and which it is, or infinity and -1."""
    total = counts.total(rates)
    event = counts.pick(uniform, rates)
    return exponential / total, jnp.where(total > 0, event, -1)


def is_invalid(rates: PerEvent) -> Bool[Array, ""]:
    return counts.total((~((rates >= 0) & (rates < jnp.inf))).astype(int)) > 0


class Gillespie(Dynamics):
    """Where times move, `inner` has the derivative of each event's gathered hazard."""

    def __init__(self, process: Any, timing: Timing) -> None:
        super().__init__(process, timing)
        self.source = line_of(process.rates)
        self.change = Change(
            "jump", line_of(process.jump), lambda x, event, _: process.jump(x, event)
        )

    def rates(self, state: PyTree, time: Scalar | None = None) -> PerEvent:
        return as_vector(self.process.rates(state), "rates").astype(float)

    def enabled(self, state: PyTree) -> Bool[Array, " events"]:
        return lax.stop_gradient(self.rates(state)) > 0

    def start(self, state: PyTree, limit: Limit | None, key: PRNGKeyArray) -> PyTree:
        return jnp.zeros_like(self.rates(state)) if self.timing.moves else None

    def advance(
        self,
        state: PyTree,
        inner: PyTree,
        now: Clock,
        limit: Limit | None,
        key: PRNGKeyArray,
    ) -> Advance:
        rates = tag(self._check_rates(self.rates(state)), "rates")
        still = lax.stop_gradient(rates)
        wait, event, ends = self._wait(still, now, limit, key)
        event = tag(event, "event")
        fired = ~ends & (event >= 0)
        following = self._after(state, event, fired, len(rates), key)
        if not self.timing.moves:
            return Advance(following, None, wait, event, fired, ends, None, None)

        # The event fires once its hazard reaches a level that does not move.
        chosen = jnp.arange(len(rates)) == event
        own = jnp.where(chosen, (inner + rates * wait) / jnp.where(chosen, still, 1), 0)
        left = jnp.zeros_like(wait) if limit is None else now.until(limit.next)
        wait = tag(wait + tangent_only(jnp.where(ends, left, -own.sum())), "moved")
        hazard = tangent_only(inner + rates * wait)
        return Advance(
            following, hazard, wait, event, fired, ends, rates * wait, hazard
        )

    def _check_rates(self, rates: PerEvent) -> PerEvent:
        return require(
            rates,
            is_invalid(rates),
            message=f"`rates`{quote(self.source)}returned a rate that is negative, "
            "infinite or NaN. Give an event the rate 0 in the states where it cannot "
            "happen.",
        )

    def _wait(
        self, rates: PerEvent, now: Clock, limit: Limit | None, key: PRNGKeyArray
    ) -> tuple[Scalar, Array, Bool[Array, ""]]:
        """The wait up to the limit, the event that comes, and `Advance.ends`."""
        laws = {"exponential": StandardExponential(), "uniform": StandardUniform()}
        noise = [
            tag(draw(law, part, (), rates.dtype), name)
            for (name, law), part in zip(
                laws.items(), jax.random.split(key), strict=True
            )
        ]
        wait, event = race(rates, *noise)
        wait = tag(wait, "wait")
        if limit is None:
            ends, left = counts.total(rates) == 0, jnp.zeros_like(wait)
        else:
            now = now._replace(time=tag(now.time, "now"))
            left = lax.stop_gradient(now.until(limit.next))
            ends = wait >= left
        return tag(jnp.where(ends, left, wait), "sojourn"), event, ends

    def _after(
        self, state: PyTree, event: Array, fired: Array, size: int, key: PRNGKeyArray
    ) -> PyTree:
        if size > _MOST_BRANCHES:
            return switch(fired, state, [lambda: self.fire(state, event, key)])
        each = functools.partial(self.fire, state, key=key)
        changes = [lambda k=k: each(jnp.int32(k)) for k in range(size)]
        return switch(jnp.where(fired, event + 1, 0), state, changes)
