"""A process whose events have clocks."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from .._analysis.dependence import Dependence
from .._distributions.base import Distribution
from .._graph.program import Program
from .._tracing.chains import Functions
from .._tracing.step_horizon import StepHorizon
from .base import Process, check_arguments, check_functions
from .horizons import Horizon
from .timed.agenda import Agenda
from .timed.clocks import Clocks
from .timed.lifetimes import Kind, as_clocks, check_constants, find_groups, shape_of
from .timed.rivalry import Rivalry
from .timed.timeline import Timeline
from .timed.timing import Timing

# Ranking compiles a few thresholds for each clock, but has less variance over a long time.
_MOST_RANKED = 8


def _as_clocks(clocks: Any) -> Any:
    if callable(clocks):
        return clocks
    check_constants(clocks := as_clocks(clocks))
    return clocks


class EventSystem(Process):
    """A generalised semi-Markov process: the event whose clock runs out first fires.

    Use it where some times are not exponential.

    A clock is drawn when its event becomes active or fires, and dropped when the event
    becomes inactive. Of constants that run out together, the event of the lowest number
    fires first. One that runs out at a time of the horizon fires before that.

    Args:
        clocks: A list with the lifetime of each event: a continuous distribution or a
            number. An entry of shape `(n,)` stands for n events in a row. It may be a
            function `clocks(state, t)` that gives the list, read when a clock is drawn.
        active: `active(state)`, a boolean for each event.
        fire: `fire(state, event, key) -> state`, where `event` is a traced integer.
        init: The first state, or `init(key) -> state`.
        cost: `cost(state)`, paid per unit of time.
        terminal: `terminal(state)`, added at the end of a path.
        speeds: `speeds(state)`, how fast each clock runs, or one number for all. The
            speed 0 pauses a clock, which keeps the work that it has done.

    Examples:
        >>> life, active = mvd.Uniform(1.0, 3.0), lambda up: [up]
        >>> part = mvd.EventSystem([life], active, lambda *_: False, True, lambda up: up)
        >>> round(float(mvd.expect(part, mvd.Time(5.0), jax.random.key(0))))
        2
        >>> slow = mvd.EventSystem(
        ...     [1.5], active, lambda *_: False, True, lambda up: up, speeds=lambda up: 0.5
        ... )
        >>> float(mvd.expect(slow, mvd.Time(5.0), jax.random.key(0)))
        3.0
    """

    clocks: Sequence[Distribution | ArrayLike] | Callable[..., Any] = eqx.field(
        converter=_as_clocks
    )
    active: Callable[[Any], ArrayLike | Sequence[ArrayLike]]
    fire: Callable[[Any, Int[Array, ""], PRNGKeyArray], PyTree]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    cost: Callable[[Any], PyTree] | None = None
    terminal: Callable[[Any], PyTree] | None = None
    speeds: Callable[[Any], ArrayLike | Sequence[ArrayLike]] | None = None

    def __check_init__(self) -> None:
        check_functions(
            self, active="(state) -> booleans", fire="(state, event, key) -> state"
        )
        if self.speeds is not None:
            check_functions(self, speeds="(state) -> speeds")

    def _steps(
        self, horizon: Horizon, timing: Timing, *, stored: bool
    ) -> tuple[Functions, StepHorizon]:
        if callable(self.clocks):
            check_arguments(self.clocks, "clocks", "state, t", "As a function")
        dynamics = Clocks if self._is_ranked(horizon) else Agenda
        return Timeline(self, dynamics, horizon, timing, stored=stored).steps()

    def _is_ranked(self, horizon: Horizon) -> bool:
        """Whether `Clocks` can run the system, and should."""
        clocks = self.clocks
        if callable(clocks) or self.speeds or np.ndim(getattr(horizon, "t", 0)):
            return False
        if not all(isinstance(clock, Distribution) for clock in clocks):
            return False
        if any(shape_of(clock, number) for number, clock in enumerate(clocks)):
            return False
        return len(clocks) <= _MOST_RANKED or any(
            group.kind is Kind.NO_HAZARD for group in find_groups(clocks, stored=False)
        )

    @staticmethod
    def _site(program: Program, dependence: Dependence) -> Rivalry | None:
        return Rivalry.find(program, dependence)
