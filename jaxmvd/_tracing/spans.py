"""A horizon as the tracer needs it, whatever the process."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import whole_number
from .._processes.horizons import Horizon, SteadyState, Steps, Until

# The part of a steady window that the test for settling sets beside the rest.
EARLY_SHARE = 1 / 8


@dataclasses.dataclass(frozen=True)
class Span:
    """`limit`, `overflow` and `tolerance` are as in `Model`.

    Attributes:
        source: The user's line to name for operations that are not the user's.
        counts: Given a step's new state, whether `discount` applies to the step.
        window: `window(step, state, following)` gives the weights of the step's cost
            in a steady mean and in the mean of its early part less that of the rest,
            and the share of the window that lies before the middle of the step.
    """

    limit: int
    discount: Any = 1.0
    stop: Callable[[Any], Any] | None = None
    truncate: bool = False
    overflow: str = ""
    counts: Callable[[Any], Array] | None = None
    window: Callable[[Array, Any, Any], tuple[Array, ...]] | None = None
    tolerance: float | None = None
    source: str = ""


def out_of_steps(horizon: Until) -> str:
    return (
        f"took `max_steps` = {horizon.max_steps} steps without stopping. Raise "
        "`max_steps` of `Until`, or pass `truncate=True` to end paths there."
    )


def in_steps(horizon: Horizon) -> Span:
    if isinstance(horizon, Steps):
        return Span(horizon.n, horizon.discount)
    if isinstance(horizon, Until):
        given = horizon.max_steps, horizon.discount, horizon.stop, horizon.truncate
        return Span(*given, out_of_steps(horizon))
    if not isinstance(horizon, SteadyState):
        raise TypeError(
            "`horizon` is a `Time`, but a `Chain` moves in steps. Pass their number, or "
            "use a `JumpProcess` or an `EventSystem`."
        )
    steps = whole_number(horizon.steps, "steps", least=1, most=2**30)
    warmup = whole_number(horizon.warmup, "warmup", least=0, most=2**30)
    early = math.ceil(steps * EARLY_SHARE)

    def window(step: Array, *_: Any) -> tuple[Array, ...]:
        inside, first = step >= np.uint32(warmup), step < np.uint32(warmup + early)
        contrast = jnp.where(first, 1 / early, -1 / max(steps - early, 1))
        place = ((step - np.uint32(warmup)).astype(float) + 0.5) / steps
        return inside / steps, (inside & (steps > 1)) * contrast, place

    return Span(warmup + steps, window=window, tolerance=horizon.tolerance)
