"""How much probability crosses a threshold's surface, and where on the pivot."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._analysis import refusals
from ..._analysis.dependence import Condition
from ..._analysis.pivots import Pivot, are_summands
from ..._analysis.sites import Threshold
from ..._core.faults import CLEAR, Code, least
from ..._core.hints import if_any_lane, store, tangent_only
from ..._distributions.laws import Flags, Reals, StandardUniform
from ..._graph.evaluate import Values, careful, evaluate
from ..._graph.nodes import Node, mask
from ..._graph.queries import law_parameters
from ..base import Lane
from .cells import WIDE, Cell, Root, fitted, reach, takes_left
from .elements import choose_element, visibility
from .pivot_view import Index, PivotView, irregular, pick, places
from .roots import find_cell, solve
from .shares import choose_index, share, spread_of
from .tails import Exponents, is_crowded, tail_exponents
from .trial import push

# The widest blur of a root, as a share of its draw's spread.
_COARSEST = 0.05
# A density, with that spread as the unit, at which a root adds nothing to speak of.
_UNLIKELY = 1e-3


class Found(NamedTuple):
    """One root of each element of a comparison.

    Attributes:
        root: Its upper side lies in the direction of its margin, which has a sign.
        beside: A point next to the root, at which the gap has a slope.
        reach: How many margins away a twin comparison is taken to have flipped too.
        mass: The root's hazard rate, with the draw's spread as the unit.
        factor: Probability flows to the upper side at mass * factor * d gap.
        place: The element of the draw that is the pivot.
        lost: Whether it flips at a likely root, beside which the gap has no slope.
    """

    root: Root
    beside: Reals
    reach: Reals
    mass: Reals
    factor: Reals
    place: Int[Array, "..."]
    lost: Flags


@dataclasses.dataclass(frozen=True)
class Crossing:
    """Events at a threshold. `chosen` is true for one of its elements at most.

    With an `element`, that one alone was solved, and it stands for all.
    """

    site: Threshold
    pivot: Pivot
    found: Found
    aligned: bool
    element: Index
    edge = False

    @property
    def mass(self) -> Reals:
        return self.found.mass

    def flags(self, chosen: Flags) -> Flags:
        """True for the element of the comparison that is `chosen`."""
        if self.element is None:
            return chosen
        return chosen & (places(self.site.node.shape) == self.element)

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
        if self.element is not None:
            gap = pick(gap, gap.shape, self.element)
        return take(chosen, gap * self.found.factor)


def take(chosen: Flags, values: Array) -> Array:
    return jnp.where(chosen, values, 0).sum()


def holds(conditions: tuple[Condition, ...], fixed: Values) -> Bool[Array, ""]:
    tests = (fixed[which] == case for which, case in conditions)
    return functools.reduce(jnp.logical_and, tests, jnp.asarray(True))


def find_crossings(
    site: Threshold, lane: Lane, trial: Values
) -> tuple[list[Crossing], Code]:
    aligned = all(pivot.aligned for pivot in site.pivots)
    crossings, codes = [], []
    for part, needed in _parts(site, lane.fixed):
        find = functools.partial(_find, part, lane, trial, aligned)
        found, code = find() if needed is True else if_any_lane(needed, find)
        # It also runs where only another lane, or another member of a batch, needs it.
        codes.append(jnp.where(needed, code, CLEAR))
        crossings += [
            Crossing(
                site,
                pivot,
                one._replace(mass=jnp.where(needed, one.mass, 0)),
                aligned,
                element,
            )
            for pivot, (roots, element) in zip(part.pivots, found, strict=True)
            for one in roots
        ]
    return crossings, least(codes)


def _parts(site: Threshold, fixed: Values) -> list[tuple[Threshold, Any]]:
    """What to solve, and when. Of the terms of a sum, the widest alone is searched."""
    draws = [pivot.draw for pivot in site.pivots]
    needed = _matters(site, draws, fixed) if site.occasional else True
    if not (site.searched and are_summands(site.pivots)):
        return [(site, needed)]
    widest = jnp.stack([jnp.mean(spread_of(draw, fixed)) for draw in draws]).argmax()
    return [
        (dataclasses.replace(site, pivots=(pivot,)), (widest == number) & needed)
        for number, pivot in enumerate(site.pivots)
    ]


def _matters(site: Threshold, draws: Sequence[Node], fixed: Values) -> Bool[Array, ""]:
    """A condition on one of the `draws` could be otherwise at the root."""
    conditions = tuple(c for c in site.conditions if not c[0].lineage & mask(draws))
    return holds(() if site.persists else conditions, fixed)


def _find(
    site: Threshold, lane: Lane, trial: Values, aligned: bool
) -> tuple[list[tuple[list[Found], Index]], Code]:
    """The roots along each pivot, and the element if only one was solved."""
    shape, size = site.comparison.gap.shape, site.comparison.gap.size
    draws = [pivot.draw for pivot in site.pivots]
    pinned = {
        node: lane.fixed[node]
        for pivot in site.pivots
        for node in pivot.pinned
        if node not in draws
    }
    found, codes, exponents = [], [], []
    for pivot in site.pivots:
        searched, chosen = (
            pivot.equation.core is None,
            not aligned and pivot.draw.size > 1,
        )
        uniforms = [lane.uniforms.take() if x else None for x in (chosen, searched)]
        view = PivotView(pivot, lane.fixed, pinned, None)
        each = functools.partial(_cross, site, view, trial, *uniforms)
        element, weight, visible = None, 1, visibility(site, lane.fixed)
        if aligned:
            crossed = each(None)
        elif site.one_serves(searched):
            element, weight = choose_element(
                site, view, uniforms[0], lane.uniforms.take()
            )
            crossed, visible = each(element), pick(visible, shape, element)
        else:
            crossed = each(0) if size == 1 else jax.vmap(each)(jnp.arange(size))
            crossed = jax.tree.map(lambda x: x.reshape(shape), crossed)
        matters = _matters(site, [pivot.draw], lane.fixed)
        weight = jnp.where(matters, weight * visible, 0)
        found.append(([_weighed(x, weight, visible) for x in crossed.found], element))
        exponents += [crossed.exponents] if crossed.exponents else []
        codes += [
            lane.faults.flag(problem(site.node), matters & flags.any())
            for problem, flags in (
                (refusals.several_roots, crossed.missing),
                (refusals.too_coarse, crossed.coarse),
            )
        ]
    if site.may_crowd:
        bad = lane.often(holds(site.conditions, lane.fixed) & is_crowded(exponents))
        codes.append(lane.faults.flag(refusals.crowded(site.node), bad))
    return found, least(codes)


class _Crossed(NamedTuple):
    """One pivot's roots, and what may be wrong with them."""

    found: list[Found]
    missing: Flags
    coarse: Flags
    exponents: Exponents | None


