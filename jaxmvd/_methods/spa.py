"""Smoothed perturbation analysis, after Glasserman and Gong."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PyTree

from .._core.hints import tangent_only
from .._processes.timed.timing import Timing, Wait, when
from .pathwise import MovingTimes, Perturbation


class _Smoothed(MovingTimes):
    """Events cross the end of the horizon at their hazard rates."""

    needs_events = True

    def misses_terminal(self, *, until: bool) -> bool:
        return until

    def correction(self, wait: Wait) -> PyTree:
        # With the value 0 for weights, only their derivative is left.
        hazard = tangent_only(wait.hazard)
        if wait.timed:
            return when(wait.ends, wait.changes(hazard, wait.before))
        # The last event swaps with another. Each swap is seen from both of its sides.
        hazard = jnp.where(jnp.arange(len(hazard)) == wait.event, 0, hazard)
        return when(
            wait.last_event, wait.changes(hazard, wait.after), wait.discount / 2
        )


class SPA(Perturbation):
    """Smoothed perturbation analysis of a terminal cost in continuous time.

    Use it for a terminal cost over a short time, where it compiles sooner than `Auto`.

    Events cross the end of a `Time`, or swap with the last of some `Steps`, at their
    hazard rates. It refuses a process in which the order of events matters.

    Examples:
        >>> def births(rate):
        ...     process = mvd.JumpProcess(lambda n: rate, lambda n, _: n + 1, 0, None, abs)
        ...     key, method = jax.random.key(0), mvd.SPA()
        ...     return mvd.expect(process, mvd.Time(2.0), key, method=method)
        >>> round(float(jax.grad(births)(3.0)))
        2
    """

    _timing: ClassVar[Timing] = _Smoothed()
