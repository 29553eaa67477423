"""A tiny constant that keeps a divisor from 0, as in `served / maximum(demand, 1e-9)`.

Where a draw takes both sides to 0, the constant makes a ramp of the quotient's jump. Hardly
a path lands on it, so its slope is never seen. The quotient therefore steps over a narrow
band round that zero, by a comparison, and phantoms measure all that changes in the band.
That adds next to nothing if there was no ramp.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._graph.evaluate import evaluate, sloped
from .._graph.nodes import Graph, Node
from .._graph.operation import Role, Sign
from .._graph.operations import DRAW
from .._graph.program import Program
from .._graph.queries import (
    is_clip,
    is_comparison,
    is_complex,
    is_tiny,
    known_sign,
    law_parameters,
    operation,
    sign,
    unwrapped,
)
from .._graph.staircases import CONTINUOUS
from .._tracing.builder import Builder, Scope
from .dependence import Dependence
from .fresh_noise import FreshNoise
from .pivots import candidates
from .quotients import carrying, ratios
from .vanishing import between

# The most that the band reaches to each side, in spreads of the noise.
_BAND = 5e-4
# It reaches over this many roundings at least.
_ROUNDINGS = 16
_FLOORS = frozenset("add sub max min".split())
_PRODUCTS = frozenset("mul square integer_pow".split())
_SIZES = frozenset("abs square integer_pow".split())
_SUMS = frozenset("reduce_sum reduce_max cumsum dot_general".split())


class _Zero(NamedTuple):
    """Where `value` is 0, or equals `other`. It `rests` if a divisor is 0 on one side."""

    value: Node
    other: Node | None
    rests: bool


class _Zeros(NamedTuple):
    """Those at which a node may reach 0, and whether a tiny constant keeps it from that."""

    places: frozenset[_Zero] = frozenset()
    floored: bool = False


def with_floors(program: Program, dependence: Dependence) -> Program:
    return program.rewrite(_Floors(program, dependence).banded)


class _Floors:
    def __init__(self, program: Program, dependence: Dependence) -> None:
        self._graph, self._dependence = program.graph, dependence
        results = program.start.results + program.transition.results
        nodes = self._graph.ancestry(results)
        orders = (x for x in nodes if is_comparison(x) and x.op not in ("eq", "ne"))
        self._tests = {x.args: x for x in orders}
        self._state = program.state
        self._rewritten: dict[Node, Node] = {}

    def banded(self, old: Node, new: Node) -> Node:
        ordinary = not is_complex(old.dtype) and "trusted" not in old.params
        if ordinary and old.varies and self._dependence.both(old):
            zeros = {x[:2] for r in ratios(old) for x in self._ramps(r.above, r.below)}
            for value, other in sorted(zeros, key=lambda x: (x[0], x[1] or x[0])):
                new = self._stepping(new, value, other, Scope(old.source))
        self._rewritten[old] = new
        return new

    def _ramps(self, above: Node, below: Node) -> Iterator[_Zero]:
        if not any(map(is_tiny, self._graph.ancestry([below]))):
            return
        nodes = self._graph.ancestry([above, below])
        clipped = {arg for x in filter(is_clip, nodes) for arg in x.args}
        pairs = {frozenset(x.args) for x in nodes if x.op in ("max", "min")}
        clipped |= {x for x in nodes if x.op == "sub" and frozenset(x.args) in pairs}
        found: dict[Node, _Zeros] = {}
        for node in nodes:
            places, floored = self._inherited(node, found)
            if self._is_signed(node) and (
                node in clipped or (self._test(node, None) and not places)
            ):
                places |= {_Zero(node, None, True)}
            found[node] = _Zeros(places or self._gates(node), floored)
        for zero in found[below].places if found[below].floored else ():
            draws = list(filter(above.descends, candidates(self._graph, zero.value)))
            moves = self._dependence.moving.intersection(zero[:2])
            if draws and moves and self._may_jump(above, zero, draws, found):
                yield zero

    def _may_jump(
        self, above: Node, zero: _Zero, draws: Sequence[Node], found: dict[Node, _Zeros]
    ) -> bool:
        """It does if the numerator has a simple zero there. Any doubt must cost little."""
        places = found[above].places
        double = any(
            x.op in _PRODUCTS and all(zero in found[y].places for y in x.args)
            for x in self._graph.ancestry([above])
        )
        if zero in places and not double:
            return True
        if zero not in places and places and all(_is_beyond(x.value) for x in places):
            return False
        return bool(self._test(*zero[:2])) or self._is_fresh(zero.value, draws)

    def _is_fresh(self, value: Node, draws: Sequence[Node]) -> bool:
        """A comparison that old noise may decide could be refused, ramp or no ramp."""
        old = any(value.descends(x) for x in self._state if x in self._dependence.noisy)
        return not old or FreshNoise(self._graph, value, draws, self._dependence).sure

    def _inherited(self, node: Node, found: dict[Node, _Zeros]) -> _Zeros:
        row, operands = operation(node), carrying(node)
        # A curve may leave 0 and come back to it, as in `1 - exp(-x)`.
        curve = row.role is Role.CURVE and node.op != "div"
        if row.copies or curve or node.op in _SUMS or node.op == "select_n":
            operands = node.args
        operands = [x for x in operands if x.varies and x.real]
        places = frozenset[_Zero]().union(*(found[x].places for x in operands))
        floored = any(found[x].floored for x in operands)
        if node.op in _FLOORS and any(map(is_tiny, node.args)):
            floored = floored or any(sign(x) is not Sign.POSITIVE for x in operands)
        size = node.op in _SIZES or (node.op == "mul" and node.args[0] is node.args[1])
        if size and operands and self._is_signed(operands[0]):
            places |= {_Zero(operands[0], None, False)}
        gathers = node.op in _SUMS and node.args[0].size > 1
        if row.role is Role.ADDS:
            if excesses := self._excesses(node):
                return _Zeros(excesses)
            gathers = len(operands) > 1
            if _is_beyond(node) or (
                gathers and not all(self._may_rest(x, found[x]) for x in operands)
            ):
                return _Zeros()
        return _Zeros(frozenset(x for x in places if x.rests or not gathers), floored)

    def _gates(self, node: Node) -> frozenset[_Zero]:
        """The comparisons that switch a value off, as in `(x > y) * (x - y)`."""
        switches = map(unwrapped, node.args) if node.op in ("mul", "select_n") else ()
        return self._meetings([x for x in switches if self._tests.get(x.args) is x])

    def _meetings(self, nodes: Sequence[Node]) -> frozenset[_Zero]:
        """Where the two operands of each are equal."""
        found = {
            node: _Zero(value, other, True)
            for node in nodes
            for value, other in (node.args[::-1], node.args)
            if candidates(self._graph, value) and value.shape == node.shape
        }
        return frozenset(found.values())

    def _may_rest(self, term: Node, zeros: _Zeros) -> bool:
        """A term of old noise, such as a running total, is taken to stay off 0."""
        noisy = self._dependence.noisy
        switched = term.op in ("mul", "select_n") and any(
            x.varies and x not in noisy for x in term.args
        )
        return switched or term not in noisy or any(x.rests for x in zeros.places)

    def _excesses(self, total: Node) -> frozenset[_Zero]:
        """Of `x - minimum(x, y)`, `clip(x, y, z) - y` and `x + abs(x)`."""
        for outer, term in (total.args, total.args[::-1]):
            if outer.op == "abs" and outer.args[0] is term:
                return frozenset([_Zero(term, None, True)])
            if total.op != "sub" or outer.op not in ("max", "min"):
                continue
            extremes = [x for x in (outer, *outer.args) if x.op in ("max", "min")]
            # One level may be written as two constants, such as 1 and 1.0.
            found = [x for x in extremes if term in x.args] or [
                x
                for x in extremes
                if not (term.varies or is_clip(x) or all(y.varies for y in x.args))
            ]
            if found:
                return self._meetings(found)
        return frozenset()

    def _is_signed(self, node: Node) -> bool:
        plain = node.dtype is not None and not is_complex(node.dtype)
        return plain and node in self._dependence.noisy and sign(node) is Sign.ANY

    def _test(self, value: Node, other: Node | None) -> tuple[Node, bool] | None:
        """The model's own comparison of the two, and its outcome if `value` is above."""
        if other is None and value.op == "sub":
            if own := self._test(*value.args):
                return own

        def is_gap(one: Node, rest: Node) -> bool:
            if other is not None:
                return one is value and rest is other
            if value.op == "add" and rest.op == "neg":
                return {one, *rest.args} == set(value.args)
            return one is value and known_sign(rest) == "0"

        for (left, right), test in self._tests.items():
            for one, rest, up in ((left, right, "gt ge"), (right, left, "lt le")):
                if is_gap(one, rest):
                    return test, test.op in up.split()
        return None

    def _stepping(
        self, quotient: Node, old: Node, other: Node | None, scope: Scope
    ) -> Node:
        """`quotient`, with the noise that reaches `old` moved out of the band."""
        call = functools.partial(Builder(self._graph).call, scope=scope)
        gap = self._rewritten[old]
        gap = gap if other is None else call(jnp.subtract, gap, self._rewritten[other])
        own, outcome = self._test(old, other) or (None, True)
        if own is None or own.shape != gap.shape:
            test, outcome = call(lambda x: x > 0, gap), True
        else:
            test = self._graph.substitute([own], self._rewritten)[own]
        term, slope, others = _noisy_term(self._graph, gap)
        band = _band(self._graph, gap, [term, *others] if others else [])
        moved = call(functools.partial(_outside, outcome, slope), term, gap, test, band)
        # Every draw and every jump of the model stays as it is.
        nodes = self._graph.ancestry([quotient])
        kept = {x: x for x in nodes if x.jump or x.op == DRAW or x is moved}
        return self._graph.substitute([quotient], kept | {term: moved})[quotient]


