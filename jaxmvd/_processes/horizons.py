"""How long a path runs, and how its costs add up."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from .._distributions.ranges import NONNEGATIVE
from .._errors import whole_number


def _as_discount(discount: Any) -> ArrayLike:
    if np.shape(discount) != ():
        raise ValueError(
            f"`discount` must be a scalar, but has shape {np.shape(discount)}."
        )
    if isinstance(discount, Tracer):
        return discount
    return NONNEGATIVE.check("`discount`", discount)


class Steps(eqx.Module):
    """The sum of discount^i * cost_i over `n` steps, plus discount^n * terminal."""

    n: int = eqx.field(static=True)
    discount: ArrayLike

    def __init__(self, n: int, discount: ArrayLike = 1.0) -> None:
        self.n = whole_number(n, "n", least=0)
        self.discount = _as_discount(discount)


class Until(eqx.Module):
    """The same sum as `Steps`, up to the first n >= 1 with `stop(state_n)`.

    A path or a phantom that takes `max_steps` steps without stopping is an error.
    With `truncate` it ends there instead, and pays its terminal cost.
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
        self.discount = _as_discount(discount)
        self.truncate = bool(truncate)


def as_horizon(horizon: Any) -> Steps | Until:
    if isinstance(horizon, Steps | Until):
        return horizon
    if callable(horizon):
        raise TypeError("`horizon` is a function. To stop by it, pass `Until(stop)`.")
    return Steps(whole_number(horizon, "horizon", least=0))
