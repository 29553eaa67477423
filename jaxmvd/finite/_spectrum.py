"""Eigenvalues of non-negative matrices, and their derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._core.flags import lenient
from .._distributions.primitives import require
from ._arguments import Matrix, Vector, as_square, as_transitions, dot
from ._long_run import deviation_of, with_log_law

# Closer to 1 than this, an eigenvalue is taken from the deviation matrix.
_NEAR_ONE = 1e-2


class Perron(NamedTuple):
    """A @ vector = value * vector, and `vector` sums to one."""

    value: Float[Array, ""]
    vector: Vector


@lenient
def perron(A: ArrayLike) -> Perron:
    """The largest eigenvalue of a non-negative matrix, and its right eigenvector.

    Use it for a rate of growth, or of decay. The eigenvalue must be simple, as it is if
    `A` is positive or irreducible. The left eigenvector is that of `A.T`.

    Args:
        A: A square matrix with no negative entry.

    Returns:
        `(value, vector)`, where `vector` sums to one.

    Examples:
        >>> value, vector = mvd.finite.perron([[0, 4], [1, 0]])
        >>> print(*(f"{x:.3f}" for x in (value, *vector)))
        2.000 0.667 0.333
    """
    matrix = as_square(A, "A")
    matrix = require(matrix, matrix < 0, "`A` must have no negative entry.")
    value, vector, simple = _limit(lax.stop_gradient(matrix))
    matrix = require(
        matrix,
        ~simple,
        f"The largest eigenvalue of `A` is not simple, as far as {matrix.dtype} can "
        "tell, so its vector is not unique. Pass one irreducible block of `A`.",
    )
    return Perron(*_eigenpair(matrix, value, vector))


@jax.jit
def _limit(matrix: Matrix) -> tuple[Array, Vector, Bool[Array, ""]]:
    """A high power has rank one. Squaring keeps small entries accurate."""

    def square(power: Matrix, _: None) -> tuple[Matrix, Array]:
        power = dot(power, power)
        return power / jnp.where(power.any(), power.max(), 1), power.max()

    # A shift near the eigenvalue damps those of equal modulus, and hides no gap.
    scale = jnp.where(matrix.any(), matrix.max(), 1)
    growth = lax.scan(square, matrix / scale, length=8)[1]
    shift = jnp.prod(growth ** (0.5 ** jnp.arange(1, 9, dtype=matrix.dtype)))
    shifted = matrix / scale + jnp.where(shift > 0, shift, 1) * jnp.eye(len(matrix))
    squarings = jnp.finfo(matrix.dtype).nmant - 5
    power = lax.scan(square, shifted.astype(matrix.dtype), length=squarings)[0]
    power /= jnp.trace(power)
    simple = abs((power * power.T).sum() - 1) < 1e-2
    power = lax.scan(square, power, length=4)[0]
    vector = power.sum(1) / power.sum()
    return dot(matrix, vector).sum(), vector, simple


@jax.custom_jvp
def _eigenpair(matrix: Matrix, value: Array, vector: Vector) -> tuple[Array, Vector]:
    """The given pair, made to depend on `matrix`, so that `jit` keeps its checks."""
    return value + 0 * matrix.min(), vector + 0 * matrix.min()


@_eigenpair.defjvp
@lenient
def _eigenpair_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    matrix, size = primals[0], len(primals[0])
    value, vector = _eigenpair(*primals)
    # On the scale of the vector itself, its small entries are solved for as well as any.
    scale = lax.stop_gradient(jnp.where(vector > 0, vector, 1))
    top = (matrix - value * jnp.eye(size, dtype=matrix.dtype)) * scale
    top = jnp.column_stack([top, -vector]) / scale[:, None]
    pushed = jnp.append(-dot(tangents[0], vector) / scale, 0)
    change = jnp.linalg.solve(jnp.vstack([top, jnp.append(scale, 0)]), pushed)
    return (value, vector), (change[-1], change[:-1] * scale)


@lenient
def spectral_gap(P: ArrayLike) -> Float[Array, ""]:
    """One less the largest modulus among the eigenvalues of `P` other than 1.

    Use it to see how soon a chain forgets its start, as when you choose a warm-up. It
    is 0 for a periodic chain. To be differentiated, that eigenvalue must be simple, and
    the only one of its modulus but for its conjugate. It needs JAX's `eig`.

    Args:
        P: The transition matrix. It must have one recurrent class.

    Returns:
        A number from 0 to 1.

    Examples:
        >>> P = jnp.array([[0.9, 0.1], [0.4, 0.6]])
        >>> print(f"{mvd.finite.spectral_gap(P):.3f}")
        0.500
    """
    matrix, logs = with_log_law(as_transitions(P))
    slowest = _balanced(deviation_of(matrix, logs), logs)
    # Taking 1π away moves the eigenvalue 1 to 0, and leaves the others.
    rest = _balanced(matrix - jax.nn.softmax(logs), logs)
    largest = jnp.linalg.eigvals(lax.stop_gradient(rest))
    near = abs(1 - largest[jnp.argmax(abs(largest))]) < _NEAR_ONE
    found = _eigenvalue(jnp.where(near, slowest, rest), near)
    gap = _gap(found, near)
    return gap - lax.stop_gradient(jnp.minimum(gap, 0))


def _balanced(matrix: Matrix, logs: Vector) -> Matrix:
    """A similar matrix, which is symmetric for a reversible chain.

    Where a chain drifts, the eigenvalues of `P` itself are too ill-conditioned to find.
    """
    logs = jnp.where(logs > -jnp.inf, logs, jnp.where(logs > -jnp.inf, logs, 0).min())
    most = 0.9 * jnp.log(jnp.finfo(matrix.dtype).max)
    return matrix * jnp.exp(jnp.minimum((logs[:, None] - logs) / 2, most))


def _gap(value: Complex[Array, "..."], inverted: Array) -> Float[Array, "..."]:
    """1 - |λ|, from λ, or if `inverted` from the eigenvalue 1 / (1 - λ) of D."""
    step = 1 / jnp.where(inverted & (abs(value) > 1), value, 1)
    small = (2 * step.real - abs(step) ** 2) / (1 + abs(1 - step))
    return jnp.where(inverted, small, 1 - abs(value))


@jax.custom_jvp
def _eigenvalue(matrix: Matrix, inverted: Array) -> Complex[Array, ""]:
    """That of the smallest gap."""
    values = jnp.linalg.eigvals(matrix)
    return values[jnp.argmin(_gap(values, inverted))]


@_eigenvalue.defjvp
@lenient
def _eigenvalue_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    matrix, inverted = primals
    values, left, right = lax.linalg.eig(matrix)
    gaps = _gap(values, inverted)
    best = jnp.argmin(gaps)
    left, right = left[:, best].conj(), right[:, best]
    overlap, eps = dot(left, right), jnp.finfo(matrix.dtype).eps
    blur = 32 * eps / abs(overlap) * jnp.where(inverted, gaps[best], 1)
    pair = abs(values[best].imag) > eps**0.5 * abs(values[best])
    weights = require(
        left[:, None] * right / overlap,
        ~((gaps > gaps[best] + blur).sum() == len(values) - 1 - pair),
        "The second eigenvalue of `P` is not simple, or another has its modulus, so "
        "the spectral gap has no derivative here.",
    )
    return values[best], (weights * tangents[0]).sum()
