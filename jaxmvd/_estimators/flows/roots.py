"""Where a comparison flips as its pivot moves."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._analysis.pivots import Equation, root_count
from ..._distributions.laws import Reals
from ..._distributions.primitives import uninterpolate
from ..._graph.evaluate import evaluate
from ..._graph.nodes import Node
from ..._graph.operations import DRAW, INTERPOLATE, SUMS
from .pivot_view import Index, PivotView, pick, ulp

# Outcomes are read this many margins from a root, so that a twin comparison with
# larger rounding errors has flipped too.
WIDE = 8.0

_INVERSES: dict[str, Callable[[Array], Array]] = {
    "neg": jnp.negative,
    "exp": jnp.log,
    "log": jnp.exp,
    "log1p": jnp.expm1,
    "expm1": jnp.log1p,
    "sqrt": jnp.square,
    "rsqrt": lambda value: 1 / jnp.square(value),
    "square": jnp.sqrt,
    "logistic": lambda value: jnp.log(value) - jnp.log1p(-value),
    "tanh": jnp.arctanh,
    "erf": lax.erf_inv,
    "erf_inv": lax.erf,
}


class Root(NamedTuple):
    """A place where a comparison may flip. Rounding blurs it by less than `margin`."""

    point: Reals
    margin: Reals


class Cell(NamedTuple):
    """The interval of the pivot, around its sample, on which earlier jumps stay put."""

    low: Root
    high: Root


def solve(
    view: PivotView, equation: Equation, element: Index, cell: Cell
) -> tuple[list[Root], Bool[Array, "..."]]:
    """Points among which lies every root, and whether some are known to be missing."""
    if equation.comparison.gap.op == DRAW and equation.core is None:
        return _level_ends(view, equation.comparison.gap, element, cell)
    if equation.core is None:
        root, missing = _search(view, equation, element, cell)
        return [_floored(view, root)], missing
    roots = _invert(view, equation, equation.core, element)
    return [_floored(view, root) for root in roots], jnp.asarray(False)


def find_cell(view: PivotView) -> tuple[Cell, list[list[Root]], Bool[Array, "..."]]:
    """The cell, the roots of each boundary, and whether some are known to be missing."""
    sample, every = view.sample, []
    zero, missing = jnp.zeros_like(sample), jnp.asarray(False)
    cell = Cell(*(Root(zero + end, zero) for end in view.law.support(*view.parameters)))
    for boundary in view.pivot.boundaries:
        if view.index is None or boundary.aligned:
            roots, lost = solve(view, boundary, view.index, cell)
            found = roots
        else:
            each = functools.partial(solve, view, boundary, cell=cell)
            found, lost = jax.vmap(each)(jnp.arange(boundary.comparison.gap.size))
            roots = [end for root in found for end in _nearest(root, sample)]
            lost = lost.any()
        missing |= lost
        every.append(found)
        for root in roots:
            below = (root.point <= sample) & (root.point > cell.low.point)
            above = (root.point > sample) & (root.point < cell.high.point)
            cell = Cell(_select(below, root, cell.low), _select(above, root, cell.high))
    return cell, every, missing


def _nearest(roots: Root, sample: Reals) -> list[Root]:
    below = jnp.where(roots.point <= sample, roots.point, -jnp.inf).max()
    above = jnp.where(roots.point > sample, roots.point, jnp.inf).min()
    return [
        Root(end, jnp.where(roots.point == end, roots.margin, 0).max())
        for end in (below, above)
    ]


def _select(flag: Array, first: Root, second: Root) -> Root:
    return jax.tree.map(functools.partial(jnp.where, flag), first, second)


def _floored(view: PivotView, root: Root) -> Root:
    """At a root of 0 there is no rounding, yet the two sides must differ."""
    scale = 1e-20 if view.law.positive else 1e-3 * view.law.spread(*view.parameters)
    least = ulp(abs(root.point) + scale)
    margin = jnp.where(root.margin > 0, root.margin, 0).astype(root.point.dtype)
    return Root(root.point, 2 * jnp.maximum(margin, least))


def _invert(
    view: PivotView, equation: Equation, core: Node, element: Index
) -> list[Root]:
    """Undo the layers, and solve the core."""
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
            roots.append(Root(point, (error + rounding) / steepness))
    return roots


def _undo(node: Node, position: int, other: Any, value: Array) -> list[Array]:
    """The values of one operand at which `node` is `value`, or has a pole."""
    op = node.op
    if op == "sub":
        result = value + other if position == 0 else other - value
    elif op in SUMS:
        result = value - other
    elif op == "mul":
        result = value / other
    elif op == "div":
        result = value * other if position == 0 else other / value
    elif op == "integer_pow":
        result = jnp.copysign(abs(value) ** (1 / node.params["y"]), value)
    elif op == "pow" and position == 0:
        result = abs(value) ** (1 / other.astype(value.dtype))
    elif op == "pow":
        result = jnp.log(value) / jnp.log(other)
    elif op == INTERPOLATE:
        result = uninterpolate(value, other)[0]
    else:
        result = _INVERSES[op](value) if op in _INVERSES else value
    result = result.astype(node.args[position].dtype)
    if root_count(node, position) == 1:
        return [result]
    return [result, jnp.zeros_like(result) if op == "div" else -result]


def _search(
    view: PivotView, equation: Equation, element: Index, cell: Cell
) -> tuple[Root, Bool[Array, "..."]]:
    gap = equation.comparison.gap
    outcome = functools.partial(view.value, equation.comparison.members[0], element)

    def end(boundary: Root, outward: int) -> Reals:
        """A root on a boundary may belong to the cell, so look beyond it if possible."""
        inner, outer = (
            boundary.point + outward * x * boundary.margin for x in (-1, WIDE)
        )
        if not view.pivot.boundaries:
            return inner
        return jnp.where(jnp.isnan(view.value(gap, element, outer)), inner, outer)

    left, right, missing = _bisect(view, outcome, end(cell.low, -1), end(cell.high, 1))
    steeper = abs(view.slope(gap, element, left)) > abs(view.slope(gap, element, right))
    point = jnp.where(steeper, left, right)
    error = pick(view.rounding(gap, point), gap.shape, element)
    return Root(point, error / abs(view.slope(gap, element, point))), missing


def _level_ends(
    view: PivotView, draw: Node, element: Index, cell: Cell
) -> tuple[list[Root], Bool[Array, "..."]]:
    """Where a discrete draw rises above its outcome, and where it falls below."""
    sampled = pick(view.fixed[draw], draw.shape, element)
    roots, missing = [], jnp.asarray(False)
    for compare in (jnp.greater, jnp.less):

        def outcome(point: Reals, compare: Callable[..., Array] = compare) -> Array:
            return compare(view.value(draw, element, point), sampled)

        low = cell.low.point + cell.low.margin
        _, right, lost = _bisect(view, outcome, low, cell.high.point - cell.high.margin)
        roots.append(_floored(view, Root(right, jnp.zeros_like(right))))
        missing |= lost
    return roots, missing


def _bisect(
    view: PivotView, outcome: Callable[[Reals], Array], low: Reals, high: Reals
) -> tuple[Reals, Reals, Bool[Array, "..."]]:
    """Two neighbouring floats between which `outcome` flips, or NaN if it does not.

    The third result is true if the sample falls on the wrong side of them, which shows
    that there is another root.
    """
    low = jnp.maximum(low, 1e-20) if view.law.positive else low
    high = high - ulp(high)
    below = outcome(low)
    found = (outcome(high) != below) & (low < high)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = ends
        middle = (left >> 1) + (right >> 1) + (left & right & 1)
        same = outcome(_from_order(middle, low)) == below
        return jnp.where(same, middle, left), jnp.where(same, right, middle)

    ends = lax.fori_loop(0, 8 * low.dtype.itemsize, halve, (_order(low), _order(high)))
    left, right = (jnp.where(found, _from_order(end, low), jnp.nan) for end in ends)

    def misplaced(point: Reals) -> Array:
        inside = (point > low) & (point < high)
        return inside & ((outcome(point) != below) != (point >= right))

    # Two points, since rounding can misplace one that lies next to the root.
    nearby = view.sample + 2e-3 * view.law.spread(*view.parameters) + ulp(view.sample)
    return left, right, misplaced(view.sample) & misplaced(nearby)


def _order(value: Reals) -> Int[Array, "..."]:
    """An integer for each float, in the same order."""
    bits = lax.bitcast_convert_type(abs(value), jnp.dtype(f"i{value.dtype.itemsize}"))
    return jnp.where(value < 0, -bits, bits)


def _from_order(order: Int[Array, "..."], like: Reals) -> Reals:
    size = lax.bitcast_convert_type(abs(order), like.dtype)
    return jnp.where(order < 0, -size, size)
