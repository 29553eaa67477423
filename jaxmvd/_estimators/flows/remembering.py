"""What a path keeps of the last draw that moved its state, so that it can be a pivot."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._analysis import refusals
from ..._analysis.lines import StageLine, Switch
from ..._analysis.remembered import Mapped, Remembered
from ..._analysis.sites import Sites
from ..._core.faults import Code, least
from ..._distributions.laws import Flags, Reals
from ..._graph.evaluate import Values, careful, evaluate
from ..._graph.nodes import Node
from ..base import Lane, Moving
from .cells import WIDE
from .pivot_view import irregular, pick, places, ulp

# Two roots that are this many roundings apart, or fewer, count as one.
_BLUR = 4
# In blurs: how far a true twin can lie, and how far the phantoms of a root reach.
_TWIN, _REACH = 0.4, 12


class _Point(NamedTuple):
    """A value of the pivot at which something switches.

    Attributes:
        speed: Its derivative in the trial direction, or NaN if no site lies there.
    """

    place: Reals
    blur: Reals
    speed: Reals


class _Moving(NamedTuple):
    value: Float[Array, ""]
    operands: list[Float[Array, ""]]
    directions: Values


class Recollection(NamedTuple):
    """`source` is a number, and `turning` has the trial tangents of the directions."""

    moving: Moving[_Moving]
    source: Float[Array, ""]
    low: _Point
    high: _Point
    turning: Values


class Remembering:
    def __init__(self, sites: Sites, plan: Remembered) -> None:
        self._plan = plan
        thresholds = sites.start.thresholds + sites.transition.thresholds
        read = [x for site in thresholds for x in (site.comparison.gap, site.node)]
        read += sites.transition.stage.nodes
        self._originals = plan.originals(sites.program, read)
        # Each comparison that has a pair of its own, and whether it has this pivot.
        self._sites = {
            self._originals.get(member, member): any(
                pivot.draw is plan.draw for pivot in site.pivots
            )
            for site in thresholds
            for member in site.comparison.members
            if site.lasting
        }

    def recall(self, lane: Lane, memory: Recollection) -> None:
        """Give the lane the values of the copy of its step."""
        plan, moving = self._plan, memory.moving.value
        ends = memory.low, memory.high
        inner = memory.low.place + memory.low.blur, memory.high.place - memory.high.blur
        numbers = *(x.place for x in ends), *inner, memory.source, *moving.operands
        given = dict(zip(plan.draw.args, (moving.value, *numbers), strict=True))
        given |= {plan.directions[leaf]: x for leaf, x in moving.directions.items()}
        given[plan.draw] = moving.value
        for values, inputs in (
            (lane.values, given),
            (lane.fixed, lax.stop_gradient(given)),
        ):
            values |= inputs
            values |= {
                new: values[old]
                for new, old in self._originals.items()
                if old in values
            }

    def advance(
        self, lane: Lane, memory: Recollection | None, trial: Values
    ) -> tuple[Recollection, Code]:
        """The line through the next state, and a fault if two surfaces are tied."""
        line = self._plan.line
        stage = line.start if lane.first else line.transition
        memory = memory or self._blank()
        old, turning = memory.moving.value, memory.turning
        if lane.first:
            old, turning = old._replace(directions={}), {}
        chosen = self._choose(stage, lane.fixed)
        fresh = jnp.stack([jnp.asarray(False), *(x.any() for x in chosen)]).any()

        def directions(of_leaves: Values) -> Values:
            found = {leaf: jnp.where(fresh, 0, x) for leaf, x in of_leaves.items()}
            for source, flags in zip(stage.sources, chosen, strict=True):
                found[source.value] = found.get(source.value, 0.0) + flags
            return found

        moving, source, ends = self._refreshed(stage, lane, chosen, memory)
        slopes = _along(
            lane.values, directions(old.directions), [*stage.following.values()]
        )
        # A source that is NaN on a part of its draw's support gives no line.
        known = ends[0].place <= ends[1].place
        moving = moving._replace(
            directions={
                leaf: jnp.where(known & jnp.isfinite(slopes[x][1]), slopes[x][1], 0)
                for leaf, x in stage.following.items()
            }
        )
        still = lax.stop_gradient(old)
        find = functools.partial(self._points, stage, lane.fixed, trial)
        kept = {leaf: jnp.where(fresh, 0, x) for leaf, x in turning.items()}
        value = lax.stop_gradient(moving.value)
        points, following = find(value, directions(still.directions), kept)
        low, high = (
            _nearest(points, value, *x) for x in zip(ends, (-1, 1), strict=True)
        )
        code = least([])
        if not lane.first:
            before = find(still.value, still.directions, turning)[0]
            code = self._ties(stage.switches, before, memory, lane)
        return Recollection(Moving(moving), source, low, high, following), code

    def _blank(self) -> Recollection:
        line, one = self._plan.line, jnp.ones(())
        zeros = {leaf: jnp.zeros(leaf.shape) for leaf in line.transition.following}
        operands = [one for source in line.sources for _ in source.operands]
        end = _Point(one, 0 * one, jnp.nan * one)
        return Recollection(
            Moving(_Moving(one, operands, zeros)), 0 * one, end, end, zeros
        )

    def _choose(self, stage: StageLine, fixed: Values) -> list[Flags]:
        """Flags for the first element of a source that moves a watched leaf, if any."""
        results = [
            stage.following[x] for x in self._plan.line.watched if x in stage.following
        ]

        def weighed(shifts: Values) -> Float[Array, ""]:
            values = _shifted(fixed, shifts, results)
            return sum(
                ((values[x] * irregular(x)).sum() for x in results), jnp.zeros(())
            )

        slopes = jax.grad(weighed)(
            {x.draw: jnp.zeros(x.draw.shape) for x in stage.sources}
        )
        chosen, taken = [], jnp.asarray(False)
        for source in stage.sources:
            moves, order = abs(slopes[source.draw]) > 0, places(source.draw.shape)
            first = jnp.where(moves, order, source.draw.size).min()
            chosen.append(~taken & (order == first))
            taken |= moves.any()
        return chosen

    def _refreshed(
        self, stage: StageLine, lane: Lane, chosen: list[Flags], memory: Recollection
    ) -> tuple[_Moving, Array, list[_Point]]:
        """The memory, with a chosen source in the place of the last."""
        moving, number, ends = (
            memory.moving.value,
            memory.source,
            [memory.low, memory.high],
        )
        flags = dict(zip(stage.sources, chosen, strict=True))
        value, operands, earlier = moving.value, [], iter(moving.operands)
        for i, source in enumerate(self._plan.line.sources):
            own = [next(earlier) for _ in source.operands]
            if source in flags:
                here, element = flags[source].any(), jnp.argmax(flags[source])

                def new(node: Node, old: Array) -> Array:
                    one = pick(lane.values[node], source.draw.shape, element)  # noqa: B023
                    return jnp.where(here, one.astype(float), old)  # noqa: B023

                value, own = (
                    new(source.value, value),
                    list(map(new, source.operands, own)),
                )
                number = jnp.where(here, i, number)
                support = Mapped(source, lax.stop_gradient(own)).support()
                ends = [
                    jax.tree.map(
                        functools.partial(jnp.where, here),
                        _Point(x, 0 * x, jnp.nan * x),
                        end,
                    )
                    for x, end in zip(support, ends, strict=True)
                ]
            operands += own
        return moving._replace(value=value, operands=operands), number, ends

    def _points(
        self,
        stage: StageLine,
        fixed: Values,
        trial: Values,
        value: Array,
        directions: Values,
        turning: Values,
    ) -> tuple[list[_Point], Values]:
        """Where each switch lies on a line, and the next directions' trial tangents."""
        sides = [side for switch in stage.switches for side in switch.sides]
        targets = [*sides, *stage.following.values()]
        sizes = {
            x: jnp.where(jnp.isfinite(fixed[x]), abs(fixed[x]), 0) * irregular(x) / 2
            for x in directions
        }
        inherited = _along(fixed, sizes, sides)

        def locate(inputs: Values, turned: Values) -> tuple[tuple, list[Array]]:
            known = fixed | evaluate(targets, fixed, inputs, rule=careful)
            found = _along(known, directions | turned, targets)
            offsets, blurs = [], []
            for switch in stage.switches:
                (first, up), (second, down) = (found[side] for side in switch.sides)
                slope = jnp.where(abs(up - down) > WIDE * ulp(up), up - down, jnp.nan)
                offset = (second - first) / slope
                offsets.append(jnp.where(jnp.isfinite(offset), offset, jnp.nan))
                size = sum(abs(x) for side in switch.sides for x in inherited[side])
                blurs.append(ulp(size / abs(slope) + abs(value)))
            slopes = {leaf: found[x][1] for leaf, x in stage.following.items()}
            return (offsets, slopes), blurs

        tried = {x: t for x, t in trial.items() if any(y.descends(x) for y in targets)}
        primals = {x: jnp.asarray(fixed[x], x.dtype) for x in tried}
        (offsets, _), (speeds, following), blurs = jax.jvp(
            locate,
            (primals, {leaf: directions[leaf] for leaf in turning}),
            (tried, turning),
            has_aux=True,
        )
        rows = zip(stage.switches, offsets, blurs, speeds, strict=True)
        return [
            _Point(
                (value + offset).ravel(),
                _BLUR * blur.ravel(),
                jnp.where(switch.comparison in self._sites, speed, jnp.nan).ravel(),
            )
            for switch, offset, blur, speed in rows
        ], following

    def _ties(
        self,
        switches: Sequence[Switch],
        points: Sequence[_Point],
        memory: Recollection,
        lane: Lane,
    ) -> Code:
        """A root on an end is left out. That is right if it has had its pair already."""
        codes = []
        for switch, point in zip(switches, points, strict=True):
            if switch.comparison is None or not self._sites.get(switch.comparison):
                continue
            tied = near = jnp.asarray(False)
            for end in memory.low, memory.high:
                scale = abs(point.speed) + abs(end.speed)
                same = abs(point.speed - end.speed) <= 1e-3 * scale + WIDE * end.blur
                apart = abs(point.place - end.place)
                tied |= ((apart < end.blur) & ~same).any()
                twin = apart <= _TWIN * jnp.maximum(end.blur, point.blur)
                reached = (apart < _REACH * end.blur) & ~jnp.isnan(end.speed)
                near |= (reached & ~twin).any()
            rooted = jnp.isfinite(point.place).any()
            codes += [
                lane.faults.flag(problem(switch.comparison), lane.often(flag, rooted))
                for problem, flag in (
                    (refusals.tied_steps, tied),
                    (refusals.creeping, near),
                )
            ]
        return least(codes)


