"""How the pivots of a comparison, and the elements of each, share its surface."""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._analysis.thresholds import Threshold
from ..._core.hints import store
from ..._distributions import counts
from ..._distributions.laws import Reals
from ..._graph.evaluate import Values, parameters_of
from ..._graph.nodes import Node
from .pivot_view import Index, PivotView, pick

# The most chances that one kernel runs through.
_MOST_UNROLLED = 48


def choose_index(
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
        return jnp.argmax(abs(slopes * spread_of(draw, view.fixed))), None
    likely = (abs(slopes.ravel()) > 0).astype(uniform.dtype)
    chances = likely + 0.1 * jnp.maximum(likely.sum(), 1) / draw.size
    index = counts.pick(uniform, chances)
    return index, chances[index] / chances.sum()


def draw_index(uniform: Array, chances: Float[Array, "n ..."]) -> Int[Array, "..."]:
    """In proportion to `chances`, and never one of chance 0 unless all are."""
    if len(chances) > _MOST_UNROLLED:
        return counts.pick(uniform, jnp.moveaxis(chances, 0, -1))
    running = list(itertools.accumulate(jnp.unstack(chances), lax.add))
    level = uniform * running[-1]
    passed = ((x <= level) & (x < running[-1]) for x in running[:-1])
    return store(sum(passed, jnp.zeros(level.shape, jnp.int32)))


def spread_of(draw: Node, fixed: Values) -> Array:
    return draw.params["law"].spread(*parameters_of(draw, fixed))


def share(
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
    sizes = {draw: abs(slopes[draw] * spread_of(draw, view.fixed)) for draw in draws}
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
