"""The checks of the arguments that the functions of `jaxmvd.finite` share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._distributions.base import float_type
from .._distributions.primitives import require

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]


def dot(first: Array, second: Array) -> Array:
    """Accelerators would otherwise round float32 operands to fewer bits."""
    return jnp.tensordot(first, second, 1, precision=lax.Precision.HIGHEST)


def off_diagonal(matrix: Matrix) -> Matrix:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)


def tolerance(like: Array) -> float:
    """How far a sum of probabilities may lie from one."""
    return 1e-6 if like.dtype == jnp.float64 else 1e-4


def tied(result: Array, *arguments: Array) -> Array:
    """`result`, made to depend on checked arguments, so that `jit` keeps their checks.

    They are factors, so that the derivative in each depends on all the others.
    """
    for argument in arguments:
        result = result * (1 + 0 * argument.ravel()[:1].sum()).astype(result.dtype)
    return result


def as_floats(value: Any, name: str) -> Array:
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real, but is complex.")
    array = array.astype(float_type(array))
    return require(array, ~jnp.isfinite(array), f"`{name}` must be finite and not NaN.")


def as_square(value: Any, name: str) -> Matrix:
    matrix = as_floats(value, name)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(
            f"`{name}` must be a square matrix, but has shape {matrix.shape}. "
            "Use `jax.vmap` for several."
        )
    return matrix


def with_row_sums(matrix: Matrix, name: str, total: int) -> Matrix:
    def misses(axis: int) -> Array:
        sizes = jnp.maximum(abs(matrix).sum(axis), total)
        return (abs(matrix.sum(axis) - total) > tolerance(matrix) * sizes).any()

    rule = f"Each row of `{name}` must sum to {'one' if total else 'zero'}"
    rows, columns = misses(1), misses(0)
    matrix = require(
        matrix,
        rows & ~columns,
        f"{rule}, but its columns do: it looks transposed. Pass `{name}.T`.",
    )
    return require(
        matrix,
        rows,
        f"{rule}. `{name}[i, j]` is for the move from i to j, so transpose a matrix "
        "that is laid out the other way.",
    )


def as_transitions(value: Any) -> Matrix:
    matrix = as_square(value, "P")
    # A diagonal written as one less the rest may round to just below 0.
    negative = (off_diagonal(matrix) < 0) | (matrix < -tolerance(matrix))
    matrix = require(matrix, negative, "`P` must have no negative entry.")
    matrix = matrix - lax.stop_gradient(jnp.minimum(matrix, 0))
    return with_row_sums(matrix, "P", 1)


def as_generator(value: Any) -> Matrix:
    matrix = as_square(value, "Q")
    message = "`Q` must have no negative entry off its diagonal."
    return with_row_sums(require(matrix, off_diagonal(matrix) < 0, message), "Q", 0)


def as_costs(value: Any, like: Matrix) -> Float[Array, "n ..."]:
    cost = as_floats(value, "cost")
    if cost.ndim == 0:
        cost = jnp.broadcast_to(cost, len(like))
    if len(cost) != len(like):
        raise ValueError(
            f"`cost` must have one row for each of the {len(like)} states, but has "
            f"shape {cost.shape}."
        )
    return cost


def as_start(value: Any, like: Matrix) -> Vector:
    """The law of the first state, from that law or from the state's number."""
    given, size = jnp.asarray(value), len(like)
    if given.shape == () and jnp.issubdtype(given.dtype, np.integer):
        law = (given == jnp.arange(size)).astype(like.dtype)
        return require(law, ~law.any(), f"`init` must be a state from 0 to {size - 1}.")
    if given.shape != (size,):
        raise ValueError(
            f"`init` must be an integer state or a vector of {size} probabilities, but "
            f"has shape {given.shape} and type {given.dtype}."
        )
    law = as_floats(given, "init")
    bad = (law < 0) | (abs(law.sum() - 1) > tolerance(law))
    return require(law, bad, "`init` must hold probabilities that sum to one.")