def _shifted(known: Values, shifts: Values, targets: Sequence[Node]) -> Values:
    """The values of `targets` with `shifts` added to some nodes, and no jump changed."""
    edits = {node: functools.partial(jnp.add, shift) for node, shift in shifts.items()}
    jumps = {
        x: value
        for x, value in known.items()
        if x.jump and x.varies and x not in shifts
    }
    return evaluate(targets, known, jumps, edits, careful)


def _along(known: Values, directions: Values, targets: Sequence[Node]) -> Values:
    """The value of each target, and its slope as some nodes move in their `directions`."""

    def at(size: Array) -> Values:
        shifts = {node: size * direction for node, direction in directions.items()}
        values = _shifted(known, shifts, targets)
        return {x: jnp.asarray(values[x], x.dtype) for x in targets}

    values, slopes = jax.jvp(at, (jnp.zeros(()),), (jnp.ones(()),))
    return {x: (values[x], slopes[x]) for x in targets}


def _nearest(points: Sequence[_Point], value: Array, end: _Point, side: int) -> _Point:
    """The first of the points on one side of `value`, or else the `end` so far."""
    place, blur, speed = (
        jnp.concatenate([x[None], *rest]) for x, *rest in zip(end, *points, strict=True)
    )
    ahead = (place > value) if side > 0 else (place <= value)
    first = side * jnp.where(ahead.at[0].set(True), side * place, jnp.inf).min()
    twins = abs(place - first) <= blur
    speeds = jnp.where(twins & ~jnp.isnan(speed), speed, -jnp.inf).max()
    return _Point(
        first,
        jnp.where(twins, blur, 0).max(),
        jnp.where(speeds > -jnp.inf, speeds, jnp.nan),
    )
