"""Steps of stochastic approximation, compiled in blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core.compiling import compiled
from . import optimizers
from .flat import FlatLoss

LONGEST_BLOCK = 256


class Iterate(NamedTuple):
    """Before step number `step`. `mean` is that of the last `averaged` iterates."""

    step: Int[Array, ""]
    floats: PyTree
    state: optax.OptState
    mean: PyTree
    averaged: Int[Array, ""]


class Block(NamedTuple):
    """`rows` has the loss, the gradient's norm and perhaps the floats, for each step."""

    previous: Iterate
    current: Iterate
    rows: tuple[Array, Array, PyTree]
    finite: Bool[Array, ""]


class Descent(eqx.Module):
    flat: FlatLoss
    optimizer: Any
    project: Callable[[PyTree], PyTree] | None
    key: PRNGKeyArray
    average_from: Int[Array, ""]
    keeps_iterates: bool

    def feasible(self, floats: PyTree) -> PyTree:
        if self.project is None:
            return floats
        projected = self.project(floats)
        if jax.tree.structure(projected) != jax.tree.structure(floats):
            raise TypeError(
                "`project` must return the structure of `params`, "
                f"{jax.tree.structure(floats)}, but returned "
                f"{jax.tree.structure(projected)}."
            )
        return _like(projected, floats)

    def start(self) -> Iterate:
        floats, zero = self.feasible(self.flat.floats), jnp.zeros((), int)
        state = optimizers.initial(self.optimizer, floats)
        return Iterate(zero, floats, _like(state, state), floats, zero)

    def step(self, old: Iterate) -> tuple[Iterate, tuple[Array, Array, PyTree]]:
        def loss(floats: PyTree) -> Array:
            return self.flat.of_floats(floats, jax.random.fold_in(self.key, old.step))

        value, grad = jax.value_and_grad(loss)(old.floats)
        floats, state = optimizers.updated(
            self.optimizer, old.state, old.floats, loss, value, grad
        )
        floats = self.feasible(floats)
        averaged = jnp.where(old.step >= self.average_from, old.averaged + 1, 0)
        used = optimizers.evaluated(state, floats)
        share = 1 / jnp.maximum(averaged, 1)
        mean = jax.tree.map(lambda x, y: x + (y - x) * share, old.mean, used)
        new = Iterate(old.step + 1, floats, state, mean, averaged)
        row = value, optax.tree.norm(grad), old.floats if self.keeps_iterates else None
        return _like(new, old), row


@compiled
def run_block(
    descent: Descent, previous: Iterate, current: Iterate, steps: Array
) -> Block:
    """Take up to `steps` steps, and stop before one that is not finite."""
    first = current.step

    def advance(block: Block) -> Block:
        new, row = descent.step(block.current)
        watched = None if optimizers.skips_nans(new.state) else row[:2]
        leaves = jax.tree.leaves((watched, new.floats))
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        place = block.current.step - first
        rows = jax.tree.map(
            lambda x, y: x.at[place].set(y.astype(x.dtype)), block.rows, row
        )
        previous, current = lax.cond(
            finite, lambda: (block.current, new), lambda: block[:2]
        )
        return Block(previous, current, rows, finite)

    row = (
        jnp.zeros(()),
        jnp.zeros(()),
        current.floats if descent.keeps_iterates else None,
    )
    rows = jax.tree.map(lambda x: jnp.zeros((LONGEST_BLOCK, *x.shape), x.dtype), row)
    return lax.while_loop(
        lambda block: block.finite & (block.current.step < first + steps),
        advance,
        Block(previous, current, rows, jnp.asarray(True)),
    )


def _like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.asarray(y).dtype), tree, like)
