"""The noise under which phantoms take a step.

Any noise that gives each side its own law is unbiased. It should keep a pair close, and
yet not make all the pairs of a path meet at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._distributions.laws import BernoulliLaw
from ..._graph.evaluate import Values, evaluate
from ..._graph.nodes import Node, mask
from ..._graph.operations import DRAW
from ..._graph.program import Program
from ..base import Batch, Outcome
from .slots import Slots


def state_coins(program: Program) -> list[Node]:
    """The Bernoulli draws of one number whose chance depends on the state."""
    return [
        node
        for node in program.graph.ancestry(program.transition.future)
        if node.op == DRAW
        and isinstance(node.params["law"], BernoulliLaw)
        and node.size == 1
        and node.args[1].lineage & mask(program.state)
        and not node.args[0].lineage & mask(program.state)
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
            own = low + width * turned((uniform - low) / width, turn)
            top = jnp.nextafter(jnp.where(uniform < chance, chance, 1), 0)
            changed[coin.args[0]] = jnp.minimum(own, top).astype(uniform.dtype)
        return batch.outcome_of(inputs, changed)

    def take_all(
        known: Callable[..., Values], states: Any, chances: Values, turns: Array
    ) -> list[Outcome]:
        each = jax.vmap(lambda state, turn: take(known, state, chances, turn))
        return [each(state, turns) for state in states]

    states = [side.state for side in slots.sides]
    return batch.across(take_all, states, chances, turns(slots))


def turns(slots: Slots) -> Float[Array, "slots lanes"]:
    even = jnp.arange(len(slots.mass), dtype=slots.mass.dtype) / len(slots.mass)
    return jnp.broadcast_to(even[:, None], slots.mass.shape)


def turned(uniform: Array, turn: Array) -> Array:
    """Another uniform. For the turns of all slots, they are spread evenly."""
    return jnp.where(uniform + turn < 1, uniform + turn, uniform + (turn - 1))