def _is_beyond(node: Node) -> bool:
    """Whether it is a clipped value less a positive level, and so not 0 with that value."""
    if node.op != "sub":
        return False
    value, level = node.args
    return is_clip(value) and known_sign(level) == "+" and not is_tiny(level)


def _noisy_term(graph: Graph, gap: Node) -> tuple[Node, int, list[Node]]:
    """The innermost term of a sum that holds its draws, its sign, and the other terms.

    Moving that also moves what spells the sum in another way.
    """
    term, slope, others = gap, 1, []
    while term.op in ("add", "sub"):
        noisy = [bool(candidates(graph, x)) for x in term.args]
        inner, other = term.args[noisy[1]], term.args[not noisy[1]]
        if sum(noisy) != 1 or inner.shape != gap.shape:
            break
        slope *= -1 if term.op == "sub" and noisy[1] else 1
        term, others = inner, [*others, other]
    return term, slope, others


def _outside(
    outcome: bool, slope: int, term: Array, gap: Array, test: Array, band: Array
) -> Array:
    with jax.named_scope(CONTINUOUS):
        reach = jnp.exp2(band.astype(gap.dtype))
        shifts = jnp.minimum(-reach - gap, 0), jnp.maximum(reach - gap, 0)
    return term + slope * jnp.where(test, shifts[outcome], shifts[not outcome])