def _weighed(found: Found, weight: Reals, visible: Reals) -> Found:
    """A root that is hardly `visible` has less mass, and its factor makes up for that."""
    mass = jnp.where(weight > 0, found.mass * weight, 0).astype(float)
    factor = (found.factor / visible).astype(found.factor.dtype)
    return found._replace(mass=store(mass), factor=factor)


def _cross(
    site: Threshold,
    view: PivotView,
    trial: Values,
    among_elements: Array | None,
    among_roots: Array | None,
    element: Index,
) -> _Crossed:
    pivot, chance = view.pivot, None
    if element is not None:
        index, chance = choose_index(view, element, among_elements)
        view = view.at(index)
    cell, _, missing = find_cell(view)
    roots, lost, weight = solve(view, pivot.equation, element, cell, among_roots)
    roots = [root._replace(margin=store(root.margin)) for root in roots]
    bounded = pivot.boundaries or pivot.remembered
    width = probability(view, cell.low.point, cell.high.point) if bounded else 1
    found: list[Found] = []
    coarse = jnp.zeros(view.sample.shape, bool)
    for number, root in enumerate(roots):
        valid = jnp.asarray(width > 0)
        for earlier in roots[:number]:
            valid &= ~(abs(earlier.point - root.point) < WIDE * root.margin)
        touches = site.may_touch and (
            abs(root.point - cell.low.point) < root.margin + cell.low.margin
        ) & (cell.low.point > view.law.support(*view.parameters)[0])
        one = examine(site, view, element, root, valid, width, chance, touches)
        inside = (root.point > cell.low.point) & (root.point < cell.high.point)
        coarse |= inside & is_coarse(site, view, element, root, chance)
        missing |= inside & one.lost
        counted = _in_support(site, view, element, one, trial)
        one = _oriented(site, view, element, one)
        if pivot.boundaries:
            counted &= _in_cell(view, one.root, cell)
        found.append(one._replace(mass=jnp.where(counted, one.mass * weight, 0)))
    exponents = None
    if site.may_crowd and not pivot.remembered:
        exponents = tail_exponents(site, view, element, cell, chance)
    return _Crossed(
        found, jnp.broadcast_to(missing | lost, coarse.shape), coarse, exponents
    )


