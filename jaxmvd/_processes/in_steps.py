"""A horizon as a number of steps of a chain."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.errors import whole_number
from .._tracing.step_horizon import StepHorizon, Window
from .horizons import Horizon, SteadyState, Steps, Until


def out_of_steps(horizon: Until) -> str:
    return (
        f"took `max_steps` = {horizon.max_steps} steps without stopping. Raise "
        "`max_steps` of `Until`, or pass `truncate=True` to end paths there."
    )


def in_steps(horizon: Horizon) -> StepHorizon:
    if isinstance(horizon, Steps):
        return StepHorizon(horizon.n, horizon.discount, per_step=horizon.per_step)
    if isinstance(horizon, Until):
        given = horizon.max_steps, horizon.discount, horizon.stop, horizon.truncate
        return StepHorizon(*given, out_of_steps(horizon))
    if not isinstance(horizon, SteadyState):
        raise TypeError(
            "`horizon` is a `Time`, but a `Chain` moves in steps. Pass their number, or "
            "use a `JumpProcess` or an `EventSystem`."
        )
    steps = whole_number(horizon.steps, "steps", least=1, most=2**30)
    warmup = whole_number(horizon.warmup, "warmup", least=0, most=2**30)

    def window(step: Array, *_: Any) -> Window:
        weight = (step >= np.uint32(warmup)) / steps
        place = ((step - np.uint32(warmup)).astype(float) + 0.5) / steps
        return Window(weight, place)

    return StepHorizon(warmup + steps, window=window, tolerance=horizon.tolerance)
