"""Whether the paths had settled by the end of the warm-up of `SteadyState`.

The test sets the first part of the window beside the rest. A start-up drift sets
that part apart, while a season also moves the later blocks of the window to and fro.
"""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.errors import Kind, Problem
from .._core.faults import Code, Faults, least
from .._graph.program import Settling
from .._tracing.step_horizon import BLOCK_EDGES, EARLY_SHARE

# A normal mean lies this many errors from 0 once in 10^10 runs.
_STANDARD_ERRORS = 6.5
# However few the paths, a cost that has this correlation with time is drifting.
_PLAIN_TREND = 0.85
# The early part of a periodic cost lies within this many later swings of the rest.
_SWINGS = 3

_UNSETTLED = Problem(
    Kind.UNSETTLED,
    "The process has not settled: after the warm-up, its mean cost is still drifting. "
    "If it is stable, raise `warmup` or `steps` of `SteadyState`, or start it nearer "
    "to its usual states. If it is not, as for a queue whose arrivals outpace its "
    "service, it has no steady state. To accept the drift, raise `tolerance`.",
)


def statistics(settling: Sequence[Settling]) -> list[Array]:
    """What to average over the paths."""

    def rows(blocks: Array, square: Array) -> Array:
        drift = blocks[0] / EARLY_SHARE - blocks[1:].sum(0) / (1 - EARLY_SHARE)
        return jnp.concatenate([jnp.stack([drift, drift**2, square]), blocks])

    return [rows(*one) for one in settling]


def unsettled(
    means: Sequence[Array],
    values: Sequence[Array],
    paths: int,
    tolerance: float,
    faults: Faults,
) -> Code:
    """A drift counts if it shifts the result by `tolerance`, by no chance or season."""
    freedom = max(paths - 1, 1)
    # Student's quantile for the same chance, over the root of the degrees of freedom.
    errors = math.sqrt(math.expm1(_STANDARD_ERRORS**2 / freedom))
    codes = []
    for rows, value in zip(means, values, strict=True):
        drift, drift_square, square, *blocks = rows
        deviation = jnp.sqrt(jnp.maximum(square - value**2, (0.02 * value) ** 2))
        spread = jnp.sqrt(jnp.maximum(drift_square - drift**2, 0))
        sure = (abs(drift) > errors * spread) & (paths > 2)
        sure &= abs(drift) > _SWINGS * _swing(blocks, jnp.sign(drift))
        sure |= abs(_trend(blocks)) * math.sqrt(12) > _PLAIN_TREND * deviation
        large = abs(drift) * EARLY_SHARE > tolerance * deviation
        codes.append(faults.flag(_UNSETTLED, (sure & large).any()))
    return least(codes)


def _swing(blocks: Sequence[Array], side: Array) -> Array:
    """The furthest that the means of the later blocks go back towards the early one."""
    pairs = zip(blocks, np.diff(BLOCK_EDGES).tolist(), strict=True)
    later = jnp.stack([side * block / length for block, length in pairs][1:])
    return (later - lax.cummin(later)).max(0)


def _trend(blocks: Sequence[Array]) -> Array:
    """The covariance of the cost with time."""
    pairs = zip(blocks, itertools.pairwise(BLOCK_EDGES), strict=True)
    return jnp.stack([block * (sum(ends) - 1) / 2 for block, ends in pairs]).sum(0)
