"""How much probability crosses a threshold's surface, and where on the pivot."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._analysis import refusals
from ..._analysis.dependence import Condition
from ..._analysis.pivots import Pivot
from ..._analysis.sites import Threshold
from ..._core.faults import Code, least
from ..._core.hints import store, tangent_only
from ..._distributions import counts
from ..._distributions.laws import Flags, Reals
from ..._graph.evaluate import Values, careful, evaluate, parameters_of
from ..._graph.nodes import Node, mask
from ..._graph.operations import law_parameters
from ..base import Lane
from .pivot_view import Index, PivotView, irregular, pick, places
from .roots import WIDE, Root, find_cell, solve

# The widest blur of a root, as a share of its draw's spread.
_COARSEST = 0.05


class Found(NamedTuple):
    """One root of each element of a comparison.

    Attributes:
        root: Its upper side lies in the direction of its margin, which has a sign.
        beside: A point next to the root, at which the gap has a slope.
        mass: The root's hazard rate, with the draw's spread as the unit.
        factor: Probability flows to the upper side at mass * factor * d gap.
        place: The element of the draw that is the pivot.
    """

    root: Root
    beside: Reals
    mass: Reals
    factor: Reals
    place: Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class Crossing:
    """Events at a threshold. `chosen` is true for one of its elements at most."""

    site: Threshold
    pivot: Pivot
    found: Found
    aligned: bool
    edge = False

    @property
    def mass(self) -> Reals:
        return self.found.mass

    def move(self, chosen: Flags, point: Reals, draw: Reals) -> Reals:
        """`draw`, with the chosen event's `point` in the place of its pivot."""
        if self.aligned:
            return jnp.where(chosen, point, draw)
        here = chosen.any() & (places(draw.shape) == take(chosen, self.found.place))
        return jnp.where(here, take(chosen, point), draw)

    def direction(self, lane: Lane, chosen: Flags) -> Float[Array, ""]:
        """Zero, whose derivative is the chosen event's flow over its mass."""
        value = self.move(chosen, self.found.beside, lane.fixed[self.pivot.draw])
        gap = moving_gap(lane, self.pivot, self.site.comparison.gap, value)
        return take(chosen, gap * self.found.factor)


def take(chosen: Flags, values: Array) -> Array:
    return jnp.where(chosen, values, 0).sum()


def holds(conditions: tuple[Condition, ...], fixed: Values) -> Bool[Array, ""]:
    tests = (fixed[which] == case for which, case in conditions)
    return functools.reduce(jnp.logical_and, tests, jnp.asarray(True))


def find_crossings(site: Threshold, lane: Lane) -> tuple[list[Crossing], Code]:
    shape, size = site.comparison.gap.shape, site.comparison.gap.size
    aligned = all(pivot.aligned for pivot in site.pivots)
    draws = [pivot.draw for pivot in site.pivots]
    pinned = {
        node: lane.fixed[node]
        for pivot in site.pivots
        for node in pivot.pinned
        if node not in draws
    }
    crossings, codes = [], []
    for pivot in site.pivots:
        view = PivotView(pivot, lane.fixed, pinned, None)
        if aligned:
            found, missing, coarse = _cross(site, view, None, None)
        else:
            uniform = lane.uniforms.take() if pivot.draw.size > 1 else None
            each = functools.partial(_cross, site, view, uniform)
            results = each(0) if size == 1 else jax.vmap(each)(jnp.arange(size))
            found, missing, coarse = jax.tree.map(lambda x: x.reshape(shape), results)

        # A condition on the pivot itself could be otherwise at the root.
        own = mask([pivot.draw])
        conditions = tuple(c for c in site.conditions if not c[0].lineage & own)
        matters = holds(() if site.recall else conditions, lane.fixed)
        for one in found:
            mass = jnp.where(matters, one.mass, 0).astype(float)
            one = one._replace(mass=store(mass))
            crossings.append(Crossing(site, pivot, one, aligned))
        codes += [
            lane.faults.flag(
                refusals.several_roots(site.node), matters & missing.any()
            ),
            lane.faults.flag(refusals.too_coarse(site.node), matters & coarse.any()),
        ]
    return crossings, least(codes)


