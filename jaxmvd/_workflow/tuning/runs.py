"""The runs of a loss and its constraints, counted against a budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core.compiling import compiled
from ..._core.errors import BiasError
from ..flat import FlatLoss, Loss
from .space import Space, Vector


class Sample(NamedTuple):
    """One run at `x`. The loss has the first row, and each constraint a later one."""

    x: Vector
    values: Float[np.ndarray, " rows"]
    slopes: Float[np.ndarray, "rows n"]


class Problem(eqx.Module):
    flat: FlatLoss
    constraints: Loss | None
    key: PRNGKeyArray

    def excess(self, point: Array, key: PRNGKeyArray) -> PyTree:
        """What `constraints` returns, as arrays."""
        if self.constraints is None:
            return None
        params = eqx.combine(self.flat.unravel(point), self.flat.rest)
        found = self.constraints(params, key)
        leaves = jax.tree.leaves(found)
        if not leaves or not all(map(_is_real, leaves)):
            raise TypeError(
                "`constraints` must return floats whose means are to be at most 0, "
                f"such as `share - 0.05`, but returned {found!r}."
            )
        return jax.tree.map(jnp.asarray, found)


def _is_real(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) and jnp.issubdtype(
        jnp.result_type(leaf), jnp.floating
    )


def _run(problem: Problem, point: Array, number: Array, slopes: bool) -> Any:
    """The values, their slopes if asked for, and the constraints in their own pytree."""
    key = jax.random.fold_in(problem.key, number)
    dtype = jnp.float64 if point.dtype == jnp.float64 else jnp.float32

    def loss(point: Array) -> Any:
        value = jnp.asarray(
            problem.flat.scalar(point, jax.random.clone(key)), dtype
        ).reshape(1)
        return value, value

    def constraints(point: Array) -> Any:
        excess = problem.excess(point, jax.random.clone(key))
        leaves = [leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(excess)]
        return jnp.concatenate(leaves), (jnp.concatenate(leaves), excess)

    def apply(function: Callable[[Array], Any]) -> Any:
        return (jax.jacrev(function, has_aux=True) if slopes else function)(point)

    rows, values = apply(loss)
    if problem.constraints is None:
        return values, rows, None
    more_rows, (more, excess) = apply(constraints)
    return jnp.append(values, more), jnp.concatenate([rows, more_rows]), excess


_compiled_run = compiled(_run)


class Runs:
    """Runs with one `number` share their key.

    Attributes:
        used: How many runs were made.
        failed: How many of them were at parameters where the model made no sense.
        like: The pytree of the constraints, once they have run.
    """

    def __init__(
        self, problem: Problem, space: Space, tick: Callable[[Any], Any]
    ) -> None:
        self._problem, self._space, self._tick = problem, space, tick
        self._dtype = problem.flat.dtype
        self._numbers = self.used = self.failed = 0
        self.like: PyTree = None

    def number(self) -> int:
        """That of a key that no run has had."""
        self._numbers += 1
        return self._numbers - 1

    def slopes(self, x: Vector, number: int, *, trial: bool = True) -> Sample | None:
        """A `trial` that takes the model out of its range gives None, not an error."""
        beside = self._space.off_whole(x)
        if (found := self._attempt(beside, number, True, trial)) is None:
            return None
        values, slopes = found
        back = np.where(beside == x, 0, x - beside.astype(self._dtype))
        return Sample(x, values + slopes @ back, slopes)

    def values(self, x: Vector, number: int, *, trial: bool = True) -> Vector | None:
        found = self._attempt(x, number, False, trial)
        return None if found is None else found[0]

    def _attempt(self, x: Vector, number: int, slopes: bool, trial: bool) -> Any:
        point, index = jax.device_put((x.astype(self._dtype), np.uint32(number)))
        self.used += 1
        try:
            *found, self.like = jax.device_get(
                _compiled_run(self._problem, point, index, slopes)
            )
            if not all(np.isfinite(part).all() for part in found):
                raise FloatingPointError(
                    "`loss`, `constraints` or a gradient is NaN or infinite at "
                    f"{np.array2string(x, threshold=8)}. Start from other `params`, or "
                    "give `bounds`."
                )
        except (ValueError, RuntimeError, FloatingPointError) as error:
            if trial and BiasError.__name__ not in str(error):
                self.failed += 1
                self._tick(None)
                return None
            raise
        self._tick(found[0][0])
        return [np.asarray(part, float) for part in found]
