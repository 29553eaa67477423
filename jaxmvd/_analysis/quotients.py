"""Quotients whose two sides reach 0 together, and which may have two limits there."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._graph.nodes import Graph, Node
from .._graph.operation import Role, Sign
from .._graph.program import Check
from .._graph.queries import (
    is_clip,
    is_comparison,
    known_sign,
    operation,
    sign,
    tested_above_zero,
)
from .._tracing.builder import Builder
from . import refusals
from .dependence import Condition, Dependence

# Each of these is 0 where its first operand is.
_KINKS = frozenset("abs sqrt pow".split())
_SMOOTH = frozenset(
    """div neg square integer_pow sin tan sinh tanh asin atan asinh atanh erf erf_inv
    expm1 log1p cbrt broadcast_in_dim""".split()
)

# The values with which one may reach 0, and whether it may kink as each passes 0.
Zeros = dict[Node, bool]
# A value that is 0 on a kink, or two that are equal there.
Kink = tuple[Node, ...]


class Ratio(NamedTuple):
    """`node` has the factor `above`, and a negative power of `below`, perhaps a `root`."""

    node: Node
    above: Node
    below: Node
    root: bool = False


def ratios(node: Node) -> Iterator[Ratio]:
    """Those of a quotient, or of a product with a reciprocal such as `x * rsqrt(y)`."""
    if node.op == "div":
        yield Ratio(node, node.args[0], node.args[1])
    for above, other in (node.args, node.args[::-1]) if node.op == "mul" else ():
        seen, pending = set(), [other]
        while pending:
            factor = pending.pop()
            if factor in seen or not factor.varies or "trusted" in factor.params:
                continue
            seen.add(factor)
            if _is_reciprocal(factor):
                yield Ratio(node, above, factor.args[0], factor.op != "integer_pow")
            elif factor.op == "div":
                yield Ratio(node, above, factor.args[1])
                pending.append(factor.args[0])
            elif factor.op in ("mul", "neg", "broadcast_in_dim"):
                pending += factor.args


class Quotients:
    def __init__(self, graph: Graph, dependence: Dependence) -> None:
        self._graph, self._dependence = graph, dependence
        self._zeros: dict[Node, Zeros] = {}

    def shared_kinks(self, ratio: Ratio) -> list[Node]:
        """The values that take both sides to 0 with a kink, as in `tanh(x) / abs(x)`."""
        above, below = self.zeros(ratio.above), self.zeros(ratio.below)
        root = ratio.root and sign(ratio.below) is not Sign.ANY
        shared = [
            x
            for x in sorted(above.keys() & below.keys())
            if self._dependence.both(x) and sign(x) is Sign.ANY
            if above[x] or below[x] or root
        ]
        return [
            x
            for x in shared
            if not any(x is not y and x in self.zeros(y) for y in shared)
        ]

    def unshared_kinks(self, ratio: Ratio) -> list[Kink]:
        """Those of either side, but for values that are seen to take both sides to 0."""
        above, below = self.zeros(ratio.above), self.zeros(ratio.below)
        root = ratio.root and sign(ratio.below) is not Sign.ANY
        found: set[Kink] = {
            (x,)
            for zeros in (above, below)
            for x, kinks in zeros.items()
            if (kinks or (root and zeros is below)) and not self.zeros(x).keys() - {x}
        }
        pairs: set[Kink] = set()
        seen, pending = set(), [ratio.above, ratio.below]
        while pending:
            if (node := pending.pop()) in seen:
                continue
            seen.add(node)
            pending += carrying(node)
            if node.op in ("abs", "max", "min") and "trusted" not in node.params:
                found.add(tuple(x for x in node.args if known_sign(x) != "0"))
            elif _is_extreme_of_two(node) and self._dependence.both(node):
                pair = functools.partial(_two_elements, node.params["axes"])
                pairs.add(Builder(self._graph).call(pair, node.args[0]))
        shared = above.keys() & below.keys()
        return [
            kink
            for kink in sorted(found | pairs)
            if kink in pairs or any(map(self._dependence.moving.__contains__, kink))
            if len(kink) > 1
            or all(
                sign(x) is Sign.ANY and shared.isdisjoint(self.zeros(x)) for x in kink
            )
        ]

    def cancellations(
        self, ratio: Ratio, needs: Sequence[Condition], tests: Sequence[Node]
    ) -> Iterator[Check]:
        """For a jump at which the numerator is a difference that rounding decides.

        As in `where(x > 0, (1 - exp(-x)) / x, 1)`, which phantoms read right beside 0.
        """
        above, below = self.zeros(ratio.above), self.zeros(ratio.below)
        differences = [
            x
            for x in above
            if operation(x).role is Role.ADDS or x.op in ("log", "log2")
        ]
        for value in filter(self._dependence.both, below):
            cancelling = [
                x
                for x in differences
                if x.descends(value) and value not in self.zeros(x)
            ]
            guards = [x for x in tests if cancelling and self._parts_at_zero(x, value)]
            if not (guards or below[value]):
                continue
            others = [x for x in needs if not any(map(x[0].descends, guards))]
            carriers = [x for x in below if value in self.zeros(x)]
            for difference in cancelling:
                bad = self._signs_if_it_cancels(difference, value, carriers, others)
                yield Check(bad, refusals.cancels(ratio.node), signed=True)

    def zeros(self, value: Node) -> Zeros:
        pending = [value]
        while pending:
            top = pending[-1]
            if missing := [x for x in carrying(top) if x not in self._zeros]:
                pending += missing
            else:
                self._zeros[pending.pop()] = {top: False, **self._inherited(top)}
        return self._zeros[value]

    def _inherited(self, node: Node) -> Zeros:
        operands = [self._zeros[x] for x in carrying(node)]
        either = {
            x: any(one.get(x, False) for one in operands) for z in operands for x in z
        }
        both = {x for x in either if all(x in one for one in operands)}
        if operation(node).role is Role.ADDS:
            return {x: kinks for x, kinks in either.items() if x in both}
        # A root of a value that may be negative has only one side.
        size = node.op in _KINKS and (node.op == "abs" or sign(node.args[0]) > Sign.ANY)
        if size or is_clip(node):
            return dict.fromkeys(either, True)
        if node.op == "max" and any(sign(x) is not Sign.ANY for x in node.args):
            either = {x: kinks for x, kinks in either.items() if x in both}
        if node.op in ("max", "min"):
            return {x: kinks or x in both for x, kinks in either.items()}
        return either

    def _parts_at_zero(self, test: Node, value: Node) -> bool:
        """Whether a comparison may tell the two signs of `value` apart."""
        if not is_comparison(test) or "0" not in map(known_sign, test.args):
            return False
        side = test.args[known_sign(test.args[0]) == "0"]
        rests = operation(side).role is Role.CHOOSES
        orders = test.op not in ("eq", "ne") and side.op not in ("abs", "square")
        return (rests or orders) and value in self.zeros(side)

    def _signs_if_it_cancels(
        self,
        difference: Node,
        value: Node,
        carriers: Sequence[Node],
        needs: Sequence[Condition],
    ) -> Node:
        """`value`, where `difference` is 0 with it though its terms are not, or else 0."""
        call = Builder(self._graph).call
        pinned = {x: x for x in self._graph.ancestry([difference]) if x.jump}
        zero = {x: call(jnp.zeros_like, x) for x in carriers}
        at_zero = self._graph.substitute([difference], pinned | zero)

        def signs(
            value: Array, total: Array, term: Array, choices: list[Array]
        ) -> Array:
            flags = [x == case for x, (_, case) in zip(choices, needs, strict=True)]
            lost = ((total == 0) & (term != 0)).any()
            return jnp.where(functools.reduce(jnp.logical_and, flags, lost), value, 0)

        terms = at_zero[difference], at_zero[difference.args[0]]
        return call(signs, value, *terms, [which for which, _ in needs])


def _is_extreme_of_two(node: Node) -> bool:
    extreme = node.op in ("reduce_max", "reduce_min") and "trusted" not in node.params
    return extreme and node.args[0].size == 2 * node.size


def _two_elements(axes: Sequence[int], array: Array) -> tuple[Array, ...]:
    rows = jnp.moveaxis(array, axes, range(len(axes)))
    rows = rows.reshape(2, *rows.shape[len(axes) :])
    return rows[0], rows[1]


def _is_reciprocal(node: Node) -> bool:
    if node.op == "pow":
        return known_sign(node.args[1]) == "-"
    return node.op == "rsqrt" or (node.op == "integer_pow" and node.params["y"] < 0)


def carrying(node: Node) -> Sequence[Node]:
    """The operands whose zeros `node` may have."""
    row = operation(node)
    if not (node.real and node.varies) or _is_reciprocal(node):
        return ()
    if node.op in ("mul", "max", "min") or row.role is Role.ADDS:
        return node.args
    if node.op == "select_n":
        guard = tested_above_zero(node)
        return (
            [node.args[guard[1]]] if guard and node.args[guard[1]] is guard[0] else ()
        )
    alone = len(node.args) == 1 and node.args[0].real and node.op != "get"
    copies = alone and (row.copies or node.op == "reduce_sum")
    copies = copies and node.args[0].size == node.size
    return node.args[:1] if copies or node.op in _KINKS | _SMOOTH else ()
