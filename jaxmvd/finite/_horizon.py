"""What a chain does over a finite horizon."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._core.errors import whole_number
from .._core.flags import lenient
from .._distributions.discrete import Categorical
from .._processes.chain import Chain
from ._arguments import (
    Matrix,
    Vector,
    as_costs,
    as_floats,
    as_generator,
    as_square,
    as_start,
    as_transitions,
    dot,
    off_diagonal,
    require,
    tied,
    with_row_sums,
)

_MOST_SQUARINGS = 64


class Triple(NamedTuple):
    """dP = c[:, None] * (plus - minus), where `plus` and `minus` are stochastic."""

    c: Vector
    plus: Matrix
    minus: Matrix


@lenient
def weak_derivative(P: ArrayLike, dP: ArrayLike) -> Triple:
    """The Hahn-Jordan triple `(c, plus, minus)` of the derivative `dP` of `P`.

    Use it to build phantoms for a finite chain by hand. `c` has an entry for each row.
    Where it is 0, both parts are that row of `P`.

    Args:
        P: The transition matrix.
        dP: Its derivative, whose rows sum to zero.

    Returns:
        `(c, plus, minus)`, with dP = c[:, None] * (plus - minus).

    Examples:
        >>> P = jnp.array([[0.9, 0.1], [0.4, 0.6]])
        >>> dP = jnp.array([[-1.0, 1.0], [0.0, 0.0]])
        >>> c, plus, minus = mvd.finite.weak_derivative(P, dP)
        >>> print(c, plus[0], minus[0])
        [1. 0.] [0. 1.] [1. 0.]
    """
    matrix, change = as_transitions(P), as_square(dP, "dP")
    if change.shape != matrix.shape:
        raise ValueError(
            f"`dP` must have the shape of `P`, {matrix.shape}, but has {change.shape}."
        )
    change = with_row_sums(change, "dP", 0)
    parts = [jnp.where(part > 0, part, 0) for part in (change, -change)]
    c = parts[0].sum(1, keepdims=True)
    plus, minus = (_rows_to_one(jnp.where(c > 0, part, matrix)) for part in parts)
    return Triple(*(tied(part, matrix, change) for part in (c[:, 0], plus, minus)))


@lenient
def expected_cost(
    P: ArrayLike, cost: ArrayLike, init: ArrayLike, steps: int
) -> Float[Array, "..."]:
    """The expected total of `cost` over the states before each of `steps` moves.

    Use it for the exact value of `expect` over a fixed number of steps. That is the sum
    of init P^i cost for i from 0 to `steps` - 1. For the cost of the state after each
    move, pass `P @ cost`.

    Args:
        P: The transition matrix.
        cost: A row for each state, or one number for all.
        init: The first state, or its distribution.
        steps: A Python int. The time grows as its logarithm.

    Returns:
        The total, shaped like a row of `cost`.

    Examples:
        >>> P = jnp.array([[0.9, 0.1], [0.4, 0.6]])
        >>> print(f"{mvd.finite.expected_cost(P, [0, 1], init=0, steps=3):.2f}")
        0.25
    """
    matrix, steps = as_transitions(P), whole_number(steps, "steps", least=0, most=2**62)
    start, costs = as_start(init, matrix), as_costs(cost, matrix)
    return tied(dot(_occupation(matrix, start, steps), costs), matrix, start, costs)


@functools.partial(jax.jit, static_argnums=2)
def _occupation(matrix: Matrix, law: Vector, steps: int) -> Vector:
    law = law.astype(jnp.result_type(matrix, law))
    total, matrix = jnp.zeros_like(law), _rows_to_one(matrix)
    if steps <= len(matrix):

        def move(carry: tuple[Vector, Vector], _: None) -> tuple[tuple, None]:
            return (dot(carry[0], matrix), carry[1] + carry[0]), None

        return lax.scan(move, (law, total), length=steps)[0][1]

    def double(carry: tuple[Array, ...], digit: Array) -> tuple[tuple, None]:
        power, span, total = carry
        total = jnp.where(digit, span + dot(total, power), total)
        return (_square(power), span + dot(span, power), total), None

    digits = jnp.array([digit == "1" for digit in reversed(f"{steps:b}")])
    return lax.scan(double, (matrix, law, total), digits)[0][2]


@lenient
def transient(Q: ArrayLike, init: ArrayLike, t: ArrayLike) -> Float[Array, "... n"]:
    """The distribution at time `t` of the chain with the generator `Q`.

    Use it for the exact law of a jump process with few states. Small probabilities keep
    their relative accuracy. The time grows as the logarithm of rate * `t`.

    Args:
        Q: Rates, whose rows sum to zero.
        init: The first state, or its distribution.
        t: A time, or an array of them.

    Returns:
        The probability of each state, on a last axis after those of `t`.

    Examples:
        >>> Q = jnp.array([[-1.0, 1.0], [0.0, 0.0]])
        >>> print(*(f"{x:.3f}" for x in mvd.finite.transient(Q, init=0, t=1.0)))
        0.368 0.632
    """
    generator, times = as_generator(Q), as_floats(t, "t")
    start = as_start(init, generator)
    times = require(times, times < 0, "`t` must not be negative.")
    times = require(
        times,
        abs(generator).max() * times > 2.0 ** (_MOST_SQUARINGS - 1),
        "The largest rate of `Q` times `t` must be at most 9e18.",
    )
    laws = dot(_exponentials(generator, times.ravel()).swapaxes(1, 2), start)
    return laws.reshape(*times.shape, len(start))


@jax.jit
def _exponentials(
    generator: Matrix, times: Float[Array, " k"]
) -> Float[Array, "k n n"]:
    """Uniformisation over a short time, and then squaring. Nothing is subtracted."""
    rates, size = off_diagonal(generator), len(generator)
    exits = rates.sum(1)
    fastest = lax.stop_gradient(exits.max())
    shifted = rates + jnp.diag(fastest - exits)
    terms = 19 if jnp.result_type(rates, times) == jnp.float64 else 11

    def exponential(time: Array) -> Matrix:
        # With as many pieces as states, the series reaches the furthest state.
        pieces = jnp.maximum(fastest * lax.stop_gradient(time), size)
        squarings = jnp.frexp(pieces)[1]
        piece = shifted * (time * jnp.ldexp(jnp.ones_like(time), -squarings))
        unit = jnp.eye(size, dtype=piece.dtype)

        def term(series: Matrix, order: Array) -> tuple[Matrix, None]:
            return unit + dot(piece, series) / order, None

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def square(power: Matrix, number: Array) -> tuple[Matrix, None]:
            return lax.cond(number < squarings, _square, jnp.asarray, power), None

        series = lax.scan(term, unit, jnp.arange(terms, 0, -1, piece.dtype))[0]
        return lax.scan(square, _rows_to_one(series), jnp.arange(_MOST_SQUARINGS))[0]

    return lax.map(exponential, times)


def _rows_to_one(matrix: Matrix) -> Matrix:
    return matrix / matrix.sum(1, keepdims=True)


def _square(matrix: Matrix) -> Matrix:
    """Each squaring would double the error in the sums of the rows."""
    return _rows_to_one(dot(matrix, matrix))


class _Move(eqx.Module):
    matrix: Matrix
    costs: Float[Array, "n ..."]

    def __call__(self, state: Int[Array, ""], key: PRNGKeyArray) -> tuple[Array, Array]:
        return Categorical(self.matrix[state]).sample(key), self.costs[state]


@lenient
def chain(P: ArrayLike, cost: ArrayLike, init: ArrayLike) -> Chain:
    """The `Chain` on 0..n - 1 whose total over some steps has the mean `expected_cost`.

    Use it to simulate a matrix, as when you test a method against the exact result.

    Args:
        P: The transition matrix.
        cost: A row for each state, or one number for all.
        init: The first state, or its distribution.

    Returns:
        A `Chain` whose step pays the cost of the state that it leaves.

    Examples:
        >>> flip = mvd.finite.chain([[0, 1], [1, 0]], cost=[0, 1], init=0)
        >>> print(mvd.expect(flip, 10, jax.random.key(0), paths=1))
        5.0
    """
    matrix = as_transitions(P)
    move = _Move(matrix, as_costs(cost, matrix))
    start = as_start(init, matrix)
    first = Categorical(start).sample if jnp.ndim(init) else jnp.argmax(start)
    return Chain(move, first)
