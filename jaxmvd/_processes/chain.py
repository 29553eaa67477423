"""A Markov chain in discrete time."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from .._tracing.chains import Functions
from .._tracing.step_horizon import StepHorizon
from .base import Process, check_functions
from .horizons import Horizon
from .in_steps import in_steps
from .timed.timing import Timing


class Chain(Process):
    """A Markov chain with costs, written in ordinary JAX.

    Use it for whatever moves in steps: periods, customers or samples.

    Each callable may be a closure or an Equinox module. Gradients reach whatever it
    holds, and `init`. States and costs are pytrees.

    Args:
        step: `step(state, key) -> (state, cost)`.
        init: The first state, or `init(key) -> state`.
        terminal: `terminal(state) -> cost`, added at the end of a path.

    Examples:
        >>> chain = mvd.Chain(lambda x, key: (x + 1, 1.0), 0)
        >>> float(mvd.expect(chain, 3, jax.random.key(0)))
        3.0
    """

    step: Callable[[Any, PRNGKeyArray], tuple[PyTree, PyTree]]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    terminal: Callable[[Any], PyTree] | None = None

    def __check_init__(self) -> None:
        check_functions(self, step="(state, key) -> (state, cost)")

    def _steps(
        self, horizon: Horizon, timing: Timing, *, stored: bool
    ) -> tuple[Functions, StepHorizon]:
        if timing.needs_events:
            raise TypeError(
                "`method` is for a `JumpProcess` or an `EventSystem`, but `process` is a "
                "`Chain`. Use `mvd.Auto()`."
            )
        return Functions(self.step, self.init, self.terminal), in_steps(horizon)
