"""A Markov chain in continuous time."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from .._analysis.dependence import Dependence
from .._graph.program import Program
from .._tracing.chains import Functions
from .._tracing.signals import tagged
from .._tracing.step_horizon import StepHorizon
from .base import Process, check_arguments, check_functions
from .horizons import Horizon
from .timed.gillespie import Gillespie
from .timed.race import Race
from .timed.thinning import ThinnedRace, Thinning
from .timed.timeline import Timeline
from .timed.timing import Timing

_NEEDS_BOUND = (
    "To let it depend on the time, pass `bound(state)`, an upper bound on each rate."
)


class JumpProcess(Process):
    """A Markov chain in continuous time. Its rates may change with the time.

    Use it where every time is exponential, as in reactions and epidemics.

    Args:
        rates: `rates(state)`, a vector with the rate of each event. Any may be 0.
        jump: `jump(state, event) -> state`, where `event` is a traced integer.
        init: The first state, or `init(key) -> state`.
        cost: `cost(state)`, paid per unit of time.
        terminal: `terminal(state)`, added at the end of a path.
        bound: `bound(state)`, the most that each rate can be while the state lasts, or
            one number for all. With it, `rates` and `cost` take `(state, t)`. A rate
            above its bound is an error, and a loose bound costs time.

    Examples:
        >>> births = mvd.JumpProcess(lambda n: 3.0, lambda n, _: n + 1, 0, terminal=abs)
        >>> round(float(mvd.expect(births, mvd.Time(2.0), jax.random.key(0))))
        6
        >>> rising = mvd.JumpProcess(
        ...     lambda n, t: t, lambda n, _: n + 1, 0, terminal=abs, bound=lambda n: 2.0
        ... )
        >>> round(float(mvd.expect(rising, mvd.Time(2.0), jax.random.key(0))))
        2
    """

    rates: Callable[..., ArrayLike | Sequence[ArrayLike]]
    jump: Callable[[Any, Int[Array, ""]], PyTree]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    cost: Callable[..., PyTree] | None = None
    terminal: Callable[[Any], PyTree] | None = None
    bound: Callable[[Any], ArrayLike | Sequence[ArrayLike]] | None = None

    def __check_init__(self) -> None:
        check_functions(self, rates="(state) -> rates", jump="(state, event) -> state")
        if self.bound is not None:
            check_functions(self, bound="(state) -> bounds")

    def _steps(
        self, horizon: Horizon, timing: Timing, *, stored: bool
    ) -> tuple[Functions, StepHorizon]:
        for name in ("rates", "cost"):
            function = getattr(self, name)
            if self.bound is None:
                check_arguments(
                    function, name, "state", "Without `bound`", _NEEDS_BOUND
                )
            else:
                check_arguments(function, name, "state, t", "With `bound`")
        dynamics = Gillespie if self.bound is None else Thinning
        return Timeline(self, dynamics, horizon, timing, stored=stored).steps()

    @staticmethod
    def _site(program: Program, dependence: Dependence) -> Race | None:
        return (ThinnedRace if "bounds" in tagged(program) else Race).find(
            program, dependence
        )
