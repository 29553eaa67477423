"""Processes in continuous time."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from .._distributions.base import Distribution
from .chain import check_functions


class JumpProcess(eqx.Module):
    """A Markov chain in continuous time. Its rates need no bound.

    Attributes:
        rates: `rates(state)`, a vector with the rate of each event. Any may be 0.
        jump: `jump(state, event) -> state`, where `event` is a traced integer.
        init: The first state, or `init(key) -> state`.
        cost: `cost(state)`, paid per unit of time.
        terminal: `terminal(state)`, added at the end of a path.
    """

    rates: Callable[[Any], ArrayLike | Sequence[ArrayLike]]
    jump: Callable[[Any, Int[Array, ""]], PyTree]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    cost: Callable[[Any], PyTree] | None = None
    terminal: Callable[[Any], PyTree] | None = None

    def __check_init__(self) -> None:
        check_functions(self, rates="(state) -> rates", jump="(state, event) -> state")


def _as_clocks(clocks: Sequence[Distribution]) -> tuple[Distribution, ...]:
    given = tuple(clocks) if isinstance(clocks, Sequence) else ()
    if not given or not all(isinstance(clock, Distribution) for clock in given):
        raise TypeError(
            "`clocks` must be a list with one distribution for each event, such as "
            f"`[mvd.Exponential(1.0), mvd.Gamma(2.0)]`, but got {clocks!r}."
        )
    return given


class EventSystem(eqx.Module):
    """A generalised semi-Markov process: the event whose clock runs out first fires.

    A clock is drawn when its event becomes active or fires, and dropped when the event
    becomes inactive.

    Attributes:
        clocks: A continuous distribution of the lifetime of each event.
        active: `active(state)`, a boolean for each event.
        fire: `fire(state, event, key) -> state`, where `event` is a traced integer.
        init: The first state, or `init(key) -> state`.
        cost: `cost(state)`, paid per unit of time.
        terminal: `terminal(state)`, added at the end of a path.
    """

    clocks: Sequence[Distribution] = eqx.field(converter=_as_clocks)
    active: Callable[[Any], ArrayLike | Sequence[ArrayLike]]
    fire: Callable[[Any, Int[Array, ""], PRNGKeyArray], PyTree]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    cost: Callable[[Any], PyTree] | None = None
    terminal: Callable[[Any], PyTree] | None = None

    def __check_init__(self) -> None:
        check_functions(
            self, active="(state) -> booleans", fire="(state, event, key) -> state"
        )
