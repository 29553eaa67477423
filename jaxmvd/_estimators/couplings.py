"""The split coupling, which keeps two phantoms of a jump process close.

The pair has a clock of its own. Each event comes at the greater of its two rates, and
a side takes it with the chance that gives that side its own rate.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions import counts
from .._markers import hold
from .._tracing.evaluate import Values, evaluate
from .._tracing.races import Race, race
from .base import Batch, Outcome
from .slots import Side, Slots


def run_together(
    site: Race, slots: Slots, batch: Batch, acceptance: Float[Array, " lanes"]
) -> list[Outcome]:
    needed = site.rates, site.exponential, site.uniform

    def draw(
        known: Callable[..., Values], sides: tuple[Side, ...], level: Array
    ) -> Any:
        values = [evaluate(needed, known(side.state)) for side in sides]
        rates = [
            jnp.where(side.alive, own[site.rates], 0)  # pyright: ignore
            for side, own in zip(sides, values, strict=True)
        ]
        top = jnp.maximum(*rates)
        wait, event = race(top, values[0][site.exponential], values[0][site.uniform])
        level *= counts.entry(top, event)
        return wait, [
            jnp.where(level < counts.entry(x, event), event, -1) for x in rates
        ]

    def take(
        known: Callable[..., Values], state: Any, wait: Array, event: Array
    ) -> Any:
        return batch.outcome_of(known(state), {site.wait: wait, site.event: event})

    wait, events = hold(
        jax.vmap(lambda x: batch.across(draw, x, acceptance))(slots.sides)
    )
    each = jax.vmap(lambda *arrays: batch.across(take, *arrays))
    return [
        each(side.state, wait, event)
        for side, event in zip(slots.sides, events, strict=True)
    ]
