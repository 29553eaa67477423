"""The inverse of a distribution function that has none in closed form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .laws import Reals


def bisect(increasing: Callable[[Reals], Reals], low: Reals, high: Reals) -> Reals:
    """Where an element-wise function passes through 0."""

    def halve(_: Any, ends: tuple[Reals, Reals]) -> tuple[Reals, Reals]:
        left, right = ends
        middle = (left + right) / 2
        below = increasing(middle) < 0
        return jnp.where(below, middle, left), jnp.where(below, right, middle)

    ends = tuple(jnp.broadcast_arrays(low, high))
    with jax.named_scope("jaxmvd_continuous"):
        left, right = lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 4, halve, ends)
    return (left + right) / 2
