"""The few pairs of phantoms that a path carries, which keep the cost linear in time.

Arrays are laid out [slots, ..., lanes].
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.faults import CLEAR, Code, least
from ..._core.hints import store, tangent_only
from ..base import Batch, Outcome, spread, where
from .births import Birth
from .priorities import Priority


class Side(NamedTuple):
    state: tuple[Array, ...]
    alive: Bool[Array, "slots lanes"] | None


class Slots(NamedTuple):
    """Probability has flowed into each pair at mass * d direction. Mass 0 is free.

    With one side only, the path itself is the other. `terms` and `fault` gather what
    each slot's pairs have found: XLA is slow to sum over slots on every step.
    """

    sides: tuple[Side, ...]
    mass: Float[Array, "slots lanes"]
    direction: Float[Array, "slots lanes"]
    terms: list[Array]
    fault: Code
    priority: Priority | None


DIFFERENTIABLE = Slots(*(name in ("direction", "terms") for name in Slots._fields))  # pyright: ignore


def empty(
    start: Outcome, slots: int, sides: int, stops: bool, *, near: bool, old: bool
) -> Slots:
    """Pairs lose priority as they come `near` or, if born on an edge, grow `old`."""

    def each(array: Array) -> Array:
        return jnp.broadcast_to(array, (slots, *array.shape))

    zeros = each(jnp.zeros(start.fault.shape))
    side = Side(tuple(map(each, start.state)), zeros > 0 if stops else None)
    terms = [each(jnp.zeros_like(cost)) for cost in start.costs]
    priority = Priority(zeros + 1, zeros if near else None, zeros if old else None)
    faults = jnp.full(zeros.shape, CLEAR)
    return Slots(
        (side,) * sides, zeros, zeros, terms, faults, priority if near or old else None
    )


def advance(slots: Slots, batch: Batch, outcomes: list[Outcome]) -> Slots:
    """Give each side its outcome, and free the pairs that have met."""
    taken = slots.mass > 0
    sides, costs, codes = [], [], [slots.fault]
    for side, outcome in zip(slots.sides, outcomes, strict=True):
        costs.append([where(side.alive, cost, 0) for cost in outcome.costs])
        counted = taken if side.alive is None else taken & side.alive
        codes.append(jnp.where(counted, outcome.fault, CLEAR))
        alive = going_on(side.alive, outcome)
        state = tuple(map(functools.partial(where, alive), outcome.state, side.state))
        sides.append(Side(state, alive))
    if len(sides) == 1:
        costs.append([where(batch.alive, cost, 0) for cost in batch.outcome.costs])
        other = Side(batch.outcome.state, going_on(batch.alive, batch.outcome))
    else:
        other = sides[1]
    terms = [
        term + weighted(slots.mass, slots.direction, plus - minus)
        for term, plus, minus in zip(slots.terms, *costs, strict=True)
    ]
    mass = store(jnp.where(_met(sides[0], other, lead=1), 0, slots.mass))
    priority = slots.priority and slots.priority.step(sides[0].state, other.state)
    checked = any(check.bad.varies for check in batch.stage.checks)
    fault = least(codes) if checked else slots.fault
    return Slots(tuple(sides), mass, slots.direction, terms, fault, priority)


def going_on(alive: Array | None, outcome: Outcome) -> Array | None:
    return alive if alive is None or outcome.done is None else alive & ~outcome.done


def weighted(mass: Array, direction: Array, difference: Array) -> Array:
    """Zero, with the derivative of the flow times `difference`."""
    weight = where(mass > 0, spread(mass, difference.ndim) * difference, 0)
    if difference.ndim > mass.ndim:
        direction, weight = store(direction), store(weight)
    term = spread(direction, difference.ndim) * weight
    return tangent_only(term.astype(difference.dtype))


def admit(
    slots: Slots, birth: Birth, uniform: Float[Array, " lanes"], *, pooled: bool
) -> Slots:
    """Merge the pair with the lightest slot: one of the two goes on, with both masses.

    If `pooled`, a lone phantom joins an equal one if it can, and nothing is lost.
    """
    stops = slots.sides[0].alive is not None
    pair = [
        Side(
            side.state, going_on(jnp.ones_like(uniform, bool), side) if stops else None
        )
        for side in (birth.plus, birth.minus)
    ]
    mass = store(jnp.where(_met(*pair, lead=0), 0, birth.mass))

    priority = slots.priority
    weights = slots.mass if priority is None else slots.mass * priority.worth
    lightest, index = weights[0], jnp.ones_like(mass)
    for number in range(1, len(weights)):
        index = jnp.where(weights[number] < lightest, number + 1, index)
        lightest = jnp.minimum(lightest, weights[number])
    wins = (mass > 0) & (uniform * (mass + lightest) <= mass)
    index, share = jnp.where(wins, index, -index), None
    if pooled:
        equal = _met(slots.sides[0], pair[0], lead=1) & (slots.mass > 0)
        share = jnp.ones_like(mass)
        for number, (same, held) in enumerate(zip(equal, slots.mass, strict=True)):
            index = jnp.where(same & (mass > 0), number + 1, index)
            share = jnp.where(same, mass / (mass + held), share)
        share = store(share)
    index = store(index)
    numbers = jnp.arange(1, len(slots.mass) + 1, dtype=index.dtype)[:, None]
    here, replaced = numbers == abs(index), numbers == index
    pair, direction = store(pair), store(birth.direction)

    def put(new: Array, old: Array) -> Array:
        return jnp.where(spread(replaced, old.ndim), new, old)

    sides = tuple(
        jax.tree.map(put, *both) for both in zip(pair, slots.sides, strict=False)
    )
    if share is not None:
        direction = share * direction + (1 - share) * slots.direction
    direction = tangent_only(put(direction, slots.direction))
    if priority is not None:
        priority = jax.tree.map(put, priority.newborn(birth.edge), priority)
        lost = replaced if share is None else replaced & (share == 1)
        mass = jnp.where(lost, weights + mass, slots.mass + mass / priority.worth)
        mass = jnp.where(here, mass, slots.mass)
    else:
        mass = slots.mass + jnp.where(here, mass, 0)
    return slots._replace(
        sides=sides, mass=mass, direction=direction, priority=priority
    )


def _met(first: Side, second: Side, *, lead: int) -> Array:
    """Where two sides have the same future. `lead` axes precede those of a leaf."""
    same = jnp.asarray(True)
    for one, other in zip(first.state, second.state, strict=True):
        same &= (one == other).all(tuple(range(lead, one.ndim - 1)))
    if first.alive is None or second.alive is None:
        return same
    return (first.alive == second.alive) & (same | ~first.alive)
