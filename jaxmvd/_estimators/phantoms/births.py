"""Choose a few of a stage's events in proportion to their masses, and replay them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._analysis.sites import StageSites
from ..._distributions import counts
from ..._distributions.laws import Flags
from ..._graph.nodes import Graph
from ..base import Events, Lane, Outcome
from ..flows.pivot_view import places
from .replay import replay


class Birth(NamedTuple):
    """A pair of phantoms, into which probability flows at mass * d direction.

    `edge` is true if one of them took an outcome of probability 0.
    """

    mass: Float[Array, "..."]
    direction: Float[Array, "..."]
    plus: Outcome
    minus: Outcome
    edge: Bool[Array, "..."]


def give_births(
    graph: Graph, sites: StageSites, lane: Lane, events: Sequence[Events], most: int
) -> list[Birth]:
    """Deal the events into at most `most` groups, and let one stand for each group."""
    sizes = [one.mass.size for one in events]
    groups = min(sum(sizes), most)
    if groups == 0:
        return []
    needed = (sum(sizes) > groups) * ((len(events) > 1) + (max(sizes) > 1))
    uniforms = [lane.uniforms.take() for _ in range(needed)] or [jnp.asarray(0.5)]

    def birth(group: Array | None) -> Birth:
        masses = [one.mass for one in events]
        if group is not None:
            masses = [
                jnp.where((places(m.shape) + sum(sizes[:i])) % groups == group, m, 0)
                for i, m in enumerate(masses)
            ]
        mass, chosen = _choose(masses, uniforms[0], uniforms[-1])
        choice = list(zip(events, chosen, strict=True))
        direction = sum(one.direction(lane, flags) for one, flags in choice)
        pair = replay(graph, sites.stage, sites.thresholds, lane, choice)
        edge = jnp.stack([(flags & one.edge).any() for one, flags in choice]).any()
        return Birth(mass, jnp.asarray(direction, float), *pair, edge)

    if groups == 1:
        return [birth(None)]
    stacked = jax.vmap(birth)(jnp.arange(groups))
    return [jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(groups)]


def _choose(
    masses: Sequence[Array], among: Array, within: Array
) -> tuple[Float[Array, ""], list[Flags]]:
    """The total mass, and flags that are true for one element of positive mass."""
    totals = [mass.sum() for mass in masses]
    total = functools.reduce(jnp.add, totals)
    level, passed, open_ = among * total, 0, jnp.asarray(True)
    chosen = []
    for mass, own in zip(masses, totals, strict=True):
        passed = passed + own
        here = own > 0 if len(masses) == 1 else open_ & (own > 0) & (passed >= level)
        open_ &= ~here
        if mass.size > 1:
            here = here & (places(mass.shape) == counts.pick(within, mass.ravel()))
        chosen.append(jnp.broadcast_to(here, mass.shape))
    return total, chosen
