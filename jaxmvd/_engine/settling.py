"""Whether the paths had settled by the end of the warm-up of `SteadyState`.

The test sets the first part of the window beside the rest.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .._core.errors import Kind, Problem
from .._core.faults import Code, Faults, least
from .._graph.program import Settling
from .._tracing.step_horizon import EARLY_SHARE

# A normal mean lies this many errors from 0 once in 10^10 runs.
_STANDARD_ERRORS = 6.5
# However few the paths, a cost that has this correlation with time is drifting.
_PLAIN_TREND = 0.85

_UNSETTLED = Problem(
    Kind.UNSETTLED,
    "The process has not settled: after the warm-up, its mean cost is still drifting. "
    "If it is stable, raise `warmup` or `steps` of `SteadyState`, or start it nearer "
    "to its usual states. If it is not, as for a queue whose arrivals outpace its "
    "service, it has no steady state. To accept the drift, raise `tolerance`.",
)


def statistics(settling: Sequence[Settling]) -> list[Array]:
    """What to average over the paths."""
    return [jnp.stack([drift, drift**2, *others]) for drift, *others in settling]


def unsettled(
    means: Sequence[Array],
    values: Sequence[Array],
    paths: int,
    tolerance: float,
    faults: Faults,
) -> Code:
    """A drift counts if it shifts the result by `tolerance`, and is no chance."""
    freedom = max(paths - 1, 1)
    # Student's quantile for the same chance, over the root of the degrees of freedom.
    errors = math.sqrt(math.expm1(_STANDARD_ERRORS**2 / freedom))
    codes = []
    for (drift, drift_square, square, trend), value in zip(means, values, strict=True):
        deviation = jnp.sqrt(jnp.maximum(square - value**2, (0.02 * value) ** 2))
        spread = jnp.sqrt(jnp.maximum(drift_square - drift**2, 0))
        sure = (abs(drift) > errors * spread) & (paths > 2)
        sure |= abs(trend) * math.sqrt(12) > _PLAIN_TREND * deviation
        large = abs(drift) * EARLY_SHARE > tolerance * deviation
        codes.append(faults.flag(_UNSETTLED, (sure & large).any()))
    return least(codes)
