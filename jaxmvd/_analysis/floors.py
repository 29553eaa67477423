"""A tiny constant that keeps a divisor from 0, as in `served / maximum(demand, 1e-9)`.

Where a draw takes both sides to 0, the constant makes a ramp of the quotient's jump. Hardly
a path lands on that ramp, so its slope is never seen. The gradient takes it for the jump:
the constant is left out wherever the rest of the divisor is positive.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.errors import Kind, Problem
from .._graph.nodes import Node
from .._graph.operation import Role, Sign
from .._graph.program import Check, Program
from .._graph.queries import TINY, is_comparison, known_sign, operation, sign, tiny_size
from .._graph.staircases import CONTINUOUS
from .._tracing.builder import Builder
from .._tracing.sources import quote
from .dependence import Condition, Dependence
from .flags import both_zero, where_needed
from .fresh_noise import FreshNoise
from .pivots import candidates
from .quotients import Quotients, Ratio, carrying, ratios

# A value of under this many times the constant counts as on the ramp.
_NEAR = 10
_FACTORS = frozenset("mul neg square integer_pow sqrt broadcast_in_dim".split())
_SUMS = frozenset("reduce_sum reduce_max cumsum dot_general".split())
_TEST_IT = "Test the divisor, as in `jnp.where(total > 0, part / total, 0)`"

# The values that may take a node to 0, and the power with which it then vanishes.
Orders = dict[Node, float]


class Floor(NamedTuple):
    """`node` adds `size` to `ratio.below`, or keeps it above that.

    Attributes:
        kinks: The values at whose zeros the quotient needs a comparison.
        unseen: The clipped terms of a sum with the state, which no comparison tests. Their
            jump would last into later steps.
    """

    node: Node
    size: float
    ratio: Ratio
    kinks: Sequence[Node] = ()
    unseen: Sequence[Node] = ()


class Floors:
    def __init__(
        self,
        program: Program,
        dependence: Dependence,
        quotients: Quotients,
        nodes: Sequence[Node],
    ) -> None:
        self._graph, self._state = program.graph, set(program.state)
        self._dependence, self._quotients = dependence, quotients
        self._orders: dict[Node, Orders] = {}
        self._tested = {_beside_zero(x) for x in nodes if is_comparison(x)}

    def find(self, quotient: Node) -> Iterator[Floor]:
        for whole in ratios(quotient):
            for floor in _floored(whole, whole.below):
                yield from self._if_a_ramp(floor)

    def checks(self, floor: Floor, needs: Sequence[Condition]) -> Iterator[Check]:
        call, rest = Builder(self._graph).call, floor.ratio.below
        cases, choices = [case for _, case in needs], [which for which, _ in needs]

        def on_the_ramp(value: Array, choices: list[Array]) -> Array:
            near = (value > 0) & (value < _NEAR * floor.size)
            return where_needed(cases, near, choices)

        for term in floor.unseen:
            bad = call(functools.partial(both_zero, cases), term, rest, choices)
            yield Check(bad, _rests(floor), often=True)
        if not floor.unseen:
            yield Check(call(on_the_ramp, rest, choices), _matters(floor), often=True)

    def _if_a_ramp(self, floor: Floor) -> Iterator[Floor]:
        _, numerator, rest, _ = floor.ratio
        above, below = self._vanishing(numerator), self._vanishing(rest)
        clipped = {_beside_zero(x): x for x in above | below if x.op in ("max", "min")}
        sure = self._quotients.shared_kinks(floor.ratio)
        values = [
            x
            for x in sorted(above.keys() & below.keys())
            if sign(x) is Sign.ANY and (x in sure or x in clipped or x in self._tested)
            if floor.size ** (1 / below[x]) <= 1.01 * TINY and self._is_fresh(x)
        ]
        if not values:
            return
        kinks = [x for x in values if x in sure or x in clipped]
        leaves = self._state.intersection(below).difference(
            *map(self._vanishing, values)
        )
        if not leaves or set(sure).intersection(values):
            yield floor._replace(kinks=kinks)
        elif rest in self._tested:
            yield floor
        elif terms := [clipped[x] for x in kinks]:
            yield floor._replace(unseen=terms)

    def _is_fresh(self, value: Node) -> bool:
        return any(
            FreshNoise(self._graph, value, [draw], self._dependence).sure
            for draw in candidates(self._graph, value)
        )

    def _vanishing(self, value: Node) -> Orders:
        for node in self._graph.ancestry([value]):
            if node not in self._orders:
                able = self._dependence.both(node) and sign(node) is not Sign.POSITIVE
                self._orders[node] = {node: 1, **self._inherited(node)} if able else {}
        return self._orders[value]

    def _inherited(self, node: Node) -> Orders:
        row, operands = operation(node), carrying(node)
        if row.role is Role.ADDS and not all(x.varies for x in node.args):
            return {}
        if row.copies or node.op in _SUMS or node.op == "select_n":
            operands = node.args
        join = sum if node.op in ("mul", "dot_general") else min
        power = {"square": 2, "sqrt": 0.5, "integer_pow": node.params.get("y")}
        found = [self._orders[x] for x in operands]
        return {
            x: power.get(node.op, 1) * join(one[x] for one in found if x in one)
            for x in functools.reduce(dict.__or__, found, {})
        }


def without_floor(value: Array, floored: Array) -> Array:
    with jax.named_scope(CONTINUOUS):
        return jnp.where(value > 0, value, floored)


def _floored(ratio: Ratio, factor: Node) -> Iterator[Floor]:
    """For each factor of the divisor that holds a tiny constant."""
    if factor.op in ("max", "add"):
        for rest, constant in (factor.args, factor.args[::-1]):
            if (size := tiny_size(constant)) and rest.shape == factor.shape:
                yield Floor(factor, size, ratio._replace(below=rest))
    elif factor.op in _FACTORS and factor.varies:
        ratio = ratio._replace(root=ratio.root or factor.op == "sqrt")
        for arg in dict.fromkeys(factor.args):
            yield from _floored(ratio, arg)


def _beside_zero(node: Node) -> Node | None:
    """One of two operands, if the other is 0 or tiny."""
    zeros = [known_sign(x) == "0" or bool(tiny_size(x)) for x in node.args]
    return node.args[zeros[0]] if any(zeros) else None


def _matters(floor: Floor) -> Problem:
    return Problem(
        Kind.BIAS,
        f"A constant of up to {floor.size:.1g} keeps the divisor of this quotient"
        f"{quote(floor.ratio.node.source)}from 0. The gradient would leave out so small a "
        f"constant, but many paths have a divisor that is hardly larger. {_TEST_IT}, with "
        "no constant. Or choose units in which the constant is 1e-3 or more.",
    )


def _rests(floor: Floor) -> Problem:
    return Problem(
        Kind.BIAS,
        f"On many paths the divisor of this quotient{quote(floor.ratio.node.source)}is "
        "its tiny constant alone. The quotient all but jumps as a parameter moves the rest "
        f"off 0, where no gradient sees it. {_TEST_IT}.",
    )
