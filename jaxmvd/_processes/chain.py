"""A Markov chain in discrete time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._distributions.base import as_parameter
from .._tracing.chains import Functions
from .._tracing.step_horizon import StepHorizon
from .base import Process, check_arguments, check_functions
from .horizons import Horizon
from .in_steps import in_steps
from .timed.timing import Timing


def _as_inputs(xs: PyTree) -> PyTree:
    """A list of plain numbers is one array, where `lax.scan` would see many leaves."""

    def is_row(x: Any) -> bool:
        plain = isinstance(x, list) and all(isinstance(y, int | float) for y in x)
        return plain and len(x) > 0

    return jax.tree.map(
        lambda x: as_parameter(x) if is_row(x) else x, xs, is_leaf=is_row
    )


def _length(xs: PyTree) -> int:
    leaves = jax.tree.leaves(xs)
    if not leaves or not all(eqx.is_array(x) and x.ndim > 0 for x in leaves):
        raise TypeError(
            f"`xs` must hold arrays with a first axis for the steps, but got {xs!r}."
        )
    lengths = sorted({np.shape(x)[0] for x in leaves})
    if len(lengths) > 1 or lengths[0] == 0:
        raise ValueError(
            "The arrays of `xs` must have first axes of one length, of at least 1, but "
            f"have the lengths {lengths}."
        )
    return lengths[0]


class Chain(Process):
    """A Markov chain with costs, written in ordinary JAX.

    Use it for whatever moves in steps: periods, customers or samples.

    Each callable may be a closure or an Equinox module. Gradients reach whatever it
    holds, `init` and `xs`. States and costs are pytrees.

    Args:
        step: `step(state, key) -> (state, cost)`, or with `xs`, `step(state, key, x)`.
        init: The first state, or `init(key) -> state`.
        terminal: `terminal(state) -> cost`, added at the end of a path.
        xs: Inputs along a first axis, as in `lax.scan`. Step i gets row i, and there
            must be a row for every step that the horizon allows.

    Examples:
        >>> chain = mvd.Chain(lambda x, key: (x + 1, 1.0), 0)
        >>> float(mvd.expect(chain, 3, jax.random.key(0)))
        3.0
        >>> paid = mvd.Chain(lambda n, key, x: (n, x), 0, xs=jnp.array([1.0, 2.0, 4.0]))
        >>> float(mvd.expect(paid, 3, jax.random.key(0)))
        7.0
    """

    step: Callable[[Any, PRNGKeyArray], tuple[PyTree, PyTree]]
    init: PyTree | Callable[[PRNGKeyArray], PyTree]
    terminal: Callable[[Any], PyTree] | None = None
    xs: PyTree = eqx.field(default=None, converter=_as_inputs)

    def __check_init__(self) -> None:
        check_functions(self, step="(state, key) -> (state, cost)")
        if self.xs is not None:
            _length(self.xs)

    def _steps(
        self, horizon: Horizon, timing: Timing, *, stored: bool
    ) -> tuple[Functions, StepHorizon]:
        if timing.needs_events:
            raise TypeError(
                "`method` is for a `JumpProcess` or an `EventSystem`, but `process` is a "
                "`Chain`. Use `mvd.Auto()`."
            )
        steps = in_steps(horizon)
        if self.xs is not None:
            check_arguments(self.step, "step", "state, key, x", "With `xs`")
            if _length(self.xs) < steps.limit:
                raise ValueError(
                    f"`xs` has {_length(self.xs)} rows, but the horizon allows "
                    f"{steps.limit} steps. Give `xs` a row for each, or shorten the "
                    "horizon: `n` of `Steps`, `max_steps` of `Until`, or `warmup` and "
                    "`steps` of `SteadyState`."
                )
        else:
            check_arguments(self.step, "step", "state, key", "Without `xs`")
        return Functions(self.step, self.init, self.terminal, self.xs), steps
