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

    Events cross the end of a `Time`, or swap with the last of some `Steps`, at their
    hazard rates. It refuses a process in which the order of events matters.
    """

    _timing: ClassVar[Timing] = _Smoothed()
