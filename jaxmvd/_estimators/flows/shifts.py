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

from ..._analysis.pivots import Pivot
from ..._analysis.sites import Threshold
from ..._distributions.laws import Flags, Reals
from ..._graph.evaluate import Values
from ..._graph.nodes import Node
from ..base import Lane
from .cells import WIDE, Cell, Root
from .crossings import examine, is_coarse, moving_gap, probability, root_speed
from .pivot_view import Index, PivotView, pick
from .roots import find_cell

# A run would hardly ever see an outcome that is rarer than this.
_RAREST = 1e-5


class Shift(NamedTuple):
    """For each element of a draw. `change` and `score` are zeros with derivatives."""

    change: Reals
    score: Reals
    missing: Flags
    coarse: Flags
    tied: Flags
    at_an_end: Flags


class _Ends(NamedTuple):
    """For a root, or summed over several: their effects on the cell, as floats.

    Attributes:
        low, high: Zeros, whose derivatives say how fast each end of the cell moves.
        near_low, near_high: How many roots lie on each.
    """

    low: Reals
    high: Reals
    near_low: Reals
    near_high: Reals
    coarse: Reals
    at_an_end: Reals


def find_shift(
    pivot: Pivot, sites: Mapping[Node, Threshold], lane: Lane, trial: Values
) -> Shift:
    """Every comparison that the draw moves must be among the boundaries of `pivot`."""
    draw = pivot.draw
    pinned = {node: lane.fixed[node] for node in pivot.pinned}
    view = PivotView(pivot, lane.fixed, pinned, None)
    boundaries = [
        sites.get(boundary.comparison.members[0]) for boundary in pivot.boundaries
    ]
    others = [one for site in boundaries if site for one in site.pivots]
    if pivot.aligned and all(one.aligned for one in others):
        return _shift(view, boundaries, lane, trial)

    def each(index: Index) -> Shift:
        return _shift(dataclasses.replace(view, index=index), boundaries, lane, trial)

    shifts = each(0) if draw.size == 1 else jax.vmap(each)(jnp.arange(draw.size))
    return jax.tree.map(lambda part: part.reshape(draw.shape), shifts)


def _shift(
    view: PivotView, sites: list[Threshold | None], lane: Lane, trial: Values
) -> Shift:
    cell, roots, missing = find_cell(view)
    sample = view.sample
    totals = _Ends(*[jnp.zeros_like(sample)] * len(_Ends._fields))
    for boundary, site, found in zip(view.pivot.boundaries, sites, roots, strict=True):
        for root in found:
            ends = functools.partial(_ends, view, site, lane, trial, cell)
            if view.index is None or boundary.aligned:
                more = ends(view.index, root)
            else:
                more = jax.vmap(ends)(jnp.arange(root.point.size), root)
                more = jax.tree.map(lambda x: x.sum(0), more)
            totals = jax.tree.map(jnp.add, totals, more)
    low, high = totals.low, totals.high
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
        totals.coarse > 0,
        (totals.near_low > 1) | (totals.near_high > 1),
        totals.at_an_end > 0,
    )


def _ends(
    view: PivotView,
    site: Threshold | None,
    lane: Lane,
    trial: Values,
    cell: Cell,
    element: Index,
    root: Root,
) -> _Ends:
    away = [abs(root.point - end.point) for end in cell]
    first, last = view.law.support(*view.parameters)
    real = (root.point > first) & (root.point < last)
    near = [real & (distance <= WIDE * root.margin) for distance in away]
    flow = jnp.zeros_like(root.point)
    coarse = at_an_end = flow > 0
    if site is not None and any(one.draw is view.pivot.draw for one in site.pivots):
        # Each element of a draw is shifted, so none is picked at random.
        chance = (
            None if view.index is None or view.pivot.draw.size == 1 else jnp.ones(())
        )
        found = examine(site, view, element, root, jnp.asarray(True), 1, chance)
        own = next(one for one in site.pivots if one.draw is view.pivot.draw)
        gap = moving_gap(lane, own, site.comparison.gap, view.place(found.beside))
        gap = pick(gap, site.comparison.gap.shape, element)
        flow = jnp.where(
            (near[0] | near[1]) & (found.mass > 0), -found.mass * found.factor * gap, 0
        )
        coarse = (near[0] | near[1]) & is_coarse(site, view, element, root, chance)
        if view.law.positive:
            beyond = jnp.minimum(*view.law.tails(root.point, *view.parameters))
            dense = view.law.density(root.point, *view.parameters) > 0.05
            speed = root_speed(site, view, element, found, trial)
            at_an_end = dense & (abs(beyond) < _RAREST) & (speed != 0)
    flows = [jnp.where(distance <= root.margin / 2, flow, 0) for distance in away]
    rows = *flows, *near, coarse, at_an_end
    return _Ends(*(row.astype(view.sample.dtype) for row in rows))
