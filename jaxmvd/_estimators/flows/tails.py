"""Whether the flow across a threshold would have an infinite variance.

Let a pivot bring the gap within x of some value with a chance like x^a. If other noise
can put that value on the threshold, the flow's variance is infinite for a up to 1 / 2,
and its mean lies in roots that are too rare to draw or too close to tell apart.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._analysis.thresholds import Threshold
from ..._distributions.laws import Flags, Reals
from ..._graph.operation import Role
from ..._graph.queries import operation
from .cells import Cell
from .pivot_view import Index, PivotView
from .shares import share

# Below this a, a run of any usual size falls short by more than about half a percent.
_LEAST_EXPONENT = 0.45
# Pairs of quantiles that close in on each end of a law, and on its middle.
_OUTER, _INNER = 0.03, 0.001
_LEVELS = np.array([[x, 1 - x, 0.5 + x] for x in (_OUTER, _INNER)])
# The logarithm of a draw may fall this far before the draw underflows.
_DEEPEST = np.array([[-20.0], [-40.0]])


class Exponents(NamedTuple):
    """The least a of one pivot, `alone` and with its share of the surface."""

    alone: Reals
    shared: Reals


def tail_exponents(
    site: Threshold, view: PivotView, element: Index, cell: Cell, chance: Array | None
) -> Exponents:
    gap, law, sample = site.comparison.gap, view.law, view.sample
    axes = (1,) * sample.ndim
    exact = law.quantiles(_LEVELS.reshape(2, 3, *axes), *view.parameters)
    exact = jnp.broadcast_to(jnp.asarray(exact, sample.dtype), (2, 3, *sample.shape))
    points = jnp.maximum(exact, _DEEPEST.reshape(2, 1, *axes).astype(sample.dtype))

    def look(point: Reals) -> tuple[Reals, ...]:
        value, slope = jax.jvp(
            lambda x: view.value(gap, element, x), (point,), (jnp.ones_like(point),)
        )
        part = share(site, view, element, point, chance)
        return value, abs(slope), law.density(point, *view.parameters), part + 0 * point

    values, slopes, densities, parts = jax.vmap(jax.vmap(look))(points)
    # So far down, the density of a logarithm is in proportion to the chance below it.
    fall = jnp.where(
        (points > exact).any(0),
        jnp.log(densities[0] / densities[1]),
        math.log(_OUTER / _INNER),
    )
    far = values[0, jnp.array([1, 0, 1])]
    near = (values[1] * far < 0) & (abs(values[1]) < 0.1 * abs(far))
    near &= ((points > cell.low.point) & (points < cell.high.point)).all(0)
    # A slope of 0 is an atom, unless the pivot is known to have none.
    chooses = any(operation(node).role is Role.CHOOSES for node in view.pivot.moved)
    near &= (site.everywhere and not chooses) | (slopes > 0).all(0)
    growth = jnp.log(densities[1] / densities[0]) + jnp.log(slopes[0] / slopes[1])
    growth = jnp.where(slopes[1] == 0, jnp.inf, growth)

    def least(growth: Reals) -> Reals:
        usable = near & (growth > 0)
        return jnp.where(usable, 1 / (1 + growth / fall), 1).min(0)

    shared = jnp.where(parts[1] > 0.01, growth + jnp.log(parts[1] / parts[0]), 0)
    return Exponents(least(growth), least(shared))


def is_crowded(pivots: Sequence[Exponents]) -> Flags:
    """The exponents of draws that are added add up."""
    flags = sum(pivot.alone for pivot in pivots) < _LEAST_EXPONENT
    for pivot in pivots:
        flags |= pivot.shared < _LEAST_EXPONENT
    return jnp.any(flags)
