"""A loss of any pytree, as a function of one vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

Loss = Callable[[Any, PRNGKeyArray], Any]


class FlatLoss:
    """Leaves that are not floats, such as a module's activation, stay as they are."""

    def __init__(self, loss: Loss, params: PyTree) -> None:
        if not callable(loss):
            raise TypeError(
                f"`loss` must be a function `loss(params, key)`, but got {loss!r}."
            )
        self._loss = loss
        self._floats, self._rest = eqx.partition(params, eqx.is_inexact_array_like)
        self.point, self.unravel = ravel_pytree(self._floats)
        if self.point.size == 0:
            raise TypeError(
                f"`params` must hold floats, but got {params!r}. Write 10.0 for 10."
            )

    def __call__(self, point: Float[Array, " n"], key: PRNGKeyArray) -> Any:
        return self._loss(eqx.combine(self.unravel(point), self._rest), key)

    def scalar(self, point: Float[Array, " n"], key: PRNGKeyArray) -> Float[Array, ""]:
        value = self(point, key)
        if not eqx.is_array_like(value) or jnp.shape(value) != ():
            raise TypeError(
                "`loss` must return one number, but returned "
                f"{jax.tree.map(jnp.shape, value)}. Sum it, or pick one element."
            )
        return value

    def names(self) -> list[str]:
        """A name for each element of `point`."""
        return [
            (jax.tree_util.keystr(path) + (str(list(index)) if index else ""))
            or "params"
            for path, leaf in jax.tree.leaves_with_path(self._floats)
            for index in np.ndindex(np.shape(leaf))
        ]
