"""Correlated normal variables."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .base import (
    Builtin,
    Moments,
    Parameter,
    Shape,
    as_parameter,
    float_type,
    sample_law,
)
from .laws import Reals, StandardNormal
from .ranges import FINITE, Range

_MATRICES = "covariance_matrix", "precision_matrix", "scale_tril"


def _is_definite(matrix: Any) -> Any:
    xp = np if isinstance(matrix, np.ndarray) else jnp
    matrix = matrix.astype(float_type(matrix))
    try:
        factor = xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    root = xp.sqrt(xp.diagonal(matrix, 0, -2, -1))
    allowed = 1e-3 * root[..., None] * root[..., None, :]
    return xp.isfinite(factor) & (abs(matrix - matrix.swapaxes(-1, -2)) <= allowed)


def _is_factor(matrix: Any) -> Any:
    rows, columns = np.indices(matrix.shape[-2:])
    placed = (rows > columns) | (rows == columns) & (matrix > 0)
    return (placed | (rows < columns) & (matrix == 0)) & (abs(matrix) < np.inf)


_DEFINITE = Range("symmetric and positive definite, finite and not NaN", _is_definite)
_FACTOR = Range(
    "lower triangular with a positive diagonal, finite and not NaN", _is_factor
)


class MultivariateNormal(Builtin):
    """The normal distribution of a vector, which lies along the last axis.

    Use it for shocks that are correlated, such as the returns of several assets. Give
    exactly one of the three matrices. To optimise one, prefer `scale_tril`, which
    needs only its diagonal kept positive.

    Args:
        loc: The mean: a vector, or one number for every element.
        covariance_matrix: Symmetric and positive definite.
        precision_matrix: The inverse of the covariance.
        scale_tril: A lower triangular L with a positive diagonal. The covariance is
            L @ L.T.

    Examples:
        >>> covariance = jnp.array([[1.0, 0.6], [0.6, 1.0]])
        >>> returns = mvd.MultivariateNormal(jnp.zeros(2), covariance)
        >>> returns.sample(jax.random.key(0), 5).shape
        (5, 2)
        >>> print(f"{returns.log_prob(jnp.zeros(2)):.3f}")
        -1.615
    """

    loc: Parameter = eqx.field(default=0.0, converter=as_parameter)
    covariance_matrix: Parameter | None = eqx.field(
        default=None, converter=as_parameter
    )
    precision_matrix: Parameter | None = eqx.field(default=None, converter=as_parameter)
    scale_tril: Parameter | None = eqx.field(default=None, converter=as_parameter)
    # The elements are correlated, so every method takes it as a map of normal noise.
    _marked: ClassVar[bool] = False
    _vector: ClassVar[bool] = True

    def _ranges(self) -> dict[str, Range]:
        given = [name for name in _MATRICES if getattr(self, name) is not None]
        if len(given) != 1:
            raise TypeError(
                "`MultivariateNormal` takes exactly one of `covariance_matrix`, "
                "`precision_matrix` and `scale_tril`."
            )
        (name,) = given
        shape, own = np.shape(getattr(self, name)), np.shape(self.loc)
        if len(shape) < 2 or not shape[-1] == shape[-2] > 0:
            raise ValueError(
                f"{self._label(name)} must be a square matrix, but has shape {shape}."
            )
        if own[-1:] not in ((), (1,), shape[-1:]):
            raise ValueError(
                f"{self._label('loc')} must have a last axis of {shape[-1]}, like "
                f"`{name}`, but has shape {own}."
            )
        return {"loc": FINITE, name: _FACTOR if name == "scale_tril" else _DEFINITE}

    def _loc_and_factor(self) -> tuple[Reals, Float[Array, "*batch n n"]]:
        loc, matrix = self._checked()
        if self.scale_tril is not None:
            return loc, jnp.tril(matrix)
        if self.covariance_matrix is not None:
            return loc, jnp.linalg.cholesky(matrix)
        # Factored in reverse order, the precision gives the inverse of the same L.
        inverse = jnp.linalg.cholesky(matrix[..., ::-1, ::-1])[..., ::-1, ::-1].mT
        eye = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=loc.dtype), matrix.shape)
        return loc, solve_triangular(inverse, eye, lower=True)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        loc, factor = self._loc_and_factor()
        noise = sample_law(StandardNormal(), key, shape, like=[loc, factor[..., 0]])
        exact = lax.Precision.HIGHEST
        return loc + jnp.einsum("...ij,...j->...i", factor, noise, precision=exact)

    def _moments(self) -> Moments:
        loc, factor = self._loc_and_factor()
        return loc, (factor**2).sum(-1)

    def log_prob(self, value: ArrayLike) -> Reals:
        loc, factor = self._loc_and_factor()
        size = factor.shape[-1]
        if np.shape(value)[-1:] != (size,):
            raise ValueError(
                f"`value` must have a last axis of {size}, but has shape "
                f"{np.shape(value)}."
            )
        solve = jnp.vectorize(
            lambda factor, x: solve_triangular(factor, x, lower=True),
            signature="(n,n),(n)->(n)",
        )
        squares = solve(factor, jnp.asarray(value) - loc) ** 2
        logs = jnp.log(jnp.diagonal(factor, 0, -2, -1))
        return -(squares / 2 + logs).sum(-1) - size * math.log(2 * math.pi) / 2
