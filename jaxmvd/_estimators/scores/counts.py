"""The scores of discrete draws, and phantoms for the outcomes too rare for a score."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._analysis.held_samples import without_samples
from ..._analysis.sites import Flip
from ..._core.faults import Code
from ..._core.hints import tangent_only
from ..._distributions import counts, laws
from ..._distributions.laws import Counts, Flags, Reals
from ..._graph.evaluate import parameters_of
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


def slope(law: laws.Law, outcome: Counts, *parameters: Array) -> Reals:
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


def is_rare(law: Any, moves: Flags, least: float, *parameters: Array) -> Flags:
    """Where a draw has an outcome that moves, and is expected under `least` times."""
    if law.from_logits:
        return jnp.asarray(False)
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


def unspread(parameter: Node) -> tuple[Node, tuple[int, ...]]:
    """What `parameter` is broadcast from, and the shape in which it broadcasts so."""
    node, axes = parameter, range(len(parameter.shape))
    while node.op == "broadcast_in_dim":
        node, axes = (
            node.args[0],
            [axes[i] for i in node.params["broadcast_dimensions"]],
        )
    sizes = dict(zip(axes, node.shape, strict=True))
    return node, tuple(sizes.get(axis, 1) for axis in range(len(parameter.shape)))


def score(
    site: Flip, lane: Lane, moves: Flags, least: float
) -> tuple[Float[Array, ""], Flags]:
    """Zero, whose derivative is the score of what is not rare, and whether any is."""
    law, (source, shape) = site.draw.params["law"], unspread(site.draw.args[-1])

    def weighed(
        outcome: Counts, others: Any, last: Reals, level: Reals, moves: Flags
    ) -> Any:
        rare = is_rare(law, moves, least, *others, last)
        factor = jnp.where(rare, 0, slope(law, outcome, *others, last))
        return (law.level(outcome, level) * factor).sum().astype(float), rare.any()

    others = parameters_of(site.draw, lane.fixed)[:-1]
    last, level = (jnp.reshape(x[source], shape) for x in (lane.fixed, lane.values))
    found = weighed(lane.fixed[site.draw], others, last, level, moves)
    counts = holds(site.conditions, lane.fixed)
    return tangent_only(jnp.where(counts, found[0], 0)), counts & found[1]


class _RareEvents(EventFinder):
    def __init__(
        self, program: Program, differentiated: Sequence[Node], least: float
    ) -> None:
        super().__init__(without_samples(program), differentiated, lambda _: False)
        self._least = least

    def find(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[list[Events], PyTree, Code]:
        moves = self._sensitivity.watch(lane, memory).moves
        events, memory, code = super().find(lane, memory)

        def kept(one: PyTree) -> Events:
            draw = one.site.draw
            parameters = parameters_of(draw, lane.fixed)
            rare = is_rare(
                draw.params["law"], moves(draw.args[-1]), self._least, *parameters
            )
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
    ) -> tuple[Outcome, PyTree, PyTree]:
        outcome, report, memory = super().observe(lane, memory)
        return outcome._replace(costs=lax.stop_gradient(outcome.costs)), report, memory
