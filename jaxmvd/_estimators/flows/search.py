"""Find the roots of a gap that has no closed form.

A grid along the pivot shows the intervals in which the outcome flips, and those in which
the gap turns back from 0. They are bisected, or one that is drawn at random.
The sample itself then tests the result.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._analysis.pivots import Comparison
from ..._core.hints import store
from ..._distributions.laws import Flags, Reals
from ..._graph.nodes import Node
from .cells import WIDE, Cell, Root, floored
from .pivot_view import Index, PivotView, pick, ulp
from .shares import draw_index

_GRID, _TURN_HALVINGS = 36, 14
# At a true root the gap is as near 0 as this share of the draw's spread would bring it.
_NEAR = 2e-3
# The least density that a root is guessed to have, and the chance of one at a far turn.
_FAINT = 0.02


class _Progress(NamedTuple):
    """`kept` has the two neighbouring floats of each root that is wanted."""

    pending: Flags
    start: Reals
    number: Int[Array, "..."]
    passed: Int[Array, "..."]
    uniform: Reals
    kept: Sequence[tuple[Reals, ...]]


def search(
    view: PivotView,
    comparison: Comparison,
    element: Index,
    cell: Cell,
    uniform: Array | None,
) -> tuple[list[Root], Flags, Array | int]:
    """Roots, whether some are missing, and how many each stands for.

    With `uniform` it is one root at random. Without, those next to the sample.
    """
    gap, sample = comparison.gap, view.sample

    def look(point: Reals) -> tuple[Flags, Reals, Reals]:
        def both(point: Reals) -> tuple[Reals, Flags]:
            member = comparison.members[0]
            values = view.given([gap, member], {view.pivot.draw: view.place(point)})
            return tuple(pick(values[x], x.shape, element) for x in (gap, member))  # pyright: ignore

        value, slope, outcome = jax.jvp(
            both, (point,), (jnp.ones_like(point),), has_aux=True
        )
        return outcome, value, slope

    def sides(point: Reals) -> tuple[Reals, Reals]:
        """The gap and its slope, which is 0 where those of the sides cancel."""

        def both(point: Reals) -> list[Reals]:
            values = view.given(gap.args, {view.pivot.draw: view.place(point)})
            return [pick(values[side], gap.shape, element) for side in gap.args]

        values, (first, second) = jax.jvp(both, (point,), (jnp.ones_like(point),))
        cancel = abs(first - second) < WIDE * ulp(first)
        return values[0] - values[1], jnp.where(cancel, 0, first - second)

    points = _grid(view, cell)
    nearby = sample + _NEAR * view.spread + ulp(sample)
    outcomes, gaps, slopes = jax.vmap(look)(
        jnp.concatenate([points, jnp.stack([sample, nearby])])
    )
    seen, heights = outcomes[-2:], gaps[-2:]
    outcomes, gaps, slopes = outcomes[:-2], gaps[:-2], slopes[:-2]
    # Beyond the cell the gap may not be defined.
    for outer, inner in (0, 1), (-1, -2):
        undefined = jnp.isnan(gaps[outer])
        points, outcomes = (
            x.at[outer].set(jnp.where(undefined, x[inner], x[outer]))
            for x in (points, outcomes)
        )
    heading = jnp.sign(slopes) * jnp.where(gaps == 0, 0, jnp.sign(gaps))
    turns = (heading[:-1] <= 0) & (heading[1:] >= 0) & (heading[:-1] != heading[1:])
    pending = (turns | (outcomes[:-1] != outcomes[1:])) & (points[:-1] < points[1:])
    flips, weight, skipped = outcomes[:-1] != outcomes[1:], 1, jnp.zeros_like(pending)
    if uniform is not None:
        chances = _promise(view, points, gaps, slopes, flips)
        here, weight, uniform = _one_interval(jnp.where(pending, chances, 0), uniform)
        pending, skipped = here, pending & ~here
    nowhere = (jnp.full_like(sample, jnp.nan),) * 2
    none = jnp.zeros(sample.shape, jnp.int32)
    first = _Progress(
        pending,
        points[0],
        none,
        (skipped & flips & (points[1:] <= sample)).sum(0, jnp.int32),
        jnp.broadcast_to(0.0 if uniform is None else uniform, sample.shape).astype(
            float
        ),
        [nowhere] * (2 if uniform is None else 1),
    )
    one_more = functools.partial(_next_root, look, points, outcomes, slopes, sample)
    found = lax.while_loop(lambda x: x.pending.any(), one_more, first)

    roots, missing = [], jnp.asarray(False)
    for ends in found.kept:
        # Computed again, both may round onto the flat side of a kink, as of `clip`.
        off = jnp.finfo(sample.dtype).eps ** (2 / 3) * (view.spread + abs(ends[0]))
        probes = jnp.stack([*ends, ends[0] - off, ends[1] + off]).astype(sample.dtype)
        # Stored, since a second copy could round to the kink's other side.
        values, steepness = map(store, jax.vmap(sides)(probes))
        flat = (steepness[:2] == 0).all(0)
        probes, values, steepness = (
            jnp.where(flat, x[2:], x[:2]) for x in (probes, values, steepness)
        )
        left = (abs(steepness[0]) > abs(steepness[1])) | jnp.isnan(steepness[1])
        point, value, slope = (jnp.where(left, *x) for x in (probes, values, steepness))
        error = pick(view.rounding(gap, point), gap.shape, element)
        back = flat & (abs(value) < 2 * off * abs(slope) + error) & (slope != 0)
        point = jnp.where(back, point - value / slope, point).astype(sample.dtype)
        # Where the sides are equal but for rounding, the outcome flips at random.
        point = jnp.where((slope == 0) & (abs(value) <= WIDE * error), jnp.nan, point)
        roots.append(floored(view, Root(point, error / abs(slope))))
        far = abs(value) > _NEAR * view.spread * abs(slope) + WIDE * error
        missing |= far & ~jnp.isnan(point)
    # Two points, since rounding can misplace one that lies next to a root.
    misplaced = (seen != outcomes[0]) != (found.passed % 2 == 1)
    clear = ~(
        abs(heights[0]) <= WIDE * pick(view.rounding(gap, sample), gap.shape, element)
    )
    clear &= ~(skipped & (points[:-1] <= nearby) & (points[1:] > sample)).any(0)
    missing |= misplaced.all(0) & clear & (sample > points[1]) & (nearby < points[-2])
    return roots, missing, 1 if uniform is None else weight * found.number


def _promise(
    view: PivotView, points: Array, gaps: Array, slopes: Array, flips: Flags
) -> Float[Array, "intervals ..."]:
    """A guess at the mass of the roots in each interval of the grid. It is never 0."""
    density = view.law.density(points, *view.parameters) * view.spread
    density = store(
        jnp.where(jnp.isfinite(density), density, 0).clip(_FAINT, 1 / _FAINT)
    )
    reach = jnp.fmax(abs(slopes[:-1]), abs(slopes[1:])) * (points[1:] - points[:-1])
    near = flips | ~(jnp.fmin(abs(gaps[:-1]), abs(gaps[1:])) > reach)
    return jnp.maximum(density[:-1], density[1:]) * jnp.where(near, 1, _FAINT)


def _one_interval(
    chances: Float[Array, "intervals ..."], uniform: Array
) -> tuple[Flags, Reals, Reals]:
    """Flags for one of positive chance if any, its weight, and a new uniform."""
    chances = store(chances.astype(float))
    order = lax.broadcasted_iota(jnp.int32, chances.shape, 0)
    index = draw_index(uniform, chances)
    here = (order == index) & (chances > 0)
    own, before, total = (
        jnp.where(x, chances, 0).sum(0) for x in (here, order < index, True)
    )
    own = jnp.where(own > 0, own, 1)
    return here, total / own, ((uniform * total - before) / own).clip(0, 1 - 1e-7)


def _first(flags: Flags) -> Flags:
    order = lax.broadcasted_iota(jnp.int32, flags.shape, 0)
    return order == jnp.where(flags, order, len(flags)).min(0)


def _grid(view: PivotView, cell: Cell) -> Float[Array, "points ..."]:
    """A root on an end of the cell may belong to it, so there is a point on each side."""
    low, high = cell.low.at(1), cell.high.at(-1)
    low = jnp.maximum(low, 1e-20) if view.law.positive else low
    inner = jnp.asarray(view.law.grid(_GRID, *view.parameters), low.dtype)
    inner = inner.reshape(inner.shape + (1,) * (low.ndim + 1 - inner.ndim))
    inner = jnp.minimum(jnp.maximum(inner, low), high)
    ends = jnp.stack([cell.low.at(-WIDE), low]), jnp.stack([high, cell.high.at(WIDE)])
    return jnp.concatenate([ends[0], inner, ends[1]])


def _next_root(
    look: Callable[[Reals], tuple[Flags, Reals, Reals]],
    points: Array,
    outcomes: Array,
    slopes: Array,
    sample: Reals,
    progress: _Progress,
) -> _Progress:
    """Bisect the first interval that is pending, or the part of it up to its turn."""
    pending = progress.pending
    here = _first(pending)
    active = pending.any(0)

    def at(values: Array) -> Array:
        return jnp.where(here, values, 0).sum(0).astype(values.dtype)

    low, high, last = at(points[:-1]), at(points[1:]), at(outcomes[1:])
    resumed = progress.start > low
    low, first = jnp.maximum(low, progress.start), at(outcomes[:-1]) != resumed
    turns = active & (first == last)
    falls = at(slopes[:-1]) != 0
    way = jnp.sign(jnp.where(falls, at(slopes[:-1]), at(slopes[1:])))

    def halve(_: Array, ends: tuple[Reals, Reals]) -> tuple[Reals, Reals]:
        half = (ends[0] + ends[1]) / 2
        early = (look(half)[2] * way > 0) == falls
        return jnp.where(early, half, ends[0]), jnp.where(early, ends[1], half)

    before, after = lax.fori_loop(0, _TURN_HALVINGS * turns.any(), halve, (low, high))
    turn = jnp.where(falls, after, before)
    crosses = turns & (look(turn)[0] != first)
    found = crosses | (active & ~turns)
    ends = _bisect(
        lambda x: look(x)[0] == first, low, jnp.where(turns, turn, high), found
    )
    number, uniform = progress.number + found, progress.uniform
    passed = found & (ends[1] <= sample)
    if len(progress.kept) == 1:
        wanted = [found & (uniform * number < 1)]
        rescaled = jnp.where(
            wanted[0], uniform * number, (uniform * number - 1) / (number - 1)
        )
        uniform = jnp.where(found, jnp.minimum(rescaled, 1 - 1e-7), uniform)
    else:
        wanted = [passed, found & ~passed & jnp.isnan(progress.kept[1][0])]
    kept = [
        jax.tree.map(functools.partial(jnp.where, flag), ends, old)
        for flag, old in zip(wanted, progress.kept, strict=True)
    ]
    start = jnp.where(crosses, turn, progress.start)
    return _Progress(
        pending & ~(here & ~(crosses & (turn > low))),
        start,
        number,
        progress.passed + passed,
        uniform,
        kept,
    )


def count_ends(
    view: PivotView, draw: Node, element: Index, cell: Cell
) -> tuple[list[Root], Flags]:
    """Where a discrete draw leaves its outcome, on each side of the sample."""
    sampled, sample = pick(view.fixed[draw], draw.shape, element), view.sample

    def same(point: Reals) -> Flags:
        return view.value(draw, element, point) == sampled

    points = _grid(view, cell)[1:-1]
    differs, roots = ~jax.vmap(same)(points), []
    low = jnp.where(differs & (points < sample), points, -jnp.inf).max(0)
    high = jnp.where(differs & (points > sample), points, jnp.inf).min(0)
    for ends, test in ((low, sample), lambda x: ~same(x)), ((sample, high), same):
        found = jnp.isfinite(ends[0] + ends[1])
        point = jnp.where(found, _bisect(test, *ends, found)[1], jnp.nan)
        roots.append(floored(view, Root(point, jnp.zeros_like(point))))
    return roots, jnp.asarray(False)


def _bisect(
    holds: Callable[[Reals], Flags], low: Reals, high: Reals, wanted: Flags
) -> tuple[Reals, Reals]:
    """Two neighbouring floats, of which `holds` is true at the first alone."""

    def middle(ends: tuple[Array, Array]) -> Array:
        left, right = ends
        return (left >> 1) + (right >> 1) + (left & right & 1)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        half = middle(ends)
        same = holds(_from_order(half, low)) | (half == ends[0])
        return jnp.where(same, half, ends[0]), jnp.where(same, ends[1], half)

    ends = lax.while_loop(
        lambda ends: (wanted & (middle(ends) > ends[0])).any(),
        halve,
        (_order(low), _order(high)),
    )
    return _from_order(ends[0], low), _from_order(ends[1], low)


def _order(value: Reals) -> Int[Array, "..."]:
    """An integer for each float, in the same order."""
    bits = lax.bitcast_convert_type(abs(value), jnp.dtype(f"i{value.dtype.itemsize}"))
    return jnp.where(value < 0, -bits, bits)


def _from_order(order: Int[Array, "..."], like: Reals) -> Reals:
    size = lax.bitcast_convert_type(abs(order), like.dtype)
    return jnp.where(order < 0, -size, size)