def _cross(
    site: Threshold, view: PivotView, uniform: Array | None, element: Index
) -> tuple[list[Found], Flags, Flags]:
    equation, chance = view.pivot.equation, None
    if element is not None:
        index, chance = _choose_index(view, element, uniform)
        view = dataclasses.replace(view, index=index)
    cell, _, missing = find_cell(view)
    roots, lost = solve(view, equation, element, cell)
    roots = [root._replace(margin=store(root.margin)) for root in roots]
    width = (
        probability(view, cell.low.point, cell.high.point)
        if view.pivot.boundaries
        else 1
    )
    found: list[Found] = []
    coarse = jnp.zeros(view.sample.shape, bool)
    for number, root in enumerate(roots):
        inside = (root.point > cell.low.point) & (root.point < cell.high.point)
        coarse |= inside & is_coarse(view, root)
        valid = jnp.asarray(True)
        for earlier in roots[:number]:
            valid &= ~(abs(earlier.point - root.point) < WIDE * root.margin)
        one = _oriented(
            site,
            view,
            element,
            examine(site, view, element, root, valid, width, chance),
        )
        if view.pivot.boundaries:
            after = one.root.point + WIDE * one.root.margin
            inside = (after > cell.low.point) & (after < cell.high.point) & (width > 0)
            one = one._replace(mass=jnp.where(inside, one.mass, 0))
        found.append(one)
    return found, jnp.broadcast_to(missing | lost, coarse.shape), coarse


def _oriented(site: Threshold, view: PivotView, element: Index, found: Found) -> Found:
    """Turn the root, so that its upper side is the same side for every pivot.

    Comparisons that share a surface take turns to cross it, and must all go one way.
    That is the way of one fixed direction in the noise.
    """
    own, gap = view.pivot.draw, site.comparison.gap
    if len(site.draws) < 2 and (not site.draws or own.size == 1 or element is None):
        return found
    draws = {draw: view.fixed[draw] for draw in site.draws} | {
        own: view.place(found.beside)
    }

    def at(draws: Values) -> Reals:
        return pick(view.given([gap], draws)[gap], gap.shape, element)

    _, slope = jax.jvp(at, (draws,), ({draw: irregular(draw) for draw in draws},))
    sign = jnp.where(slope * found.factor < 0, -1, 1).astype(found.beside.dtype)
    root = found.root._replace(margin=store(sign * found.root.margin))
    return found._replace(root=root, factor=sign * found.factor)


def examine(
    site: Threshold,
    view: PivotView,
    element: Index,
    root: Root,
    valid: Flags,
    width: Reals | int,
    chance: Array | None,
) -> Found:
    """The flow at `root`, if it is `valid` and the comparison does flip there."""
    gap, law, parameters, sample = (
        site.comparison.gap,
        view.law,
        view.parameters,
        view.sample,
    )
    spread, (first, last) = law.spread(*parameters), law.support(*parameters)
    before, after = (root.point + side * WIDE * root.margin for side in (-1, 1))
    outcomes = [view.value(site.node, element, point) for point in (before, after)]
    valid &= (outcomes[0] != outcomes[1]) & (before > first) & (after < last)

    sides = [root.point + side * root.margin for side in (-1, 1)]
    slopes = [view.slope(gap, element, point) for point in sides]
    left = (abs(slopes[0]) > abs(slopes[1])) | jnp.isnan(slopes[1])
    beside, slope = jnp.where(left, *sides), jnp.where(left, *slopes)
    valid &= jnp.isfinite(slope) & (slope != 0)
    beside = jnp.where(valid, beside, sample)
    hazard = law.density(root.point, *parameters) * spread / width
    return Found(
        root,
        beside,
        jnp.where(valid, hazard * _share(site, view, element, beside, chance), 0),
        jnp.where(valid, 1 / (slope * spread), 0),
        jnp.broadcast_to(0 if view.index is None else view.index, sample.shape),
    )


