"""Multinomial, Dirichlet and MultivariateNormal, whose elements are correlated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmvd as mvd

from .. import models
from ..measure import assert_jacobian, assert_matches, assert_mean, methods
from .test_distributions import assert_law

KEY = jax.random.key(0)
METHODS = mvd.Auto(), mvd.Phantom(continuous=True), mvd.Score()

LOC = np.array([1.0, -1.0, 0.5])
FACTOR = np.array([[1.0, 0, 0], [0.6, 0.8, 0], [-1.0, 0.3, 2.0]])
COVARIANCE = FACTOR @ FACTOR.T
MATRICES = {
    "covariance_matrix": COVARIANCE,
    "precision_matrix": np.linalg.inv(COVARIANCE),
    "scale_tril": FACTOR,
}


def draws_and_log_prob(law, values):
    found = jax.jit(lambda key: (law.sample(key, 50_000), law.log_prob(values)))(KEY)
    return map(np.asarray, found)


@pytest.mark.slow
def test_multinomial():
    probs = np.array([0.1, 0, 0.4, 0.2, 0.3])
    law = mvd.Multinomial(12, logits=jnp.log(probs))
    values = np.array([[1, 0, 5, 2, 4], [1, 1, 4, 2, 4], [1, 0, 5, 2, 3]])
    draws, log_prob = draws_and_log_prob(law, values)
    assert (draws.sum(-1) == 12).all() and not draws[:, 1].any()
    for group in ([0], [4], [2, 4], [0, 3]):
        assert_law(draws[:, group].sum(-1), stats.binom(12, probs[group].sum()).cdf)
    exact = stats.multinomial.logpmf(values, 12, probs)
    np.testing.assert_allclose(log_prob, exact, 1e-5)
    log_prob = jax.jit(lambda x: mvd.Multinomial(12, x).log_prob(values))(probs)
    np.testing.assert_allclose(log_prob, exact, 1e-5)


def test_dirichlet():
    concentration = np.array([0.4, 2, 3])
    values = np.array([[0.2, 0.3, 0.5], [0.2, 0.3, 0.6], [-0.1, 0.6, 0.5]])
    draws, log_prob = draws_and_log_prob(mvd.Dirichlet(concentration), values)
    assert_law(draws[:, 0], stats.beta(0.4, 5).cdf)
    assert_law(draws[:, :2].sum(-1), stats.beta(2.4, 3).cdf)
    exact = stats.dirichlet.logpdf(values[0], concentration)
    np.testing.assert_allclose(log_prob, [exact, -np.inf, -np.inf], 1e-4)


@pytest.mark.parametrize("name", MATRICES)
def test_multivariate_normal(name):
    law, values = mvd.MultivariateNormal(LOC, **{name: MATRICES[name]}), np.eye(3)
    draws, log_prob = draws_and_log_prob(law, values)
    products = (draws - LOC)[:, :, None] * (draws - LOC)[:, None]
    assert_mean(products.reshape(-1, 9), COVARIANCE, 0.01)
    assert_law(draws.sum(-1), stats.norm(LOC.sum(), COVARIANCE.sum() ** 0.5).cdf)
    exact = stats.multivariate_normal.logpdf(values, LOC, COVARIANCE)
    np.testing.assert_allclose(log_prob, exact, 1e-5)


@pytest.mark.parametrize(
    "law, shape",
    [
        (mvd.Multinomial(np.ones((2, 1), int), np.ones((5, 3)) / 3), (2, 5, 3)),
        (mvd.Multinomial(3, [1.0]), (1,)),
        (mvd.Dirichlet(np.ones((5, 3))), (5, 3)),
        (mvd.MultivariateNormal(0, np.stack([COVARIANCE] * 5)), (5, 3)),
        (mvd.MultivariateNormal(np.ones((2, 1, 3)), None, [COVARIANCE] * 5), (2, 5, 3)),
    ],
)
def test_parameters_broadcast(law, shape):
    draws = jax.eval_shape(lambda: law.sample(KEY, 4))
    assert draws.shape == (4, *shape)
    assert jax.eval_shape(law.log_prob, draws).shape == (4, *shape[:-1])


@pytest.mark.slow
@methods(mvd.Auto(), mvd.Score())
def test_the_gradients_of_a_multinomial(method):
    def costs(x, key):
        keys = jax.random.split(key, 3)
        first = mvd.Multinomial(4, x[:3] / x[:3].sum()).sample(keys[0])
        second = mvd.Multinomial(3, logits=x[:3]).sample(keys[1])
        noisy = second[2] + mvd.Normal().sample(keys[2])
        return jnp.array([first[0] * first[1] / 4, noisy > x[3]])

    def oracle(x):
        p, q, counts = x[:3] / x[:3].sum(), special.softmax(x[:3]), np.arange(4)
        tail = stats.binom.pmf(counts, 3, q[2]) @ stats.norm.sf(x[3] - counts)
        return np.array([3 * p[0] * p[1], tail])

    assert_jacobian(
        models.once(costs, 1024, method=method), [0.2, 0.5, 0.3, 1.2], oracle
    )


@pytest.mark.slow
def test_a_total_count_from_the_state_and_probabilities_of_zero():
    def loss(x, key):
        def step(left, key):
            counts = mvd.Multinomial(left, jnp.append(1 - x.sum(), x)).sample(key)
            return counts[1], counts[0] + 2 * counts[2] + 3 * counts[3]

        return mvd.expect(mvd.Chain(step, 4), 3, key, paths=512)

    def oracle(x):
        return 4 * (1 - x[0] + x[1] + 2 * x[2]) * (1 + x[0] + x[0] ** 2)

    assert_matches(loss, [0.4, 0, 0], oracle, 0.02)


@pytest.mark.slow
def test_the_score_refuses_a_probability_of_zero():
    def cost(p, key):
        return mvd.Multinomial(5, jnp.array([1 - p, p])).sample(key)[0]

    with pytest.raises(mvd.BiasError, match="edge"):
        jax.grad(models.once(cost, 64, method=mvd.Score()))(0.0, KEY)


@pytest.mark.slow
@methods(*METHODS)
def test_the_gradients_of_a_dirichlet(method):
    def cost(x, key):
        return mvd.Dirichlet(x).sample(key)[:2].prod()

    loss = models.once(cost, 1024, method=method)
    assert_matches(
        loss, [0.7, 2, 1.5], lambda x: x[0] * x[1] / x.sum() / (x.sum() + 1), 0.02
    )


@pytest.mark.slow
def test_a_threshold_on_a_share():
    loss = models.once(lambda x, key: mvd.Dirichlet(x[1:]).sample(key)[1] > x[0], 256)
    oracle = lambda x: stats.beta.sf(x[0], x[2], x[1] + x[3])  # noqa: E731
    assert_matches(loss, [0.4, 0.7, 2, 1.5], oracle, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, method",
    list(zip(MATRICES, METHODS, strict=True)),
)
def test_the_gradients_of_a_multivariate_normal(name, method):
    def costs(x, key):
        matrix = jnp.array([[x[3], 0 if name == "scale_tril" else x[4]], [x[4], x[5]]])
        draw = mvd.MultivariateNormal(x[1:3], **{name: matrix}).sample(key)
        return jnp.array([draw[0] * draw[1] / 4, draw.sum() > x[0]])

    def oracle(x):
        covariance = np.array([[x[3], x[4]], [x[4], x[5]]])
        if name == "scale_tril":
            covariance = np.tril(covariance) @ np.tril(covariance).T
        elif name == "precision_matrix":
            covariance = np.linalg.inv(covariance)
        tail = stats.norm.sf(x[0], x[1] + x[2], covariance.sum() ** 0.5)
        return np.array([(covariance[0, 1] + x[1] * x[2]) / 4, tail])

    point = [1.5, 1, -0.5, 1, 0.5, 1.5]
    assert_jacobian(models.once(costs, 1024, method=method), point, oracle)


@pytest.mark.parametrize(
    "make, bad, message",
    [
        (lambda x: mvd.Multinomial(3, x), [0.5, 0.6], "`probs` of `Multinomial`"),
        (
            lambda x: mvd.Multinomial(x, [0.5, 0.5]),
            -1,
            "`total_count` of `Multinomial`",
        ),
        (mvd.Dirichlet, [1.0, 0.0], "`concentration` of `Dirichlet`"),
        (
            lambda x: mvd.MultivariateNormal(0, x),
            [[1, 2], [2, 1]],
            "`covariance_matrix`",
        ),
        (lambda x: mvd.MultivariateNormal(0, None, x), [[2, 0], [1, 2]], "`precision_"),
        (
            lambda x: mvd.MultivariateNormal(scale_tril=x),
            [[1, 1], [0, 1]],
            "`scale_tril`",
        ),
    ],
)
def test_a_parameter_out_of_range(make, bad, message):
    with pytest.raises(ValueError, match=message):
        make(bad)
    log_prob = jax.jit(lambda x, value: make(x).log_prob(value))
    with pytest.raises(RuntimeError, match=message):
        log_prob(np.array(bad), np.ones(2)).block_until_ready()


def test_parameters_of_the_wrong_form():
    with pytest.raises(TypeError, match="exactly one"):
        mvd.MultivariateNormal(LOC)
    with pytest.raises(TypeError, match="exactly one"):
        mvd.Multinomial(3)
    with pytest.raises(ValueError, match="square"):
        mvd.MultivariateNormal(LOC, np.ones(3))
    with pytest.raises(ValueError, match="`loc`"):
        mvd.MultivariateNormal(LOC, np.eye(2))
    with pytest.raises(ValueError, match="axis"):
        mvd.Dirichlet(1.0)
    with pytest.raises(NotImplementedError, match="`loc`"):
        mvd.MultivariateNormal(LOC, COVARIANCE).weak_derivative("loc")
