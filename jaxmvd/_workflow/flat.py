"""A loss of any pytree, as a function of one vector."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

Loss = Callable[[Any, PRNGKeyArray], Any]


class FlatLoss(eqx.Module):
    """Leaves that are not floats, such as a module's activation, stay as they are."""

    loss: Loss
    floats: PyTree
    rest: PyTree

    def __init__(self, loss: Loss, params: PyTree) -> None:
        if not callable(loss):
            raise TypeError(
                f"`loss` must be a function `loss(params, key)`, but got {loss!r}."
            )
        floats, self.rest = eqx.partition(params, eqx.is_inexact_array_like)
        self.loss = loss
        self.floats = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), floats)
        if not any(leaf.size for leaf in jax.tree.leaves(self.floats)):
            raise TypeError(
                f"`params` must hold floats, but got {params!r}. Write 10.0 for 10."
            )
        is_module = lambda x: isinstance(x, eqx.Module)  # noqa: E731
        for path, leaf in jax.tree.leaves_with_path(self.rest, is_leaf=is_module):
            if eqx.is_array_like(leaf) and jnp.issubdtype(
                jnp.asarray(leaf).dtype, jnp.integer
            ):
                warnings.warn(
                    f"`params{jax.tree_util.keystr(path)}` is an integer, so it has no "
                    "gradient and stays fixed. Write it as a float, such as 10.0 for "
                    "10, or move it out of `params`.",
                    stacklevel=5,
                )

    @property
    def dtype(self) -> np.dtype:
        """That of `point`."""
        return jax.eval_shape(lambda: self.point).dtype

    @property
    def point(self) -> Float[Array, " n"]:
        return ravel_pytree(self.floats)[0]

    def unravel(self, point: Float[ArrayLike, " n"]) -> PyTree:
        like, unravel = ravel_pytree(self.floats)
        return unravel(jnp.asarray(point, like.dtype))

    def __call__(self, point: Float[Array, " n"], key: PRNGKeyArray) -> Any:
        return self.loss(eqx.combine(self.unravel(point), self.rest), key)

    def scalar(self, point: Float[Array, " n"], key: PRNGKeyArray) -> Float[Array, ""]:
        return self.of_floats(self.unravel(point), key)

    def of_floats(self, floats: PyTree, key: PRNGKeyArray) -> Float[Array, ""]:
        value = self.loss(eqx.combine(floats, self.rest), key)
        if not eqx.is_array_like(value) or jnp.shape(value) != ():
            raise TypeError(
                "`loss` must return one number, but returned "
                f"{jax.tree.map(jnp.shape, value)}. Sum it, or pick one element."
            )
        return value

    def names(self) -> list[str]:
        """A name for each element of `point`."""
        return element_names(self.floats, "params")


def element_names(tree: PyTree, default: str, leading: int = 0) -> list[str]:
    """A name for each number of a pytree, less the `leading` axes of its leaves."""
    return [
        (jax.tree_util.keystr(path) + (str(list(index)) if index else "")) or default
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf)[leading:])
    ]