def _band(graph: Graph, gap: Node, terms: Sequence[Node]) -> Node:
    """Its reach as a power of 2. A whole number neither moves nor holds noise."""
    draws = candidates(graph, gap)
    laws = [law_parameters(draw) for draw in draws]
    terms = terms or (gap.args if gap.op in ("add", "sub") else ())
    sources = sorted(between([gap], draws)[1].union(draws, terms, *laws))

    def run(*operands: Array) -> Int[Array, "..."]:
        given = dict(zip(sources, lax.stop_gradient(operands), strict=True))

        def along(draw: Node) -> Callable[[Array], Array]:
            return lambda x: evaluate([gap], given, {draw: x}, rule=sloped)[gap]

        spread = 0
        for draw, parameters in zip(draws, laws, strict=True):
            width = draw.params["law"].spread(*(given[x] for x in parameters))
            # The slopes of the elements may cancel in one direction, but hardly in two.
            places = np.arange(draw.size).reshape(draw.shape)
            for direction in [np.cos(places**2), np.sin(places**2)][: draw.size]:
                tangent = jnp.asarray(width * direction, draw.dtype)
                spread += abs(jax.jvp(along(draw), (given[draw],), (tangent,))[1])
        rounding = jnp.finfo(gap.dtype).eps * sum(abs(given[x]) for x in terms)
        reach = jnp.maximum(_BAND * spread, _ROUNDINGS * rounding)
        moves = (spread > 0) & jnp.isfinite(reach)
        return jnp.where(moves, jnp.floor(jnp.log2(reach)), -2000).astype(jnp.int32)

    params = {"gap": gap.index}
    return graph.add("band", sources, gap.shape, jnp.dtype("int32"), params, run)
