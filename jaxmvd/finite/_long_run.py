"""What a chain does in the long run, and until it hits a set."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.flags import lenient
from .._distributions.primitives import require
from ._arguments import Matrix, Vector, as_costs, as_transitions, dot
from ._elimination import Factors, eliminate
from ._reach import search_back


@lenient
def stationary(P: ArrayLike) -> Vector:
    """The stationary law π, whose derivative is π P' D with D for `deviation(P)`.

    Use it for exact long-run means. The chain must have one recurrent class. It may be
    periodic, and have transient states. Small probabilities keep their relative
    accuracy, and so do their derivatives.

    Args:
        P: The transition matrix.

    Returns:
        The probability of each state.

    Examples:
        >>> P = jnp.array([[0.9, 0.1], [0.4, 0.6]])
        >>> print(*(f"{x:.3f}" for x in mvd.finite.stationary(P)))
        0.800 0.200
    """
    return _checked_law(*with_log_law(as_transitions(P)))


@lenient
def deviation(P: ArrayLike) -> Matrix:
    """D, the sum over n of P^n - 1π. For a periodic chain, its Cesàro limit.

    Use it for the effect of the first state: `D @ cost` is the total cost from each
    state beyond the long-run mean.

    Args:
        P: The transition matrix. It must have one recurrent class.

    Returns:
        A matrix shaped like `P`, whose rows sum to zero.

    Examples:
        >>> P = jnp.array([[0.9, 0.1], [0.4, 0.6]])
        >>> print(*(f"{x:.3f}" for x in mvd.finite.deviation(P)[1]))
        -1.600 1.600
    """
    return deviation_of(*with_log_law(as_transitions(P)))


@lenient
def cost_until(
    P: ArrayLike, cost: ArrayLike, target: ArrayLike
) -> Float[Array, "n ..."]:
    """From each state, the expected total of `cost` over the states before `target`.

    Use it for a mean time to failure, or the exact value of `expect` under `Until`. It
    is H cost, where H = (I - T)^-1 and T is `P` off the target. Its derivative follows
    H' = H T' H.

    Args:
        P: The transition matrix.
        cost: A row for each state, or one number for all.
        target: A boolean mask of states. Every state must lead to it.

    Returns:
        A row like that of `cost` for each state, which is 0 on `target`.

    Examples:
        >>> P = jnp.array([[0.9, 0.1], [0.4, 0.6]])
        >>> print(mvd.finite.cost_until(P, 1, jnp.array([False, True])).round())
        [10.  0.]
    """
    matrix, mask = as_transitions(P), jnp.asarray(target)
    if mask.dtype != bool or mask.shape != matrix.shape[:1]:
        raise ValueError(
            f"`target` must be a boolean mask of the {len(matrix)} states, such as "
            f"`jnp.arange({len(matrix)}) == 0`, but is {jax.typeof(mask)}."
        )
    costs = as_costs(cost, matrix)
    matrix = require(
        matrix,
        search_back(matrix > 0, mask)[1] >= 0,
        "`target` cannot be reached from some state, whose cost would never end. Add "
        "every absorbing state and closed class to `target`.",
    )
    dtype = jnp.result_type(matrix, costs)
    columns = jnp.where(mask[:, None], 0, costs.reshape(len(costs), -1).astype(dtype))
    totals = _totals(matrix.astype(dtype), columns, mask).reshape(costs.shape)
    message = f"The cost until `target` is too large for {dtype}."
    return require(totals, ~jnp.isfinite(totals), message)


@jax.custom_jvp
def _totals(matrix: Matrix, costs: Float[Array, "n k"], target: Array) -> Array:
    return _solve(matrix, costs, target)


@jax.jit
def _solve(matrix: Matrix, costs: Float[Array, "n k"], target: Array) -> Array:
    return eliminate(matrix, target).totals(costs)


@_totals.defjvp
@lenient
@jax.jit
def _totals_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix, costs, target), (change, more, _) = primals, tangents
    factors = eliminate(matrix, target)
    gains = jax.vmap(factors.gains, 1, 2)(costs)
    flow = jnp.where(target[:, None], 0, (change[..., None] * gains).sum(1))
    return factors.totals(costs), factors.totals(more + flow)


def with_log_law(matrix: Matrix) -> tuple[Matrix, Vector]:
    """`matrix`, checked for one recurrent class, and a rough log of π / max π."""
    logs, several = _log_law(lax.stop_gradient(matrix))
    matrix = require(
        matrix,
        several,
        "`P` has several recurrent classes, so its eigenvalue 1 is not simple and its "
        "stationary law is not unique. Pass the rows and columns of one class.",
    )
    return matrix, logs


def _only(state: Array, size: int) -> Bool[Array, " n"]:
    return jnp.arange(size) == state


@jax.jit
def _log_law(matrix: Matrix) -> tuple[Vector, Array]:
    """On a log scale nothing overflows, whichever recurrent state is the anchor."""
    size, links = len(matrix), matrix > 0
    anchor = _only(search_back(links, jnp.zeros(size, bool))[1], size)
    factors = eliminate(matrix, anchor)
    entries = factors.entries(jnp.where(anchor, 0, matrix[jnp.argmax(anchor)]))

    def back(logs: Array, given: tuple[Array, ...]) -> tuple[Array, None]:
        k, column, entry, pivot = given
        inflow = jnp.logaddexp(jax.nn.logsumexp(logs + jnp.log(column)), jnp.log(entry))
        return logs.at[k].set(inflow - jnp.log(pivot)), None

    given = jnp.arange(len(entries)), factors.lower.T, entries, factors.pivots
    logs = jnp.full_like(entries, -jnp.inf)
    logs = lax.scan(back, logs, jax.tree.map(lambda x: x[:size], given), reverse=True)[
        0
    ]
    logs = jnp.where(anchor, 0, factors.restore(logs))
    return logs - logs.max(), search_back(links, anchor)[1] >= 0


def _checked_law(matrix: Matrix, logs: Vector) -> Vector:
    law = _law(matrix, _only(jnp.argmax(logs), len(logs)))
    rough = jax.nn.softmax(logs)
    return require(
        law,
        (rough > jnp.finfo(law.dtype).eps) & ~(abs(law - rough) < rough / 2),
        "Two likely parts of `P` are joined only through states too rare for "
        f"{law.dtype}. Use float64, or lump those states.",
    )


@jax.jit
def _anchored(matrix: Matrix, top: Bool[Array, " n"]) -> tuple[Vector, Factors]:
    """π, from the visits between two returns to the likeliest state."""
    factors = eliminate(matrix, top)
    visits = factors.visits(jnp.where(top, 0, matrix[jnp.argmax(top)]))
    visits = jnp.where(top, 1, visits)
    return visits / visits.sum(), factors


@jax.custom_jvp
def _law(matrix: Matrix, top: Bool[Array, " n"]) -> Vector:
    return _anchored(matrix, top)[0]


@_law.defjvp
@lenient
@jax.jit
def _law_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    """(π P' D) f sums π[i] P'[i, j] ((D f)[j] - (D f)[i]), since rows of P' sum to 0."""
    matrix, top = primals
    law, factors = _anchored(matrix, top)

    def flows(cost: Vector) -> Matrix:
        cost = cost - jnp.where(top, cost, 0).sum()
        return law[:, None] * factors.gains(jnp.where(top, 0, cost - dot(law, cost)))

    return law, jax.linear_transpose(flows, law)(tangents[0])[0]


def deviation_of(matrix: Matrix, logs: Vector) -> Matrix:
    return _deviation(matrix, _checked_law(matrix, logs))


@jax.jit
def _deviation(matrix: Matrix, law: Vector) -> Matrix:
    top = _only(jnp.argmax(law), len(law))
    visits = eliminate(matrix, top).totals(jnp.diag((~top).astype(law.dtype)))
    visits -= visits.sum(1, keepdims=True) * law
    return visits - dot(law, visits)
