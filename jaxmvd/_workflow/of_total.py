"""A process whose only cost is a function of the total of another."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.errors import BiasError
from .._distributions.ranges import NONNEGATIVE
from .._processes.base import Process
from .._processes.horizons import Horizon
from .._processes.timed.timing import Timing
from .._tracing.chains import Functions
from .._tracing.step_horizon import StepHorizon


class _Tally(NamedTuple):
    """`weight` is the discount so far, or None if there is none."""

    state: PyTree
    total: Array
    weight: Array | None


class OfTotal(Process):
    """The total so far is a part of the state, and `function` of it the terminal cost."""

    process: Process
    function: Callable[[Array], PyTree]

    def _site(self, *arguments: Any) -> Any:  # pyright: ignore
        return self.process._site(*arguments)

    def _steps(
        self, horizon: Horizon, timing: Timing, *, stored: bool
    ) -> tuple[Functions, StepHorizon]:
        if timing.needs_events:
            raise TypeError(
                "`method` serves only the mean of a total. For `quantile` and `cvar`, "
                "use `mvd.Auto()`."
            )
        if isinstance(t := getattr(horizon, "t", None), Tracer):
            horizon = type(horizon)(_held(t), horizon.max_events)  # pyright: ignore
        inner, steps = self.process._steps(horizon, timing, stored=stored)
        plain = isinstance(steps.discount, int | float) and steps.discount == 1

        def init(key: PRNGKeyArray) -> _Tally:
            state = inner.init(key) if callable(inner.init) else inner.init
            return _Tally(state, jnp.zeros(()), None if plain else jnp.ones(()))

        def step(old: _Tally, *inputs: Any) -> tuple[_Tally, None]:
            state, cost = inner.step(old.state, *inputs)
            weight = old.weight
            if weight is not None:
                factor = NONNEGATIVE.check("`discount`", steps.discount)
                counts = steps.counts is None or steps.counts(state)
                weight *= jnp.where(counts, factor, 1)
            return _Tally(state, _added(old, cost), weight), None

        def terminal(last: _Tally) -> PyTree:
            cost = None if inner.terminal is None else inner.terminal(last.state)
            return self.function(_added(last, cost))

        # Every function of a horizon takes the state, but a window, which this lacks.
        functions = {
            field.name: _on_state(function)
            for field in dataclasses.fields(steps)
            if callable(function := getattr(steps, field.name))
        }
        return (
            inner._replace(step=step, init=init, terminal=terminal),
            dataclasses.replace(steps, discount=1.0, **functions),
        )


def _on_state(function: Callable[[PyTree], Any]) -> Callable[[_Tally], Any]:
    return lambda tally: function(tally.state)


def _added(tally: _Tally, cost: Any) -> Array:
    if cost is None:
        return tally.total
    cost = jnp.asarray(cost, tally.total.dtype)
    return tally.total + (cost if tally.weight is None else tally.weight * cost)


@jax.custom_jvp
def _held(t: Array) -> Array:
    return t


@_held.defjvp
def _refuse(*_: Any) -> Any:
    raise BiasError(
        "A parameter moves `t` of `Time`, in which `quantile` and `cvar` have no "
        "derivative. Hold `t` fixed, and scale the rates or the clocks instead."
    )
