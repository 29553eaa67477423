"""The ranges of parameters, checked at once or, if traced, when the program runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool

from .._core.flags import lenient
from .primitives import require

LARGEST_COUNT = 1e9


def least_resolved(dtype: Any) -> float:
    """A smaller draw may have underflowed on its way, or may do so in a density."""
    return 1e8 * float(jnp.finfo(dtype).tiny)


@dataclasses.dataclass(frozen=True)
class Range:
    """`holds` takes NumPy and JAX arrays alike, and is false for NaN.

    At the values in `edges` a distribution loses outcomes, and its score is wrong.
    """

    description: str
    holds: Callable[..., Any]
    edges: tuple[float, ...] = ()

    @lenient
    def check(self, name: str, value: Any, *others: Any) -> Any:
        """`value`, tied to an error that names it if it lies outside the range."""
        if any(isinstance(x, Tracer) for x in (value, *others)):
            return self.guard(value, name, value, *others)
        if not np.all(self.holds(*map(np.asarray, (value, *others)))):
            shown = np.array2string(np.asarray(value), threshold=8, precision=6)
            raise ValueError(f"{name} must be {self.description}, but got {shown}.")
        return value

    def on_edge(self, value: Any) -> Bool[Array, "..."]:
        flags = jnp.zeros(jnp.shape(value), bool)
        for end in self.edges:
            flags |= value == end
        return flags

    def guard(self, result: Any, name: str, *values: Any) -> Any:
        """`result`, tied to the error of `check(name, *values)` if that is traced."""
        if not any(isinstance(x, Tracer) for x in values):
            return result
        bad = jnp.logical_not(self.holds(*values))
        return require(jnp.asarray(result), bad, f"{name} must be {self.description}.")


FINITE = Range("finite and not NaN", lambda x: abs(x) < np.inf)
NOT_NAN = Range("a number, not NaN", lambda x: x == x)
POSITIVE = Range("positive, finite and not NaN", lambda x: (x > 0) & (x < np.inf))
NONNEGATIVE = Range(
    "non-negative, finite and not NaN", lambda x: (x >= 0) & (x < np.inf), (0,)
)
PROBABILITY = Range(
    "a probability in [0, 1], not NaN", lambda x: (x >= 0) & (x <= 1), (0, 1)
)
MEAN_COUNT = Range(
    "non-negative, at most 1e9 and not NaN",
    lambda x: (x >= 0) & (x <= LARGEST_COUNT),
    (0,),
)
SIMPLEX = Range(
    "probabilities in [0, 1] that sum to 1 along the last axis, not NaN",
    lambda x: (x >= 0).all(-1) & (abs(x.sum(-1) - 1) < 1e-3),
    (0,),
)
LOGITS = Range(
    "below infinity and not NaN, with a finite entry in each row",
    lambda x: abs(x.max(-1)) < np.inf,
)
