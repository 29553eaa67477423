"""A Markov chain in continuous time."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from .._analysis.dependence import Dependence
from .._graph.program import Program
from .._tracing.chains import Functions
from .._tracing.step_horizon import StepHorizon
from .base import Process, check_functions
from .horizons import Horizon
from .timed.gillespie import Gillespie
from .timed.race import Race
from .timed.timeline import Timeline
from .timed.timing import Timing


class JumpProcess(Process):
    """A Markov chain in continuous time. Its rates need no bound.

    Use it where every time is exponential, as in reactions and epidemics.

    Args:
        rates: `rates(state)`, a vector with the rate of each event. Any may be 0.
        jump: `jump(state, event) -> state`, where `event` is a traced integer.
        init: The first state, or `init(key) -> state`.
        cost: `cost(state)`, paid per unit of time.
        terminal: `terminal(state)`, added at the end of a path.

    Examples:
        >>> births = mvd.JumpProcess(lambda n: 3.0, lambda n, _: n + 1, 0, terminal=abs)
        >>> round(float(mvd.expect(births, mvd.Time(2.0), jax.random.key(0))))
        6
    """

    rates: Callable[[Any], ArrayLike | Sequence[ArrayLike]]
    jump: Callable[[Any, Int[Array, ""]], PyTree]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    cost: Callable[[Any], PyTree] | None = None
    terminal: Callable[[Any], PyTree] | None = None

    def __check_init__(self) -> None:
        check_functions(self, rates="(state) -> rates", jump="(state, event) -> state")

    def _steps(
        self, horizon: Horizon, timing: Timing, *, stored: bool
    ) -> tuple[Functions, StepHorizon]:
        return Timeline(self, Gillespie, horizon, timing, stored=stored).steps()

    @staticmethod
    def _site(program: Program, dependence: Dependence) -> Race | None:
        return Race.find(program, dependence)
