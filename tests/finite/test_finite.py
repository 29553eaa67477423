"""`jaxmvd.finite` against closed forms, rational arithmetic and plain linear algebra."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from jaxmvd import finite

from ..measure import differences
from ..models import reflecting

SIZE = 6
FLIP = np.array([[0.0, 1.0], [1.0, 0.0]])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def completed(links):
    return links + jnp.diag(1 - links.sum(1))


def solve_exactly(rows, right):
    rows = [[*row, last] for row, last in zip(rows, right, strict=True)]
    for i in range(len(rows)):
        rows[i:] = sorted(rows[i:], key=lambda row: row[i] == 0)
        pivot = [x / rows[i][i] for x in rows[i]]
        rows = [[x - r[i] * y for x, y in zip(r, pivot, strict=True)] for r in rows]
        rows[i] = pivot
    return np.array([row[-1] for row in rows])


def rational(links, change):
    """The law and the times to state 0, and their derivatives, without rounding."""

    def both(step):
        exact = np.vectorize(Fraction)
        rates = exact(links) + step * exact(change)
        rates -= np.diag(rates.sum(1))
        size, one = len(rates), Fraction(1)
        law = solve_exactly([*rates.T[1:], [one] * size], [0] * (size - 1) + [1])
        return np.append(law, [0, *solve_exactly(-rates[1:, 1:], [1] * (size - 1))])

    step = Fraction(1, 10**150)
    return both(0).astype(float), ((both(step) - both(0)) / step).astype(float)


def stiff_birth_and_death():
    up = np.array([1e-14, 0.3, 1e-9, 1e-14, 0.2, 1e-12, 1e-14])
    down = np.array([0.5, 1e-13, 0.4, 0.1, 1e-14, 0.6, 0.3])
    return np.diag(up, 1) + np.diag(down, -1), np.diag(up, 1) + np.diag(down**2, -1)


def nearly_decomposable():
    rng = np.random.default_rng(0)
    within = np.kron(np.eye(2), np.ones((4, 4)))
    links = rng.uniform(0.05, 0.2, (8, 8)) * np.where(within, 1 - np.eye(8), 1e-14)
    return links, links * rng.normal(size=(8, 8))


@pytest.mark.parametrize("make", [stiff_birth_and_death, nearly_decomposable])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_stiff_chains_against_rational_arithmetic(make, mode):
    def both(theta, links, change):
        P = completed(links + theta * change)
        times = finite.cost_until(P, 1, jnp.arange(8) == 0)
        return jnp.append(finite.stationary(P), times)

    value, slope = rational(*make())
    assert_allclose(both(0.0, *make()), value, rtol=1e-13)
    assert_allclose(mode(both)(0.0, *make()), slope, rtol=1e-9)


def test_the_periodic_queue():
    def mean(theta):
        return finite.stationary(reflecting(theta)) @ jnp.arange(11)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(jnp.array([1.5, 1]))
    assert_allclose(values, [2.323524, 5], rtol=1e-6)
    assert_allclose(slopes[0], -2.802733, rtol=1e-6)
    assert_allclose(finite.spectral_gap(reflecting(1.5)), 0, atol=1e-13)


@pytest.mark.slow
def test_a_long_chain_whose_probabilities_underflow():
    """The blocks of the elimination, and the gap of a chain that drifts."""

    def walk(up, size):
        ones = jnp.ones(size - 1)
        return completed(jnp.diag(up * ones, 1) + jnp.diag(0.1 * ones, -1))

    def room(up):
        return finite.stationary(walk(up, 600)) @ jnp.arange(600)[::-1]

    assert_allclose(jax.value_and_grad(room)(0.6), (0.2, -0.4), rtol=1e-10)
    cosine = np.cos(np.pi / 150)
    assert_allclose(
        jax.value_and_grad(lambda up: finite.spectral_gap(walk(up, 150)))(0.4),
        (0.5 - 0.4 * cosine, 1 - 0.5 * cosine),
        rtol=1e-9,
    )


@pytest.mark.slow
def test_a_dense_chain_of_many_blocks():
    rng = np.random.default_rng(1)
    P, other = rng.dirichlet(np.full(600, 0.1), (2, 600))
    law, slope = jax.jvp(finite.stationary, (P,), (other - P,))
    assert_allclose(law @ P, law, rtol=1e-12)
    assert_allclose(slope - slope @ P, law @ (other - P), atol=1e-15)


def plain(P):
    """What `ours` computes, by plain linear algebra."""
    unit, cost = np.eye(SIZE), np.arange(SIZE)
    law = np.linalg.solve((unit - P + 1).T, np.ones(SIZE))
    values, vectors = np.linalg.eig(P * (1 + cost))
    vector = vectors[:, np.argmax(values.real)].real
    parts = (
        law,
        np.linalg.inv(unit - P + law) - law,
        [0, *np.linalg.solve((unit - P)[1:, 1:], cost[1:])],
        [
            sum(np.linalg.matrix_power(P, i)[2] @ cost for i in range(n))
            for n in (4, 21)
        ],
        linalg.expm(3 * (P - unit))[2],
        values.real.max(),
        vector / vector.sum(),
    )
    return np.concatenate([np.ravel(part) for part in parts])


def ours(P):
    cost = jnp.arange(SIZE)
    parts = (
        finite.stationary(P),
        finite.deviation(P),
        finite.cost_until(P, cost, cost == 0),
        jnp.array([finite.expected_cost(P, cost, 2, n) for n in (4, 21)]),
        finite.transient(P - jnp.eye(SIZE), cost == 2, 3.0),
        *finite.perron(P * (1 + cost)),
    )
    return jnp.concatenate([jnp.ravel(part) for part in parts])


@jax.jit
def in_both_modes(P, change, weights):
    value, push = jax.linearize(ours, P)
    return value, push(change), jax.linear_transpose(push, P)(weights)[0]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.3, 1.0]))
@pytest.mark.slow
def test_random_matrices_with_zeros_and_transient_states(seed, density):
    rng = np.random.default_rng(seed)
    P = rng.uniform(0.1, 1, (SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < density)
    P[np.arange(SIZE), rng.integers(np.maximum(np.arange(SIZE), 1))] += 0.5
    P /= P.sum(1, keepdims=True)
    change = rng.dirichlet(np.ones(SIZE), SIZE) - P
    weights = rng.normal(size=plain(P).shape)
    value, slope, gradient = in_both_modes(P, change, weights)
    assert_allclose(value, plain(P), atol=1e-10)
    exact = differences(lambda x: plain(P + x * change) @ weights, 0, 1e-7)
    assert_allclose([slope @ weights, (gradient * change).sum()], exact, rtol=1e-5)
    law, D = value[:SIZE], value[SIZE : SIZE + SIZE**2].reshape(SIZE, SIZE)
    assert_allclose(slope[:SIZE], law @ change @ D, atol=1e-11)


def test_the_triple():
    P, change = jax.jvp(reflecting, (1.5,), (1.0,))
    c, plus, minus = finite.weak_derivative(P, change)
    assert_allclose(c, [0] + [0.16] * 9 + [0])
    assert_allclose(c[:, None] * (plus - minus), change)
    assert_allclose([plus.sum(1), minus.sum(1)], 1)
    assert plus.min() == minus.min() == 0


def test_a_transient_law_when_rate_times_t_is_ten_million():
    def broken(slow, t):
        Q = jnp.array([[-1e7, 1e7, 0], [1e7, -1e7 - slow, slow], [0, 0, 0]])
        return finite.transient(Q, 0, t)[2]

    value, slopes = jax.value_and_grad(broken, (0, 1))(1e-14, 1.0)
    assert_allclose([value, *slopes], [5e-15 - 2.5e-22, 0.5 - 2.5e-8, 5e-15], 1e-7)


def test_far_states_of_a_transient_law_and_several_times():
    births = np.eye(41, k=1) - np.diag(np.arange(41) < 40)
    laws = finite.transient(births, 0, jnp.array([0, 0.5]))
    assert_allclose(laws[0], np.eye(41)[0])
    assert_allclose(laws[1, 1:40], np.cumprod(0.5 / np.arange(1, 40)) * np.exp(-0.5))


@pytest.mark.parametrize("scale", [1.0, 1e-14])
@pytest.mark.slow
def test_the_gap_of_a_complex_pair(scale):
    def gap(p):
        return finite.spectral_gap(completed(scale * p * jnp.roll(jnp.eye(3), 1, 1)))

    def exact(p):
        return -np.expm1(np.log1p(-3 * scale * p * (1 - scale * p)) / 2)

    assert_allclose(
        jax.value_and_grad(gap)(0.3), (exact(0.3), differences(exact, 0.3)), rtol=1e-6
    )


@pytest.mark.parametrize(
    "call, matrix, match",
    [
        (finite.stationary, [[0.9, 0.5], [0.1, 0.5]], "transposed"),
        (finite.deviation, [[0.9, 0.5], [0.3, 0.5]], "sum to one"),
        (finite.stationary, [[1.1, -0.1], [0.5, 0.5]], "negative"),
        (finite.stationary, [[np.nan, 0], [0.5, 0.5]], "NaN"),
        (finite.stationary, np.eye(2), "several recurrent classes"),
        (lambda P: finite.cost_until(P, 1, np.arange(2) == 0), np.eye(2), "reached"),
        (lambda P: finite.cost_until(P, 1, [0, 1]), FLIP, "boolean mask"),
        (lambda P: finite.expected_cost(P, 1, 2, 5), FLIP, "`init`"),
        (lambda Q: finite.transient(Q, 0, 1), FLIP, "sum to zero"),
        (finite.perron, np.eye(2), "not simple"),
        (finite.perron, [[1.0, 1.0], [0.0, 1.0]], "not simple"),
        (jax.grad(finite.spectral_gap), 0.2 + 0.4 * np.eye(3), "not simple"),
        (finite.stationary, [[0.5, 0.5]], "square"),
    ],
)
def test_bad_input(call, matrix, match):
    with pytest.raises(ValueError, match=match):
        call(jnp.array(matrix))


def test_bad_input_under_jit_and_grad():
    with pytest.raises(Exception, match="several recurrent classes"):
        jax.jit(jax.grad(lambda P: finite.stationary(P)[0]))(jnp.eye(2))


def test_a_valley_too_deep_for_the_floats_is_an_error():
    rates = np.array([1e-200, 1e-200, 0.5, 0.5])
    with pytest.raises(ValueError, match="too rare"):
        finite.stationary(completed(np.diag(rates, 1) + np.diag(rates[::-1], -1)))
