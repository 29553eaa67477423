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
        check_functions(self, step="(state, key) -> (state, cost)")


def check_functions(process: Any, **signatures: str) -> None:
    """`cost` and `terminal` may be None."""
    optional = {"cost": "(state) -> cost", "terminal": "(state) -> cost"}
    for name, signature in (signatures | optional).items():
        function = getattr(process, name, None)
        if not callable(function) and (function is not None or name in signatures):
            raise TypeError(
                f"`{name}` must be a function `{name}{signature}`, but got {function!r}."
            )
