"""A running sum that keeps its precision over many terms."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Plain float32 addition of this many equal terms can be wrong by 1 part in 30,000.
_MOST_PLAIN_TERMS = 1024


class Sum(NamedTuple):
    """Kahan's compensated sums of arrays, or plain ones where `lost` is None."""

    values: list[Array]
    lost: list[Array | None]

    @classmethod
    def of(cls, values: Sequence[Array], *, terms: int, rough: int = 0) -> "Sum":
        """The last `rough` sums are plain, however many the terms."""
        exact = len(values) - rough if terms > _MOST_PLAIN_TERMS else 0
        lost = [jnp.zeros_like(x) if i < exact else None for i, x in enumerate(values)]
        return cls(list(values), lost)

    def add(self, terms: Sequence[Array]) -> "Sum":
        result = Sum([], [])
        for old, lost, term in zip(self.values, self.lost, terms, strict=True):
            if lost is None:
                new = old + term
            else:
                new = old + (term := term + lost)
                lost = jnp.where(jnp.isfinite(new), term - (new - old), 0)
            result.values.append(new)
            result.lost.append(lost)
        return result

    def put(self, row: Array, terms: Sequence[Array]) -> "Sum":
        """For sums whose first axis has a row for each step, which gets one term."""
        pairs = zip(self.values, terms, strict=True)
        values = [lax.dynamic_update_index_in_dim(x, term, row, 0) for x, term in pairs]
        return Sum(values, self.lost)