def _in_cell(view: PivotView, root: Root, cell: Cell) -> Flags:
    """A root on a boundary belongs to the cell that holds its upper side."""
    (first, last), after = view.law.support(*view.parameters), root.at(WIDE)
    above = (after > cell.low.point) | (cell.low.point == first)
    return above & ((after < cell.high.point) | (cell.high.point == last))


def may_end(pivot: Pivot) -> bool:
    """Whether the draw's density is positive at an end of its support."""
    return pivot.draw.params["law"].positive


def _in_support(
    site: Threshold, view: PivotView, element: Index, found: Found, trial: Values
) -> Flags:
    """A root on an end counts if it moves inwards in the trial direction.

    Where the expectation has a derivative, that on any one side is it.
    """
    (first, last), (point, margin) = view.law.support(*view.parameters), found.root
    inside = (point > first) & (point < last)
    if not may_end(view.pivot):
        return inside
    speed = root_speed(site, view, element, found, trial)
    inside = jnp.where(abs(point - first) <= margin / 4, speed > 0, inside)
    return jnp.where(abs(point - last) <= margin / 4, speed < 0, inside)


def root_speed(
    site: Threshold, view: PivotView, element: Index, found: Found, trial: Values
) -> Reals:
    """How fast a root moves in the trial direction, in spreads of its draw."""
    gap, changed = site.comparison.gap, {view.pivot.draw: view.place(found.beside)}
    tangent = push([gap], view.fixed, trial, {**view.pinned, **changed})[gap]
    return jnp.where(
        found.factor == 0, 0, -pick(tangent, gap.shape, element) * found.factor
    )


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
    touches: Flags | bool = False,
) -> Found:
    """The flow at `root`, if it is `valid` and the comparison flips or `touches` there."""
    gap, law, parameters, sample = (
        site.comparison.gap,
        view.law,
        view.parameters,
        view.sample,
    )
    spread, root = view.spread, fitted(site.node, view, element, root)
    before, after = (root.point + side * WIDE * root.margin for side in (-1, 1))
    outcomes = [view.value(site.node, element, point) for point in (before, after)]
    flips = outcomes[0] != outcomes[1]
    valid &= flips | touches
    if isinstance(law, StandardUniform):
        # No draw is 1, where an inverse transform is infinite, and no phantom may be.
        valid &= (after != 1) | jnp.isfinite(view.value(gap, element, after))

    sides = [root.point + side * root.margin for side in (-1, 1)]
    slopes = [view.slope(gap, element, point) for point in sides]
    inside = sides[0] > law.support(*parameters)[0]
    left = flips & takes_left(slopes[0], slopes[1], sample, inside)
    beside, slope = jnp.where(left, *sides), jnp.where(left, *slopes)
    sloping = jnp.isfinite(slope) & (slope != 0)
    likely = law.density(root.point, *parameters) * spread > _UNLIKELY
    lost, valid = valid & flips & likely & ~sloping, valid & sloping
    beside = jnp.where(valid, beside, sample)
    hazard = law.density(root.point, *parameters) * spread / width
    return Found(
        root,
        beside,
        reach(root, spread),
        jnp.where(valid, hazard * share(site, view, element, beside, chance), 0),
        jnp.where(valid, 1 / (slope * spread), 0),
        jnp.broadcast_to(0 if view.index is None else view.index, sample.shape),
        lost,
    )


def is_coarse(
    site: Threshold, view: PivotView, element: Index, root: Root, chance: Array | None
) -> Flags:
    """Whether rounding blurs a root that has a part of the flow worth having."""
    part = view.law.density(root.point, *view.parameters) * view.spread
    if len(site.pivots) > 1:
        part = jnp.where(share(site, view, element, root.point, chance) < 0.1, 0, part)
    return (part > 0.05) & (root.margin > _COARSEST * view.spread)


def probability(view: PivotView, low: Reals, high: Reals) -> Reals:
    """That the pivot lies between `low` and `high`."""
    first, last = (view.law.tails(end, *view.parameters) for end in (low, high))
    return jnp.where(first[0] < 0.5, last[0] - first[0], first[1] - last[1])


def moving_gap(lane: Lane, pivot: Pivot, gap: Node, value: Reals) -> Reals:
    """Zero, with the derivative of `gap` where the pivot's draw is `value`."""
    draw = pivot.draw
    parameters = (lane.values[node] for node in law_parameters(draw))
    value = draw.params["law"].moving(value, *parameters)
    changed = {node: lane.values[node] for node in pivot.pinned}
    values = evaluate([gap], lane.values, {**changed, draw: value}, rule=careful)
    return tangent_only(values[gap])
