"""Trace any process under any horizon."""

from typing import Any

from jaxtyping import PRNGKeyArray

from .._processes.chain import Chain
from .._processes.continuous import EventSystem, JumpProcess
from .._processes.horizons import SteadyState, as_horizon
from .chains import Traced, trace_chain
from .moves import Timing
from .slips import watching
from .spans import in_steps
from .timelines import Timeline

Process = Chain | JumpProcess | EventSystem


def trace(
    process: Any,
    horizon: Any,
    key: PRNGKeyArray,
    timing: Timing,
    *,
    stored: bool = False,
) -> Traced:
    """With `stored`, the model is for `simulate`."""
    if not isinstance(process, Process):
        raise TypeError(
            "`process` must be a `Chain(step, init)`, a `JumpProcess` or an "
            f"`EventSystem`, but got {process!r}."
        )
    horizon = as_horizon(horizon)
    if isinstance(horizon, SteadyState) and process.terminal is not None:
        raise ValueError(
            "`SteadyState` has no end at which to pay `terminal`. Leave it out, or make "
            "it a part of the cost."
        )
    if isinstance(process, Chain) and timing in (Timing.SPA, Timing.DYNKIN):
        raise TypeError(
            "`method` is for a `JumpProcess` or an `EventSystem`, but `process` is a "
            "`Chain`. Use `mvd.Auto()`."
        )
    with watching(process, horizon):
        if isinstance(process, Chain):
            return trace_chain(process, in_steps(horizon), key, itemise=stored)
        timeline = Timeline(process, horizon, timing, stored=stored)
        return trace_chain(timeline.chain(), timeline.span(), key, itemise=stored)
