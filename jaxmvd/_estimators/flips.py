"""How much probability flows from a discrete draw's outcome to another."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions.laws import (
    Alternative,
    BinomialLaw,
    CategoricalLaw,
    Counts,
    Flags,
    Reals,
)
from .._markers import tangent_only
from .._tracing.evaluate import careful, evaluate
from .._tracing.operations import law_parameters
from .._tracing.sites import Flip
from .base import Lane
from .crossings import holds, take


@dataclasses.dataclass(frozen=True)
class Flipping:
    """Events at a discrete draw. `chosen` is true for one of its elements at most."""

    site: Flip
    alternative: Alternative
    mass: Reals

    def flip(self, chosen: Flags, outcome: Counts) -> Counts:
        return jnp.where(chosen, self.alternative.other, outcome)

    def direction(self, lane: Lane, chosen: Flags) -> Float[Array, ""]:
        """Zero, whose derivative is the chosen event's flow over its mass."""
        draw, (other, mass, factor) = self.site.draw, self.alternative
        values = evaluate(law_parameters(draw), lane.values, rule=careful)
        parameters = [values[node] for node in law_parameters(draw)]
        level = tangent_only(draw.params["law"].level(other, *parameters))
        return take(chosen, level * jnp.where(mass > 0, factor / mass, 0))


def find_flipping(site: Flip, lane: Lane, moves: Flags) -> Flipping:
    draw, law = site.draw, site.draw.params["law"]
    values = evaluate(law_parameters(draw), lane.fixed)
    parameters = [values[node] for node in law_parameters(draw)]
    several = isinstance(law, BinomialLaw | CategoricalLaw)
    uniform = lane.uniforms.take() if several else jnp.asarray(0.5)
    uniform = uniform.astype(parameters[-1].dtype)
    alternative = law.alternative(lane.fixed[draw], uniform, moves, *parameters)
    mass = jnp.where(holds(site.conditions, lane.fixed), alternative.mass, 0)
    return Flipping(site, alternative, mass.astype(float))
