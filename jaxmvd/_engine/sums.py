"""A running sum that keeps its precision over many terms."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# Plain float32 addition of this many equal terms can be wrong by 1 part in 30,000.
_MOST_PLAIN_TERMS = 1024


class Sum(NamedTuple):
    """Kahan's compensated sum of lists of arrays, or a plain one if `lost` is None."""

    values: list[Array]
    lost: list[Array] | None

    @classmethod
    def of(cls, values: Sequence[Array], *, terms: int) -> "Sum":
        plain = terms <= _MOST_PLAIN_TERMS
        return cls(list(values), None if plain else [jnp.zeros_like(x) for x in values])

    def add(self, terms: Sequence[Array]) -> "Sum":
        if self.lost is not None:
            terms = [term + lost for term, lost in zip(terms, self.lost, strict=True)]
        values = [value + term for value, term in zip(self.values, terms, strict=True)]
        if self.lost is None:
            return Sum(values, None)
        rows = zip(terms, values, self.values, strict=True)
        return Sum(
            values,
            [
                jnp.where(jnp.isfinite(new), term - (new - old), 0)
                for term, new, old in rows
            ],
        )
