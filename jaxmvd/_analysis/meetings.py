"""Quotients whose two sides reach 0 at a kink, though no one value takes both there.

As in `(x - t) / abs(t - x)`. No comparison can stand for such a jump, since rounding
decides the quotient beside it. The running program looks for it instead: each path moves
its noise on to the kink by Newton's method, and reads the quotient on both sides.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._graph.evaluate import evaluate, sloped
from .._graph.nodes import Graph, Node
from .._graph.operations import DRAW
from .._graph.program import Check
from .._tracing.builder import Builder
from . import refusals
from .dependence import Condition, Dependence
from .quotients import Kink, Quotients, Ratio

_NEWTON_STEPS = 6
# A value has reached 0 if this share of it is left.
_LEFT = 1e-4
# A jump is at least this share of the quotient beside it.
_LEAST_JUMP = 0.02
# Where the quotient is read, in units of a path's distance from the kink.
_PLACES = np.array([0, 1, -1, 1 / 16, -1 / 16, 1 / 128, -1 / 128, 1 / 2048])

Point = list[Array]


def meetings(
    graph: Graph,
    quotients: Quotients,
    dependence: Dependence,
    ratio: Ratio,
    needs: Sequence[Condition],
) -> Iterator[Check]:
    def noise(*nodes: Node) -> set[Node]:
        return _sources(nodes, dependence) & dependence.noisy

    def where_needed(signs: Array, choices: list[Array]) -> Array:
        flags = [x == case for x, (_, case) in zip(choices, needs, strict=True)]
        return jnp.where(functools.reduce(jnp.logical_and, flags, True), signs, 0)

    shared = noise(ratio.above) & noise(ratio.below)
    for kink in quotients.unshared_kinks(ratio):
        # The two elements of an extreme are newer than `dependence`.
        newer = (x for x in graph.ancestry(kink) if not ratio.node.descends(x))
        dependence = dataclasses.replace(
            dependence,
            noisy=dependence.noisy.union(x for x in newer if x.real and x.varies),
        )
        if noise(*kink) and noise(*kink) <= shared:
            probe = _probe(graph, dependence, ratio, kink)
            bad = Builder(graph).call(where_needed, probe, [x for x, _ in needs])
            yield Check(bad, refusals.meets_at_zero(ratio.node), signed=True)


def is_jump(quotient: Array) -> Array:
    """From readings on the two sides of a point, then on both at an eighth as far."""
    far, near = quotient[0] - quotient[1], quotient[2] - quotient[3]
    stays = abs(far - near) < abs(near) / 4
    return stays & (abs(near) > _LEAST_JUMP * abs(quotient).max(0))


def _sources(nodes: Sequence[Node], dependence: Dependence) -> set[Node]:
    """The draws, the state and the values with no noise that `nodes` are made of."""
    seen, found, pending = set(), set(), list(nodes)
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        whole = node.run is None or node.jump or node.op in (DRAW, "get")
        if whole or node not in dependence.noisy:
            found.add(node)
        else:
            pending += node.args
    return found


def _probe(graph: Graph, dependence: Dependence, ratio: Ratio, kink: Kink) -> Node:
    """The side of `kink` on which a path lies if the quotient jumps there, or else 0."""
    targets = *kink, ratio.above, ratio.below, ratio.node
    sources = sorted(_sources(targets, dependence))
    free = [x for x in sources if x in dependence.noisy]
    shape = np.broadcast_shapes(*(x.shape for x in kink))

    def run(*operands: Array) -> Array:
        given = dict(zip(sources, lax.stop_gradient(operands), strict=True))

        def read(point: Point) -> list[Array]:
            known = given | dict(zip(free, point, strict=True))
            values = evaluate(targets, known, known, rule=sloped)
            first, *others = (values[x] for x in kink)
            return [first - sum(others), *(values[x] for x in targets[-3:])]

        start = [jnp.asarray(given[x], x.dtype) for x in free]
        gap = read(start)[0]
        chosen = _one_element(gap)
        jumps, root = _jumps(read, start, chosen)
        # A second start rules out a numerator that is small by chance.
        reach = jnp.stack(jax.tree.map(lambda x, y: abs(x - y).max(), start, root))
        other = [
            x + (reach.max() * _pattern(node)).astype(x.dtype)
            for node, x in zip(free, start, strict=True)
        ]
        jumps &= _jumps(read, other, chosen)[0]
        return jnp.where(jumps, jnp.sign(gap), 0).astype(kink[0].dtype)

    params = {"targets": tuple(x.index for x in targets)}
    return graph.add("meeting", sources, shape, kink[0].dtype, params, run)


def _pattern(node: Node) -> np.ndarray:
    return 0.2 + 0.1 * np.cos(node.index + np.arange(node.size)).reshape(node.shape)


def _one_element(gap: Array) -> Array:
    """Flags for the element that a path tries, which the digits of `gap` choose."""
    digits = lax.bitcast_convert_type(gap.astype(jnp.float32), jnp.uint32)
    place = (digits.sum() >> 8) % gap.size
    return place == np.arange(gap.size).reshape(gap.shape)


def _jumps(
    read: Callable[[Point], list[Array]], start: Point, chosen: Array
) -> tuple[Array, Point]:
    """Whether it jumps at the `chosen` element of the kink, and a point on that."""

    def newton(_: int, point: Point) -> Point:
        own = jax.value_and_grad(lambda x: jnp.where(chosen, read(x)[0], 0).sum())
        gap, slopes = own(point)
        step = gap / sum((x * x).sum() for x in slopes)
        pairs = zip(point, slopes, strict=True)
        return [x - (step * slope).astype(x.dtype) for x, slope in pairs]

    root = lax.fori_loop(0, _NEWTON_STEPS, newton, start)

    def beside(place: Array) -> list[Array]:
        pairs = zip(root, start, strict=True)
        return read([x + place.astype(x.dtype) * (y - x) for x, y in pairs])

    gap, above, below, quotient = jax.vmap(beside)(jnp.asarray(_PLACES))
    flags = (
        abs(gap[0]) < _LEFT * abs(gap[1]),
        # Floats resolve the least of the distances, so rounding makes no jump.
        abs(16 * gap[7] - gap[5]) < abs(gap[5]) / 4,
        abs(above[0]) < _LEFT * abs(above[1:3]).max(0),
        abs(below[0]) < _LEFT * abs(below[1:3]).min(0),
        is_jump(quotient[3:7]),
    )
    each = (x if x.shape == chosen.shape else x.any() for x in flags)
    return functools.reduce(jnp.logical_and, each, chosen), root
