"""Where a comparison flips as its pivot moves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._analysis.pivots import Equation
from ..._distributions.laws import Reals
from ..._graph.evaluate import evaluate
from ..._graph.nodes import Node
from ..._graph.operations import DRAW, INTERPOLATE
from ..._graph.queries import operation, root_count
from .cells import Cell, Root, floored
from .pivot_view import Index, PivotView, pick, ulp
from .search import count_ends, search


class Solved(NamedTuple):
    """Points among which lies every root.

    Attributes:
        missing: Whether some are known to be missing after all.
        weight: How many roots each stands for, if one was chosen at random.
    """

    roots: list[Root]
    missing: Bool[Array, "..."]
    weight: Any = 1


def solve(
    view: PivotView,
    equation: Equation,
    element: Index,
    cell: Cell,
    uniform: Array | None = None,
) -> Solved:
    """A search gives the root that `uniform` chooses, or else those next to the sample."""
    gap = equation.comparison.gap
    if equation.core is not None:
        roots = closed_roots(view, equation, element)
        return Solved([floored(view, root) for root in roots], jnp.asarray(False))
    if gap.op == DRAW:
        return Solved(*count_ends(view, gap, element, cell))
    return Solved(*search(view, equation.comparison, element, cell, uniform))


def find_cell(view: PivotView) -> tuple[Cell, list[list[Root]], Bool[Array, "..."]]:
    """The cell, the roots of each boundary, and whether some are known to be missing."""
    sample, every = view.sample, []
    zero, missing = jnp.zeros_like(sample), jnp.asarray(False)
    ends = view.law.support(*view.parameters)
    cell = Cell(*(floored(view, Root(zero + end, zero)) for end in ends))
    for boundary in view.pivot.boundaries:
        if view.index is None or boundary.aligned:
            roots, lost, _ = solve(view, boundary, view.index, cell)
            found = roots
        else:
            each = functools.partial(solve, view, boundary, cell=cell)
            found, lost, _ = jax.vmap(each)(jnp.arange(boundary.comparison.gap.size))
            roots = [end for root in found for end in _nearest(root, sample)]
            lost = lost.any()
        missing |= lost
        every.append(found)
        for root in roots:
            below = (root.point <= sample) & (root.point > cell.low.point)
            above = (root.point > sample) & (root.point < cell.high.point)
            cell = Cell(root.where(below, cell.low), root.where(above, cell.high))
    return cell, every, missing


def _nearest(roots: Root, sample: Reals) -> list[Root]:
    below = jnp.where(roots.point <= sample, roots.point, -jnp.inf).max()
    above = jnp.where(roots.point > sample, roots.point, jnp.inf).min()
    return [
        Root(end, jnp.where(roots.point == end, roots.margin, 0).max())
        for end in (below, above)
    ]


def closed_roots(view: PivotView, equation: Equation, element: Index) -> list[Root]:
    """Undo the layers, and solve the core."""
    core = equation.core
    assert core is not None
    shape, sample = equation.comparison.gap.shape, view.sample
    zero = jnp.zeros(sample.shape, equation.comparison.gap.dtype)
    targets = [(zero, zero)]
    for node, position in equation.layers:
        others = [arg for i, arg in enumerate(node.args) if i != position]
        values = evaluate(others, view.fixed)
        other = values[others[0]] if others else None
        if other is not None and node.op != INTERPOLATE:
            other = pick(other, shape, element)
        undone = []
        for value, error in targets:
            undo = functools.partial(_undo, node, position, other)
            results, errors = jax.jvp(undo, (value,), (error + 4 * ulp(value),))
            for result, error in zip(results, errors, strict=True):
                error = jnp.where(jnp.isfinite(error), abs(error), 0)
                undone.append((result, error + ulp(result)))
        targets = undone

    def along(point: Reals) -> Reals:
        values = view.given([core], {view.pivot.draw: view.place(point)})
        return pick(values[core], shape, element)

    def tangent(point: Reals) -> tuple[Reals, Reals]:
        return jax.jvp(along, (point,), (jnp.ones_like(point),))

    origin = jnp.zeros_like(sample)
    offset, slope = tangent(origin)
    roots = []
    for value, error in targets:
        points, steepness = [(value - offset) / slope], abs(slope)
        if equation.quadratic:
            _, (_, bend) = jax.jvp(tangent, (origin,), (jnp.ones_like(origin),))
            # The form that subtracts no two nearly equal numbers.
            steepness = jnp.sqrt(slope**2 + 2 * bend * (value - offset))
            half = (slope + jnp.where(slope < 0, -steepness, steepness)) / 2
            points = [(value - offset) / half, -2 * half / bend]
            error = error + 4 * (ulp(offset) + ulp(value))
        for point in points:
            point = point.astype(sample.dtype)
            rounding = pick(view.rounding(core, point), shape, element)
            roots.append(Root(point, (error + rounding + ulp(offset)) / steepness))
    return roots


def _undo(node: Node, position: int, other: Any, value: Array) -> list[Array]:
    """The values of one operand at which `node` is `value`, or has a pole."""
    inverse = operation(node).inverse
    assert inverse is not None
    found = inverse(node, position, other, value)[: root_count(node, position)]
    return [result.astype(node.args[position].dtype) for result in found]
