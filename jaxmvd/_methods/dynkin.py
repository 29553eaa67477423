"""Dynkin's formula for a terminal cost, after Glasserman and Gong."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._processes.timed.timing import Timing, Wait, when
from .pathwise import MovingTimes, Perturbation


class _Integrated(MovingTimes):
    """The terminal cost is differentiated as the integral of its generator."""

    needs_events = accrues = True

    def misses_terminal(self, *, until: bool) -> bool:
        return False

    def terminal(self, value: PyTree) -> PyTree:
        return lax.stop_gradient(value)

    def correction(self, wait: Wait) -> PyTree:
        growth = wait.changes(wait.gained, wait.before, wait.discount)
        return jax.tree.map(jnp.add, growth, when(wait.first, wait.before))


class Dynkin(Perturbation):
    """Dynkin's formula makes a terminal cost cumulative, and then `Pathwise` serves.

    Use it in place of `SPA` under `Until`, or where it has less variance.

    It refuses a process in which the order of events matters.

    Examples:
        >>> def births(rate):
        ...     process = mvd.JumpProcess(lambda n: rate, lambda n, _: n + 1, 0, None, abs)
        ...     key, method = jax.random.key(0), mvd.Dynkin()
        ...     return mvd.expect(process, mvd.Time(2.0), key, method=method)
        >>> round(float(jax.grad(births)(3.0)))
        2
    """

    _timing: ClassVar[Timing] = _Integrated()
