"""The scores of discrete draws, and phantoms for the outcomes too rare for a score."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._analysis.held_samples import without_samples
from ..._analysis.sites import Flip
from ..._core.faults import Code
from ..._core.hints import tangent_only
from ..._distributions import counts, laws
from ..._distributions.laws import Counts, Flags, Reals
from ..._graph.evaluate import careful, parameters_of
from ..._graph.nodes import Node
from ..._graph.program import Program
from ..base import Events, Lane, Outcome
from ..flows.crossings import holds
from ..flows.sensitivity import Memory
from ..phantoms.events import EventFinder
from ..phantoms.pairs import Phantoms

LAWS = (
    laws.BernoulliLaw,
    laws.BinomialLaw,
    laws.CategoricalLaw,
    laws.GeometricLaw,
    laws.PoissonLaw,
)
_SLOTS = 4


def _over(count: Array, chance: Reals) -> Reals:
    return jnp.where(chance > 0, count.astype(chance.dtype) / chance, 0)


def _slope(law: laws.Law, outcome: Counts, *parameters: Array) -> Reals:
    """Of the outcome's log-probability, in the law's `level`."""
    last = parameters[-1]
    if isinstance(law, laws.CategoricalLaw):
        return _over(jnp.ones(()), counts.entry(last, outcome))
    if isinstance(law, laws.PoissonLaw):
        return _over(outcome, last) - 1
    if isinstance(law, laws.GeometricLaw):
        return 1 / last - _over(outcome, 1 - last)
    trials = parameters[0] if isinstance(law, laws.BinomialLaw) else 1
    return _over(outcome, last) - _over(trials - outcome, 1 - last)


def is_rare(site: Flip, lane: Lane, moves: Flags, least: float) -> Flags:
    """Where a draw has an outcome that moves, and is expected under `least` times."""
    law, parameters = site.draw.params["law"], parameters_of(site.draw, lane.fixed)
    if law.from_logits:
        return jnp.zeros(site.draw.shape, bool)
    last = parameters[-1]
    expected = jnp.minimum(last, 1 - last)
    if isinstance(law, laws.CategoricalLaw):
        return (moves & (last < least)).any(-1)
    if isinstance(law, laws.PoissonLaw):
        expected = last
    elif isinstance(law, laws.GeometricLaw):
        expected = 1 - last
    elif isinstance(law, laws.BinomialLaw):
        trials = parameters[0].astype(last.dtype)
        expected = jnp.where(trials > 0, trials * expected, 1)
    return moves & (expected < least)


def score(site: Flip, lane: Lane, rare: Flags) -> Float[Array, ""]:
    """Zero, whose derivative is the score of the elements that are not rare."""
    law, outcome = site.draw.params["law"], lane.fixed[site.draw]
    slope = _slope(law, outcome, *parameters_of(site.draw, lane.fixed))
    slope = jnp.where(holds(site.conditions, lane.fixed) & ~rare, slope, 0)
    level = law.level(outcome, *parameters_of(site.draw, lane.values, careful))
    return (tangent_only(level) * slope).sum().astype(float)


class _RareEvents(EventFinder):
    def __init__(
        self, program: Program, differentiated: Sequence[Node], least: float
    ) -> None:
        super().__init__(without_samples(program), differentiated, lambda _: False)
        self._least = least

    def find(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[list[Events], Memory, Code]:
        moves = self._sensitivity.watch(lane, memory).moves
        events, memory, code = super().find(lane, memory)

        def kept(one: PyTree) -> Events:
            rare = is_rare(one.site, lane, moves(one.site.draw.args[-1]), self._least)
            return dataclasses.replace(one, mass=jnp.where(rare, one.mass, 0))

        return list(map(kept, events)), memory, code


class RarePhantoms(Phantoms):
    """The flow at the rare elements, and no other part of the derivative."""

    def __init__(
        self, program: Program, differentiated: Sequence[Node], least: float
    ) -> None:
        super().__init__(_RareEvents(program, differentiated, least), _SLOTS)

    def observe(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[Outcome, PyTree, Memory]:
        outcome, report, memory = super().observe(lane, memory)
        return outcome._replace(costs=lax.stop_gradient(outcome.costs)), report, memory
