"""The noise under which phantoms take a step.

Any noise that gives each side its own law is unbiased. It should keep a pair close, and
yet not make all the pairs of a path meet at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions import counts
from .._distributions.laws import BernoulliLaw
from .._markers import hold
from .._tracing.evaluate import Values, evaluate
from .._tracing.graph import Node, mask
from .._tracing.model import Model
from .._tracing.operations import DRAW
from .._tracing.races import Race, race
from .base import Batch, Outcome
from .slots import Side, Slots


def state_coins(model: Model) -> list[Node]:
    """The Bernoulli draws of one number whose chance depends on the state."""
    return [
        node
        for node in model.graph.ancestry(model.transition.future)
        if node.op == DRAW
        and isinstance(node.params["law"], BernoulliLaw)
        and node.size == 1
        and node.args[1].lineage & mask(model.state)
        and not node.args[0].lineage & mask(model.state)
    ]


def run_alike(slots: Slots, batch: Batch, chances: Values) -> list[Outcome]:
    """Under the path's noise. `chances` has the path's chance for some coins.

    A slot has its own uniform for such a coin, among those that give the path its
    outcome. It then meets the path, or parts from it, in its own time.
    """

    def take(
        known: Callable[..., Values], state: Any, chances: Values, turn: Array
    ) -> Any:
        inputs, changed = known(state), {}
        for coin, chance in chances.items():
            uniform = evaluate(coin.args[:1], inputs)[coin.args[0]]
            low = jnp.where(uniform < chance, 0, chance)
            width = jnp.where(uniform < chance, chance, 1 - chance)
            turned = low + width * _turned((uniform - low) / width, turn)
            top = jnp.nextafter(jnp.where(uniform < chance, chance, 1), 0)
            changed[coin.args[0]] = jnp.minimum(turned, top).astype(uniform.dtype)
        return batch.outcome_of(inputs, changed)

    each = jax.vmap(lambda state, turn: batch.across(take, state, chances, turn))
    return [each(side.state, _turns(slots)) for side in slots.sides]


def run_together(
    site: Race, slots: Slots, batch: Batch, acceptance: Float[Array, " lanes"]
) -> list[Outcome]:
    """The split coupling of a jump process, in which a pair has a clock of its own.

    Each event comes at the greater of its two rates, and a side takes it with the
    chance that gives that side its own rate.
    """
    needed = site.rates, site.exponential, site.uniform

    def draw(
        known: Callable[..., Values], sides: tuple[Side, ...], level: Array, turn: Array
    ) -> Any:
        values = [evaluate(needed, known(side.state)) for side in sides]
        rates = [
            jnp.where(side.alive, own[site.rates], 0)  # pyright: ignore
            for side, own in zip(sides, values, strict=True)
        ]
        top = jnp.maximum(*rates)
        wait, event = race(
            top, values[0][site.exponential], _turned(values[0][site.uniform], turn)
        )
        level = _turned(level, turn) * counts.entry(top, event)
        return wait, [
            jnp.where(level < counts.entry(x, event), event, -1) for x in rates
        ]

    def take(
        known: Callable[..., Values], state: Any, wait: Array, event: Array
    ) -> Any:
        return batch.outcome_of(known(state), {site.wait: wait, site.event: event})

    drawn = jax.vmap(lambda x, turn: batch.across(draw, x, acceptance, turn))
    wait, events = hold(drawn(slots.sides, _turns(slots)))
    each = jax.vmap(lambda *arrays: batch.across(take, *arrays))
    return [
        each(side.state, wait, event)
        for side, event in zip(slots.sides, events, strict=True)
    ]


def _turns(slots: Slots) -> Float[Array, "slots lanes"]:
    turns = jnp.arange(len(slots.mass), dtype=slots.mass.dtype) / len(slots.mass)
    return jnp.broadcast_to(turns[:, None], slots.mass.shape)


def _turned(uniform: Array, turn: Array) -> Array:
    """Another uniform. For the turns of all slots, they are spread evenly."""
    return jnp.where(uniform + turn < 1, uniform + turn, uniform + (turn - 1))
