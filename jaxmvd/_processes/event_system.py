"""A process whose events have clocks."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from .._distributions.base import Distribution
from .._tracing.chains import Functions
from .._tracing.step_horizon import StepHorizon
from .base import Process, check_functions
from .horizons import Horizon
from .timed.clocks import Clocks
from .timed.timeline import Timeline
from .timed.timing import Timing


def _as_clocks(clocks: Sequence[Distribution]) -> tuple[Distribution, ...]:
    given = tuple(clocks) if isinstance(clocks, Sequence) else ()
    if not given or not all(isinstance(clock, Distribution) for clock in given):
        raise TypeError(
            "`clocks` must be a list with one distribution for each event, such as "
            f"`[mvd.Exponential(1.0), mvd.Gamma(2.0)]`, but got {clocks!r}."
        )
    return given


class EventSystem(Process):
    """A generalised semi-Markov process: the event whose clock runs out first fires.

    Use it where some times are not exponential.

    A clock is drawn when its event becomes active or fires, and dropped when the event
    becomes inactive.

    Args:
        clocks: A continuous distribution of the lifetime of each event.
        active: `active(state)`, a boolean for each event.
        fire: `fire(state, event, key) -> state`, where `event` is a traced integer.
        init: The first state, or `init(key) -> state`.
        cost: `cost(state)`, paid per unit of time.
        terminal: `terminal(state)`, added at the end of a path.

    Examples:
        >>> life, active = mvd.Uniform(1.0, 3.0), lambda up: [up]
        >>> part = mvd.EventSystem([life], active, lambda *_: False, True, lambda up: up)
        >>> round(float(mvd.expect(part, mvd.Time(5.0), jax.random.key(0))))
        2
    """

    clocks: Sequence[Distribution] = eqx.field(converter=_as_clocks)
    active: Callable[[Any], ArrayLike | Sequence[ArrayLike]]
    fire: Callable[[Any, Int[Array, ""], PRNGKeyArray], PyTree]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    cost: Callable[[Any], PyTree] | None = None
    terminal: Callable[[Any], PyTree] | None = None

    def __check_init__(self) -> None:
        check_functions(
            self, active="(state) -> booleans", fire="(state, event, key) -> state"
        )

    def _steps(
        self, horizon: Horizon, timing: Timing, *, stored: bool
    ) -> tuple[Functions, StepHorizon]:
        return Timeline(self, Clocks, horizon, timing, stored=stored).steps()
