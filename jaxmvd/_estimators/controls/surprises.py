"""Control variates: sums of mean 0 that follow the luck of a path and its phantoms.

On each step the surprise of a draw, whose mean is 0 whatever came before, is multiplied
by features of the state before the step. Each product has a value and a derivative, and
both are controls. The derivative includes the difference between a pair's features.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.faults import Code
from ..._core.folds import total
from ..._core.hints import finite_only, store, tangent_only
from ..._graph.nodes import Node, mask
from ..._graph.operations import DRAW
from ..._graph.program import Program
from ..._graph.queries import law_parameters
from ..._tracing.signals import tagged
from ..base import Batch, Estimator, Lane, Outcome, where
from ..phantoms.slots import Side, Slots

# The most surprises, and the most features of the state. Beyond that, arrays are summed.
_MOST = 3
# Over fewer steps, the fit would take longer than the paths.
_FEWEST_STEPS = 9


class _Carried(NamedTuple):
    """`sums` has the controls of each feature."""

    slots: Slots | None
    sums: list[Float[Array, "surprises lanes"]]


def controlled(phantoms: Estimator) -> Estimator:
    """The phantoms of a chain, with controls if it has a few draws that can serve."""
    program = phantoms.program
    draws = _fresh_draws(program)
    if program.per_step or program.limit < _FEWEST_STEPS or not 0 < len(draws) <= _MOST:
        return phantoms
    if "bounds" in tagged(program):
        # The times of a thinned pair differ by rounding alone, which would be fitted.
        return phantoms
    leaves = [
        leaf
        for leaf in program.state
        if leaf is not program.weight and leaf.size > 0 and _is_signed(leaf)
    ]
    leaves = leaves if len(leaves) <= _MOST else []
    estimator = _Controlled(phantoms, draws, leaves)
    estimator.pilot = _Controlled(Estimator(program), draws, leaves)
    return estimator


def _fresh_draws(program: Program) -> list[Node]:
    """Those whose noise is independent of the past and of their own parameters."""
    nodes = program.graph.ancestry(program.transition.results)
    hashes = [node for node in nodes if node.op == "words"]
    if any(node.args[2] is not program.step for node in hashes):
        return []
    noise, rekeyed = mask(hashes), mask(x for x in hashes if x.args[0].varies)
    return [
        node
        for node in nodes
        if node.op == DRAW
        and node.size > 0
        and not node.lineage & rekeyed
        and not any(x.lineage & noise for x in law_parameters(node))
        # Coarser noise does not have quite the mean of its law.
        and all(x.dtype.itemsize >= 4 for x in node.args)
    ]


def _is_signed(leaf: Node) -> bool:
    return any(jnp.issubdtype(leaf.dtype, x) for x in (jnp.floating, jnp.signedinteger))


class _Controlled(Estimator):
    """The features are the running discount, and that times the numbers of `leaves`."""

    def __init__(
        self, phantoms: Estimator, draws: Sequence[Node], leaves: Sequence[Node]
    ) -> None:
        super().__init__(phantoms.program, phantoms.moving)
        self._phantoms, self._draws, self._leaves = phantoms, draws, leaves
        self.copies, self.reusable = phantoms.copies, phantoms.reusable
        self.controls = 2 * _count(draws) * (1 + _count(leaves))

    def observe(self, lane: Lane, memory: PyTree) -> tuple[Outcome, PyTree, PyTree]:
        def surprise(draw: Node) -> Array:
            operands = (lane.fixed[arg] for arg in draw.args)
            return draw.params["law"].surprise(lane.fixed[draw], *operands)

        outcome, report, memory = self._phantoms.observe(lane, memory)
        surprises = [] if lane.first else list(map(surprise, self._draws))
        return outcome, (report, surprises), memory

    def settle(
        self, batch: Batch, report: PyTree, carried: _Carried | None
    ) -> tuple[Sequence[Array] | None, _Carried, Code]:
        report, surprises = report
        if carried is None:
            zeros = jnp.zeros((_count(self._draws), len(batch.counted)))
            sums = [zeros] * (1 + _count(self._leaves))
        else:
            surprises = store(_finite(jnp.stack(_numbers(self._draws, surprises, 0))))
            features = self._followed(Side(batch.state, batch.alive), carried.slots)
            pairs = zip(carried.sums, features, strict=True)
            sums = [before + surprises * feature for before, feature in pairs]
        terms, slots, code = self._phantoms.settle(
            batch, report, carried and carried.slots
        )
        return terms, _Carried(slots, sums), code

    def _followed(self, path: Side, slots: Slots | None) -> Iterator[Array]:
        """The path's features, whose derivatives have those of its pairs added."""
        own = self._features(path, 0)
        if slots is None:
            yield from own
            return
        first, second, *_ = *(self._features(side, 1) for side in slots.sides), own
        for feature, plus, minus in zip(own, first, second, strict=True):
            if plus.shape == slots.mass.shape:
                gap = _finite(slots.mass * (plus - minus))
                flows = slots.direction * store(lax.stop_gradient(gap))
                # Row by row, since XLA is slow to sum over slots.
                feature += tangent_only(functools.reduce(jnp.add, flows))
            yield store(finite_only(feature))

    def _features(self, side: Side, lead: int) -> list[Array]:
        values: dict[Node | None, Array] = dict(
            zip(self.program.state, side.state, strict=True)
        )
        numbers = _numbers(self._leaves, [values[leaf] for leaf in self._leaves], lead)
        weight = values.get(self.program.weight, jnp.ones(()))
        features = [weight, *(weight * _finite(number) for number in numbers)]
        return [where(side.alive, feature, 0) for feature in features]

    def differentiable(self, carried: _Carried) -> PyTree:
        return _Carried(self._phantoms.differentiable(carried.slots), True)  # pyright: ignore

    def finish(
        self, carried: _Carried, counted: Bool[Array, " lanes"]
    ) -> tuple[Sequence[Array] | None, Code]:
        return self._phantoms.finish(carried.slots, counted)

    def separate(
        self, totals: list[Array], carried: _Carried
    ) -> tuple[list[Array], Array]:
        return totals, jnp.concatenate(carried.sums)

    def unfinished(self, carried: _Carried) -> Bool[Array, " lanes"] | bool:
        return self._phantoms.unfinished(carried.slots)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _count(nodes: Sequence[Node]) -> int:
    elements = sum(node.size for node in nodes)
    return elements if elements <= _MOST else len(nodes)


def _numbers(nodes: Sequence[Node], arrays: Sequence[Array], lead: int) -> list[Array]:
    """The elements of the arrays if they are few, or else the sum of each.

    An array has `lead` axes, then its node's shape, and then the lanes.
    """
    flat = [x.astype(float).reshape(*x.shape[:lead], -1, x.shape[-1]) for x in arrays]
    if sum(node.size for node in nodes) > _MOST:
        return [total(x, [x.ndim - 2]) for x in flat]
    return [x[..., i, :] for x in flat for i in range(x.shape[-2])]
