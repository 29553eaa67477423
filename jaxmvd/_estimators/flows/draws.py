"""How much probability flows from one outcome of a draw to another."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._analysis import refusals
from ..._analysis.held_samples import HeldSample
from ..._analysis.sites import Flip
from ..._core.faults import Code, least
from ..._core.hints import store, tangent_only
from ..._distributions.laws import (
    Alternative,
    BinomialLaw,
    CategoricalLaw,
    Flags,
    Reals,
)
from ..._graph.evaluate import Values, careful, parameters_of
from ..base import Lane
from .crossings import holds, take


@dataclasses.dataclass(frozen=True)
class Flipping:
    """Events at a discrete draw. `chosen` is true for one of its elements at most."""

    site: Flip
    alternative: Alternative
    mass: Reals

    @property
    def edge(self) -> Flags | bool:
        return self.alternative.edge

    def side(self, plus: bool) -> Values:
        """What differs from the path, on the side to which or from which it flows."""
        return {self.site.draw: self.alternative.other} if plus else {}

    def direction(self, lane: Lane, chosen: Flags) -> Float[Array, ""]:
        """Zero, whose derivative is the chosen event's flow over its mass."""
        draw, (other, mass, factor, _) = self.site.draw, self.alternative
        parameters = parameters_of(draw, lane.values, careful)
        level = tangent_only(draw.params["law"].level(other, *parameters))
        return take(chosen, level * jnp.where(mass > 0, store(factor) / mass, 0))


@dataclasses.dataclass(frozen=True)
class Swapping:
    """Events at a held sample, between draws from the parts of its triple."""

    site: HeldSample
    sides: tuple[Array | None, Array]
    mass: Reals
    edge = False

    def side(self, plus: bool) -> Values:
        value = self.sides[not plus]
        return {} if value is None else {self.site.node: value}

    def direction(self, lane: Lane, chosen: Flags) -> Float[Array, ""]:
        return take(chosen, tangent_only(lane.values[self.site.derivative.level]))  # pyright: ignore


def find_swapping(site: HeldSample, lane: Lane) -> Swapping:
    _, plus, minus, _ = (node and lane.fixed[node] for node in site.derivative)
    mass = jnp.broadcast_to(holds(site.conditions, lane.fixed), site.node.shape)
    return Swapping(site, (plus, minus), mass.astype(float))  # pyright: ignore


def edge_fault(site: HeldSample, lane: Lane, moves: Flags) -> Code:
    if site.derivative.edge is None:
        return least([])
    edge = lane.fixed[site.derivative.edge]
    moves = moves if jnp.shape(moves) == jnp.shape(edge) else moves.any()
    bad = holds(site.conditions, lane.fixed) & (edge & moves).any()
    return lane.faults.flag(refusals.on_edge(site.node), bad)


def find_flipping(site: Flip, lane: Lane, moves: Flags) -> Flipping:
    draw, law = site.draw, site.draw.params["law"]
    parameters = parameters_of(draw, lane.fixed)
    several = isinstance(law, BinomialLaw | CategoricalLaw)
    uniform = lane.uniforms.take() if several else jnp.asarray(0.5)
    uniform = uniform.astype(parameters[-1].dtype)
    alternative = law.alternative(lane.fixed[draw], uniform, moves, *parameters)
    mass = jnp.where(holds(site.conditions, lane.fixed), alternative.mass, 0)
    return Flipping(site, alternative, mass.astype(float))
