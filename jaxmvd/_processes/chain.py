"""A Markov chain in discrete time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree


class Chain(eqx.Module):
    """A Markov chain with costs, written in ordinary JAX.

    Each callable may be a closure or an Equinox module. Gradients reach whatever it
    holds, and `init`. States and costs are pytrees.

    Attributes:
        step: `step(state, key) -> (state, cost)`.
        init: The first state, or `init(key) -> state`.
        terminal: `terminal(state) -> cost`, added at the end of a path.
    """

    step: Callable[[Any, PRNGKeyArray], tuple[PyTree, PyTree]]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    terminal: Callable[[Any], PyTree] | None = None

    def __check_init__(self) -> None:
        if not callable(self.step):
            raise TypeError(
                "`step` must be a function `step(state, key) -> (state, cost)`, "
                f"but got {self.step!r}."
            )
        if self.terminal is not None and not callable(self.terminal):
            raise TypeError(
                "`terminal` must be a function `terminal(state) -> cost`, "
                f"but got {self.terminal!r}."
            )
