"""How long a path runs, and how its costs add up."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from .._core.errors import whole_number
from .._distributions.base import as_parameter
from .._distributions.ranges import NONNEGATIVE, POSITIVE, Range
from .older import set_state

_ABOVE_ZERO = Range("positive", lambda x: x > 0)
INCREASING = Range("in increasing order, with no time twice", lambda x: x[1:] > x[:-1])


def _as_scalar(value: Any, name: str, allowed: Range = NONNEGATIVE) -> Any:
    if np.shape(value) != ():
        raise ValueError(f"`{name}` must be a scalar, but has shape {np.shape(value)}.")
    return value if isinstance(value, Tracer) else allowed.check(f"`{name}`", value)


def _as_length(value: Any, name: str, allowed: Range) -> float:
    if isinstance(value, Tracer):
        return whole_number(value, name, least=0)
    return np.asarray(_as_scalar(value, name, allowed)).item()


class Steps(eqx.Module):
    """The sum of discount^i * cost_i over `n` steps, plus discount^n * terminal.

    Use it for a fixed number of steps or events. A plain int serves with no discount.

    Args:
        n: How many steps.
        discount: The factor for each step. It may be differentiated.
        per_step: Whether to give each term of the sum apart, along a new first axis.
            The terminal cost is in the last.

    Examples:
        >>> chain = mvd.Chain(lambda x, key: (x + 1, 1.0), 0)
        >>> float(mvd.expect(chain, mvd.Steps(3, discount=0.5), jax.random.key(0)))
        1.75
        >>> print(mvd.expect(chain, mvd.Steps(3, 0.5, per_step=True), jax.random.key(0)))
        [1.   0.5  0.25]
    """

    n: int = eqx.field(static=True)
    discount: ArrayLike
    per_step: bool = eqx.field(static=True, default=False)

    def __init__(
        self, n: int, discount: ArrayLike = 1.0, *, per_step: bool = False
    ) -> None:
        if not isinstance(per_step, bool):
            raise TypeError(f"`per_step` must be True or False, but got {per_step!r}.")
        self.n, self.per_step = whole_number(n, "n", least=int(per_step)), per_step
        self.discount = _as_scalar(discount, "discount")

    def __setstate__(self, state: dict[str, Any]) -> None:
        set_state(self, state)


class Until(eqx.Module):
    """The same sum as `Steps`, up to the first n >= 1 with `stop(state_n)`.

    Use it for a time to ruin, a run length or an episode.

    Args:
        stop: `stop(state)` gives one boolean.
        max_steps: A path or a phantom that takes so many without stopping is an error.
        discount: As for `Steps`.
        truncate: Whether such a path ends there instead, and pays its terminal cost.

    Examples:
        >>> chain = mvd.Chain(lambda x, key: (x + 1, 1.0), 0)
        >>> float(mvd.expect(chain, mvd.Until(lambda x: x >= 4), jax.random.key(0)))
        4.0
    """

    stop: Callable[[Any], ArrayLike]
    max_steps: int = eqx.field(static=True)
    discount: ArrayLike
    truncate: bool = eqx.field(static=True)

    def __init__(
        self,
        stop: Callable[[Any], ArrayLike],
        max_steps: int = 10_000,
        discount: ArrayLike = 1.0,
        truncate: bool = False,
    ) -> None:
        if not callable(stop):
            raise TypeError(
                f"`stop` must be a function `stop(state) -> bool`, but got {stop!r}."
            )
        self.stop = stop
        self.max_steps = whole_number(max_steps, "max_steps", least=1)
        self.discount = _as_scalar(discount, "discount")
        self.truncate = bool(truncate)


class SteadyState(eqx.Module):
    """The mean cost a step, over `steps` steps that follow `warmup` more.

    Use it for a long-run average that does not depend on the start.

    In continuous time both are lengths of time, and the result is a time average.

    Args:
        steps: The length of the window.
        warmup: By default a fifth of `steps`, and at least 200.
        tolerance: It is an error if a drift in the cost shifts the result by more than
            this many standard deviations of the cost. `math.inf` allows any.
        max_events: In continuous time, as for `Time`.

    Examples:
        >>> chain = mvd.Chain(lambda x, key: (x + 1, 1.0), 0)
        >>> float(mvd.expect(chain, mvd.SteadyState(128), jax.random.key(0)))
        1.0
    """

    steps: float = eqx.field(static=True)
    warmup: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_events: int | None = eqx.field(static=True)

    def __init__(
        self,
        steps: float,
        warmup: float | None = None,
        *,
        tolerance: float = 0.01,
        max_events: int | None = None,
    ) -> None:
        self.steps = _as_length(steps, "steps", POSITIVE)
        warmup = max(int(self.steps) // 5, 200) if warmup is None else warmup
        self.warmup = _as_length(warmup, "warmup", NONNEGATIVE)
        self.tolerance = _as_length(tolerance, "tolerance", _ABOVE_ZERO)
        self.max_events = _as_cap(max_events)


class Time(eqx.Module):
    """The integral of the cost over [0, `t`], plus the terminal cost at `t`.

    Use it for a `JumpProcess` or an `EventSystem` over a fixed length of time.

    Args:
        t: It may be traced, and differentiated. With an increasing vector, the result
            has the total up to each time along a new first axis, from one run.
        max_events: A path with more events is an error. By default 1,000,000, or 10,000
            in `simulate`, which stores that many.

    Examples:
        >>> idle = mvd.JumpProcess(lambda n: 0.0, lambda n, _: n, 0, cost=lambda n: 2.0)
        >>> float(mvd.expect(idle, mvd.Time(1.5), jax.random.key(0)))
        3.0
        >>> print(mvd.expect(idle, mvd.Time([0.5, 2.0]), jax.random.key(0)))
        [1. 4.]
    """

    t: ArrayLike
    max_events: int | None = eqx.field(static=True)

    def __init__(
        self, t: ArrayLike | Sequence[ArrayLike], max_events: int | None = None
    ) -> None:
        self.t = _as_times(t)
        self.max_events = _as_cap(max_events)


def _as_times(t: Any) -> Any:
    t = as_parameter(t) if isinstance(t, Sequence) else t
    if np.ndim(t) == 0:
        return _as_scalar(t, "t")
    if np.ndim(t) > 1 or np.size(t) == 0:
        raise ValueError(
            f"`t` must be a scalar or a vector of times, but has shape {np.shape(t)}."
        )
    if isinstance(t, Tracer):
        return t
    return INCREASING.check("`t`", NONNEGATIVE.check("`t`", t))


def _as_cap(max_events: int | None) -> int | None:
    if max_events is None:
        return None
    return whole_number(max_events, "max_events", least=1, most=10**9)


Horizon = Steps | Until | SteadyState | Time


def as_horizon(horizon: Any) -> Horizon:
    if isinstance(horizon, Horizon):
        return horizon
    if isinstance(horizon, float):
        raise TypeError(
            f"`horizon` must be an integer, but got {horizon!r}. For a length of time, "
            "pass `Time(t)`."
        )
    if callable(horizon):
        raise TypeError("`horizon` is a function. To stop by it, pass `Until(stop)`.")
    return Steps(whole_number(horizon, "horizon", least=0))
