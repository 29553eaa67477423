"""How a method differentiates the times of events. Every way gives the same paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree


class Wait(NamedTuple):
    """One step in continuous time, as a method sees it.

    Attributes:
        timed: Whether the horizon is a length of time.
        first: Whether no step came before.
        ends: Whether a time of the horizon is reached.
        last_event: Whether the path stops after this step's event.
        gained: The hazard that each event gathered in the wait.
        hazard: The same since its clock started. Only its derivative counts.
        before, after: The terminal cost of the state, on each side of the step.
        changes: `changes(weights, base, factor=1)` is the weighted sum, over the events
            that could come, of `factor` times the terminal cost after each, less `base`.
    """

    timed: bool
    first: Bool[Array, ""]
    ends: Bool[Array, ""]
    last_event: Bool[Array, ""]
    event: Int[Array, ""]
    discount: Any
    gained: Float[Array, " events"]
    hazard: Float[Array, " events"]
    before: PyTree
    after: PyTree
    changes: Callable[..., PyTree]


class Timing:
    """The times stand still, and phantoms or scores account for them.

    Attributes:
        moves: Whether the times move instead, while the order of events stays.
        needs_events: Whether `correction` is used, which needs the hazards of events.
        accrues: Whether a correction counts towards every later time of a `Time`.
    """

    moves: bool = False
    needs_events: bool = False
    accrues: bool = False

    def misses_terminal(self, *, until: bool) -> bool:
        """Whether a terminal cost would be biased, under `Until` or another horizon."""
        return self.moves

    def terminal(self, value: PyTree) -> PyTree:
        """What to pay for the terminal cost, after at least one step."""
        return value

    def correction(self, wait: Wait) -> PyTree:
        """A cost whose derivative is the step's part in that of the terminal cost."""
        raise NotImplementedError


def when(flag: Array, tree: PyTree, factor: Any = 1) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(flag, factor * x, 0).astype(x.dtype), tree)
