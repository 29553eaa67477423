"""How much probability flows to one more event of a jump process."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions import counts
from .._distributions.laws import Counts, Flags, Reals, even_chances
from .._faults import Code
from .._markers import hold, tangent_only
from .._tracing import refusals
from .._tracing.evaluate import Values
from .._tracing.races import Race
from .base import Lane
from .crossings import take


@dataclasses.dataclass(frozen=True)
class Firing:
    """After `wait`, which lies within the path's sojourn, `event` fires or nothing does.

    Probability flows to the event at the derivative of its rate, a unit of time.
    """

    site: Race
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


def find_firing(site: Race, lane: Lane, moves: Flags) -> Firing:
    """Each event whose rate moves is as likely as another to be tried."""
    chances = even_chances(lane.fixed[site.rates], moves)
    sojourn = lane.fixed[site.sojourn]
    event = hold(counts.pick(lane.uniforms.take(), chances))
    chance = counts.entry(chances, event)
    wait, mass = sojourn * lane.uniforms.take(), sojourn * counts.total(chances)
    return Firing(site, wait, event, mass, 1 / jnp.where(chance > 0, chance, 1))


def race_score(site: Race, lane: Lane, values: Values) -> Float[Array, ""]:
    """Zero, with the score of the wait and its event, or of a wait that is cut off."""
    rates, sojourn = values[site.rates], lane.fixed[site.sojourn]
    fired = lane.fixed[site.wait] == sojourn
    rate = jnp.where(fired, counts.entry(rates, lane.fixed[site.event]), 1)
    return tangent_only(jnp.log(rate) - counts.total(rates) * sojourn)


def zero_rate_fault(site: Race, lane: Lane, moves: Flags) -> Code:
    bad = counts.total((moves & (lane.fixed[site.rates] == 0)).astype(int)) > 0
    return lane.faults.flag(
        refusals.zero_rate(site.node), bad & (lane.fixed[site.sojourn] > 0)
    )