def is_coarse(view: PivotView, root: Root) -> Flags:
    spread = view.law.spread(*view.parameters)
    likely = view.law.density(root.point, *view.parameters) * spread > 0.05
    return likely & (root.margin > _COARSEST * spread)


def probability(view: PivotView, low: Reals, high: Reals) -> Reals:
    """That the pivot lies between `low` and `high`."""
    first, last = (view.law.tails(end, *view.parameters) for end in (low, high))
    return jnp.where(first[0] < 0.5, last[0] - first[0], first[1] - last[1])


def moving_gap(lane: Lane, pivot: Pivot, gap: Node, value: Reals) -> Reals:
    """Zero, with the derivative of `gap` where the pivot's draw is `value`."""
    draw = pivot.draw
    for node in law_parameters(draw):
        drift = draw.params["law"].drift(value, lane.fixed[node])
        value = value + drift * tangent_only(lane.values[node])
    changed = {node: lane.values[node] for node in pivot.pinned}
    values = evaluate([gap], lane.values, {**changed, draw: value}, rule=careful)
    return tangent_only(values[gap])


def _choose_index(
    view: PivotView, element: Index, uniform: Array | None
) -> tuple[Index, Float[Array, ""] | None]:
    """Which element of the draw to move, and its chance if it is drawn at random.

    The choice must not depend on the value of that element.
    """
    draw, equation = view.pivot.draw, view.pivot.equation
    if uniform is None or equation.aligned:
        return 0 if draw.size == 1 else element, None
    core = None if equation.quadratic else equation.core
    node, shape = core or equation.comparison.gap, equation.comparison.gap.shape

    def gap(value: Reals) -> Reals:
        return pick(view.given([node], {draw: value})[node], shape, element)

    slopes = jax.grad(gap)(jnp.full(draw.shape, 0.5, draw.dtype))
    if core is not None:
        return jnp.argmax(abs(slopes * _spread(draw, view.fixed))), None
    likely = (abs(slopes.ravel()) > 0).astype(uniform.dtype)
    chances = likely + 0.1 * jnp.maximum(likely.sum(), 1) / draw.size
    index = counts.pick(uniform, chances)
    return index, chances[index] / chances.sum()


def _spread(draw: Node, fixed: Values) -> Array:
    return draw.params["law"].spread(*parameters_of(draw, fixed))


def _share(
    site: Threshold, view: PivotView, element: Index, point: Reals, chance: Array | None
) -> Reals | float:
    """The part of the surface at `point` that this pivot accounts for.

    Pivots share it in proportion to their squared slopes, which bounds each flow.
    """
    if len(site.pivots) == 1 and chance is None:
        return 1.0
    gap, own = site.comparison.gap, view.pivot.draw
    draws = {pivot.draw: view.fixed[pivot.draw] for pivot in site.pivots}
    draws[own] = view.place(point)

    def at(changes: Values) -> Reals:
        return pick(view.given([gap], {**draws, **changes})[gap], gap.shape, element)

    if element is None:
        slopes = {
            draw: jax.jvp(at, ({draw: value},), ({draw: jnp.ones_like(value)},))[1]
            for draw, value in draws.items()
        }
    else:
        slopes = jax.grad(at)(draws)
    sizes = {draw: abs(slopes[draw] * _spread(draw, view.fixed)) for draw in draws}
    reduce = (lambda x: x) if element is None else jnp.max
    largest = functools.reduce(jnp.maximum, map(reduce, sizes.values()))
    squares = {draw: (size / largest) ** 2 for draw, size in sizes.items()}
    if element is None:
        return squares[own] / sum(squares.values())
    part = (
        squares[own].sum()
        if chance is None
        else squares[own].ravel()[view.index] / chance
    )
    return part / sum(square.sum() for square in squares.values())
