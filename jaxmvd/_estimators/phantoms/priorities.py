"""What a pair of phantoms is still worth, on a horizon too long to keep them all.

A pair of little worth is the likeliest to give up its slot. One that stays has its mass
raised to match, so worth changes only the variance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.hints import store

# A pair that took an impossible outcome has half its worth at this age. In a periodic
# chain it may never meet, and as a rule no derivative needs it.
_HALF_AGE = 16.0
_LEAST_WORTH = 1e-6
# Such a gap is no distance: one side holds a mark, as an idle clock does for "never".
_FAR = 1e8

PerSlot = Float[Array, "slots lanes"]


class Priority(NamedTuple):
    """`peak` is a pair's greatest distance so far. `age` stays 0 off the edge.

    Either is None if it is not followed.
    """

    worth: PerSlot
    peak: PerSlot | None
    age: PerSlot | None

    def step(self, first: Sequence[Array], second: Sequence[Array]) -> "Priority":
        """After a step that ends in these states."""
        worth, peak, age = jnp.ones_like(self.worth), self.peak, self.age
        if peak is not None:
            distance, apart = jnp.zeros_like(peak), False
            for one, other in zip(first, second, strict=True):
                axes = tuple(range(1, one.ndim - 1))
                if jnp.issubdtype(one.dtype, jnp.floating):
                    gap = jnp.where(one == other, 0, abs(one - other))
                    far = ~(gap.astype(peak.dtype) < _FAR)
                    apart |= far.any(axes)
                    distance += jnp.where(far, 0, gap).sum(axes).astype(peak.dtype)
                else:
                    apart |= (one != other).any(axes)
            peak = jnp.maximum(peak, distance)
            # A threshold parts the pair again with a chance like that of its distance.
            worth = jnp.where(~(distance < peak) | apart, 1, jnp.sqrt(distance / peak))
        if age is not None:
            age = jnp.where(age > 0, age + 1, 0)
            worth /= 1 + jnp.square(age / _HALF_AGE)
        return Priority(store(jnp.maximum(worth, _LEAST_WORTH)), peak, age)

    def newborn(self, edge: Array) -> "Priority":
        return Priority(
            jnp.ones_like(self.worth),
            None if self.peak is None else jnp.zeros_like(self.peak),
            None if self.age is None else edge.astype(self.age.dtype),
        )
