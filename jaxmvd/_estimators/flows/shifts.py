"""Shift a pivot with the parameters, so that no comparison flips.

Each end of the pivot's cell is a root, which moves, or an edge of the support, which
does not. The shift keeps the pivot at the same quantile of its cell. The change in the
cell's probability is then a score. Since the shift vanishes at the edges of the
support, it leaves no term there.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._analysis.pivots import Pivot
from ..._analysis.sites import Threshold
from ..._distributions.laws import Flags, Reals
from ..._graph.nodes import Node
from ..base import Lane
from .crossings import examine, is_coarse, moving_gap, probability
from .pivot_view import Index, PivotView, pick
from .roots import WIDE, Cell, Root, find_cell


class Shift(NamedTuple):
    """For each element of a draw. `change` and `score` are zeros with derivatives."""

    change: Reals
    score: Reals
    missing: Flags
    coarse: Flags
    tied: Flags


def find_shift(pivot: Pivot, sites: Mapping[Node, Threshold], lane: Lane) -> Shift:
    """Every comparison that the draw moves must be among the boundaries of `pivot`."""
    draw = pivot.draw
    pinned = {node: lane.fixed[node] for node in pivot.pinned}
    view = PivotView(pivot, lane.fixed, pinned, None)
    boundaries = [
        sites.get(boundary.comparison.members[0]) for boundary in pivot.boundaries
    ]
    others = [one for site in boundaries if site for one in site.pivots]
    if pivot.aligned and all(one.aligned for one in others):
        return _shift(view, boundaries, lane)

    def each(index: Index) -> Shift:
        return _shift(dataclasses.replace(view, index=index), boundaries, lane)

    shifts = each(0) if draw.size == 1 else jax.vmap(each)(jnp.arange(draw.size))
    return jax.tree.map(lambda part: part.reshape(draw.shape), shifts)


def _shift(view: PivotView, sites: list[Threshold | None], lane: Lane) -> Shift:
    cell, roots, missing = find_cell(view)
    sample = view.sample
    totals = jnp.zeros((5, *sample.shape), sample.dtype)
    for boundary, site, found in zip(view.pivot.boundaries, sites, roots, strict=True):
        for root in found:
            ends = functools.partial(_ends, view, site, lane, cell)
            if view.index is None or boundary.aligned:
                totals += ends(view.index, root)
            else:
                totals += jax.vmap(ends)(jnp.arange(root.point.size), root).sum(0)
    low, high, at_low, at_high, coarse = totals
    below = probability(view, cell.low.point, sample)
    above = probability(view, sample, cell.high.point)
    width, density = below + above, view.law.density(sample, *view.parameters)
    usable = (width > 0) & (density > 0)
    inverse = jnp.where(usable, 1 / width, 0)
    speed = jnp.where(usable, inverse / density, 0)
    return Shift(
        low * (above * speed) + high * (below * speed),
        (high - low) * inverse,
        jnp.broadcast_to(missing, sample.shape),
        coarse > 0,
        (at_low > 1) | (at_high > 1),
    )


def _ends(
    view: PivotView,
    site: Threshold | None,
    lane: Lane,
    cell: Cell,
    element: Index,
    root: Root,
) -> Array:
    """How fast a root moves each end of the cell, whether it is near each, or coarse."""
    away = [abs(root.point - end.point) for end in cell]
    first, last = view.law.support(*view.parameters)
    real = (root.point > first) & (root.point < last)
    near = [real & (distance <= WIDE * root.margin) for distance in away]
    flow = jnp.zeros_like(root.point)
    if site is not None and any(one.draw is view.pivot.draw for one in site.pivots):
        # Each element of a draw is shifted, so none is picked at random.
        chance = (
            None if view.index is None or view.pivot.draw.size == 1 else jnp.ones(())
        )
        found = examine(site, view, element, root, near[0] | near[1], 1, chance)
        own = next(one for one in site.pivots if one.draw is view.pivot.draw)
        gap = moving_gap(lane, own, site.comparison.gap, view.place(found.beside))
        gap = pick(gap, site.comparison.gap.shape, element)
        flow = jnp.where(found.mass > 0, -found.mass * found.factor * gap, 0)
    flows = [jnp.where(distance <= root.margin / 2, flow, 0) for distance in away]
    rows = *flows, *near, (near[0] | near[1]) & is_coarse(view, root)
    return jnp.stack([row.astype(view.sample.dtype) for row in rows])
