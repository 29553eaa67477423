"""What the costs of one step add to the total: discounted, or as part of a mean."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._distributions.ranges import NONNEGATIVE
from .._graph.nodes import Node
from .._graph.program import Leaf, Settling
from .flatten import Flattener
from .step_horizon import BLOCK_EDGES, Window


def in_window(cost: Array, window: Window) -> tuple[Array, Settling]:
    """The cost's part in a steady mean, and in the test for settling."""
    weight, place = window

    def before(edges: Sequence[float]) -> Array:
        """How much of the step lies before each edge."""
        column = np.reshape(edges, (-1,) + (1,) * cost.ndim).astype(weight.dtype)
        return jnp.clip(column - place + weight / 2, 0, weight)

    inner = BLOCK_EDGES[1:-1]
    shares = before((*inner, np.inf)) - before((-np.inf, *inner))
    parts = shares * cost, weight * cost**2
    settling = Settling(*(part.astype(cost.dtype) for part in parts))
    return (weight * cost).astype(cost.dtype), settling


def discounted(
    flat: Flattener,
    discount: Any,
    counts: Node | None,
    costs: Sequence[Node],
    ends: Sequence[Node] | None,
) -> tuple[Sequence[Node], Leaf | None]:
    """What each step adds, and the leaf of state that holds the running discount."""
    pairs = list(zip(costs, ends or [None] * len(costs), strict=True))
    if isinstance(discount, int | float) and discount == 1:
        return [flat.call(jnp.add, x, end) if end else x for x, end in pairs], None
    factor = flat.call(
        lambda: jnp.asarray(NONNEGATIVE.check("`discount`", discount), float)
    )
    if counts is not None:
        factor = flat.call(lambda flag, x: jnp.where(flag, x, 1), counts, factor)
    weight = flat.graph.input("state", factor, varies=True)

    def total(cost: Array, end: Array | None, weight: Array, factor: Array) -> Array:
        return (weight * (cost if end is None else cost + factor * end)).astype(
            cost.dtype
        )

    totals = [flat.call(total, cost, end, weight, factor) for cost, end in pairs]
    following = flat.call(jnp.multiply, weight, factor)
    return totals, Leaf(weight, flat.call(jnp.ones_like, factor), following)
