"""Each distribution against SciPy: its draws, its density and its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import special, stats

import jaxmvd as mvd
from jaxmvd._core import bits
from jaxmvd._distributions import counts

from .. import models
from ..measure import assert_matches

KEY = jax.random.key(0)


def categorical(weights):
    return stats.rv_discrete(values=(range(len(weights)), weights / np.sum(weights)))


# Name: ours, SciPy's, parameters, a point inside the support.
CONTINUOUS = {
    "Normal": (mvd.Normal, stats.norm, [1, 2], 0.5),
    "LogNormal": (
        mvd.LogNormal,
        lambda m, s: stats.lognorm(s, 0, np.exp(m)),
        [0.2, 0.5],
        1.5,
    ),
    "Exponential": (mvd.Exponential, lambda r: stats.expon(0, 1 / r), [2], 0.5),
    "Gamma": (mvd.Gamma, lambda a, r: stats.gamma(a, 0, 1 / r), [2.5, 2], 1),
    "small Gamma": (mvd.Gamma, lambda a, r: stats.gamma(a, 0, 1 / r), [0.3, 2], 0.1),
    "Weibull": (mvd.Weibull, lambda s, k: stats.weibull_min(k, 0, s), [2, 1.5], 1),
    "Uniform": (mvd.Uniform, lambda a, b: stats.uniform(a, b - a), [-1, 2], 0.7),
    "Pareto": (mvd.Pareto, lambda s, a: stats.pareto(a, 0, s), [1.5, 5], 2),
    "Beta": (mvd.Beta, stats.beta, [2, 0.7], 0.6),
}
DISCRETE = {
    "Bernoulli": (mvd.Bernoulli, stats.bernoulli, [0.3], 0.5),
    "Bernoulli logits": (
        lambda x: mvd.Bernoulli(logits=x),
        lambda x: stats.bernoulli(special.expit(x)),
        [-1],
        0.5,
    ),
    "Categorical": (
        lambda *w: mvd.Categorical(jnp.array(w) / sum(w)),
        lambda *w: categorical(w),
        [1, 2, 3],
        0.5,
    ),
    "Categorical logits": (
        lambda x: mvd.Categorical(logits=x * jnp.arange(12)),
        lambda x: categorical(np.exp(x * np.arange(12))),
        [-0.3],
        2.5,
    ),
    "Binomial": (
        lambda p: mvd.Binomial(10, p),
        lambda p: stats.binom(10, p),
        [0.7],
        6.5,
    ),
    "Poisson": (mvd.Poisson, stats.poisson, [3.5], 4.5),
    "large Poisson": (mvd.Poisson, stats.poisson, [80], 84.5),
    "Geometric": (mvd.Geometric, lambda p: stats.geom(p, -1), [0.3], 1.5),
    "NegativeBinomial": (
        mvd.NegativeBinomial,
        lambda n, p: stats.nbinom(n, 1 - p),
        [2.5, 0.6],
        3.5,
    ),
}
ALL = CONTINUOUS | DISCRETE
each = pytest.mark.parametrize("ours, theirs, params, point", ALL.values(), ids=ALL)


def assert_law(draws, cdf):
    """The distribution function at 19 quantiles, each within 5 standard errors."""
    draws = np.asarray(draws, float)
    for point in np.quantile(draws[:1000], np.arange(1, 20) / 20, method="lower"):
        exact, rest = cdf(point), draws[1000:]
        error = np.sqrt(exact * (1 - exact) / len(rest))
        assert abs((rest <= point).mean() - exact) <= 5 * error + 1e-9


@each
def test_draws_and_log_prob(ours, theirs, params, point):
    law, exact = ours(*params), theirs(*params)
    draws = law.sample(KEY, 200_000)
    assert_law(draws, exact.cdf)
    discrete = hasattr(exact, "pmf") and not hasattr(getattr(exact, "dist", 0), "pdf")
    assert jnp.issubdtype(draws.dtype, jnp.integer) == discrete
    values = np.append(draws[:20], [-7, 1.5])
    log_prob = exact.logpmf if discrete else exact.logpdf
    np.testing.assert_allclose(law.log_prob(values), log_prob(values), 1e-4, 1e-4)


@each
def test_the_derivative_of_a_mean_and_a_tail(ours, theirs, params, point):
    def cost(params, key):
        draw = ours(*params).sample(key)
        return draw / 10 + (draw > point)

    def oracle(params):
        exact = theirs(*params)
        return exact.mean() / 10 + exact.sf(point)

    assert_matches(models.once(cost), params, oracle)


def test_empirical():
    data = np.array([3.0, -1.0, 0.5, 7.0, 4.0])
    levels = np.linspace(0, 1, 5)
    cdf = lambda x: np.interp(x, np.sort(data), levels)  # noqa: E731
    assert_law(mvd.Empirical(data).sample(KEY, 200_000), cdf)
    np.testing.assert_allclose(
        mvd.Empirical(data).log_prob(jnp.array([5, 8])), [-np.log(12), -np.inf], 1e-6
    )
    loss = models.once(lambda s, key: mvd.Empirical(data).sample(key) < s)
    assert_matches(loss, 1.0, cdf)


def test_mixture():
    def ours(p, rate):
        return mvd.Mixture([p, 1 - p], [mvd.Normal(1, 2), mvd.Exponential(rate)])

    def cdf(x, p, rate):
        return p * stats.norm.cdf(x, 1, 2) + (1 - p) * stats.expon.cdf(x * rate)

    assert_law(ours(0.3, 2).sample(KEY, 200_000), lambda x: cdf(x, 0.3, 2))
    density = 0.3 * stats.norm.pdf(0) / 2 + 0.7 * 2 * np.exp(-2)
    np.testing.assert_allclose(ours(0.3, 2).log_prob(1.0), np.log(density), 1e-5)
    loss = models.once(lambda x, key: ours(*x[1:]).sample(key) < x[0])
    assert_matches(loss, [0.8, 0.3, 2], lambda x: cdf(*x))


def test_parameters_broadcast():
    assert mvd.Normal(jnp.zeros((2, 1)), jnp.ones(3)).sample(KEY, (4,)).shape == (
        4,
        2,
        3,
    )
    assert mvd.Categorical(jnp.ones((5, 4)) / 4).sample(KEY, 2).shape == (2, 5)
    assert mvd.Binomial(jnp.arange(3), 1.0).sample(KEY).tolist() == [0, 1, 2]


@pytest.mark.parametrize("p", [0.0, 1.0])
def test_derivatives_on_the_edge_of_a_range(p):
    def cost(p, key):
        keys = jax.random.split(key, 3)
        category = mvd.Categorical(jnp.array([1 - p, 0, p])).sample(keys[2])
        return (
            mvd.Bernoulli(p).sample(keys[0])
            + mvd.Binomial(4, p).sample(keys[1]) ** 2
            + category
        )

    assert_matches(models.once(cost), p, lambda p: 7 * p + 12 * p**2)


LEVELS = (np.arange(20_000, dtype=np.float32) + 0.5) / 20_000
properties = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def assert_quantiles(found, exact):
    assert (np.diff(found) <= 0).all()
    assert abs(exact.cdf(found) - exact.cdf(exact.isf(LEVELS))).mean() < 1e-4


@properties
@given(st.floats(-6, 6))
def test_poisson_is_its_quantile_function_up_to_a_million(exponent):
    rate = np.float32(10**exponent)
    found = jax.jit(counts.poisson)(LEVELS, np.full_like(LEVELS, rate))
    assert_quantiles(found, stats.poisson(float(rate)))
    assert (
        jax.jit(counts.poisson)(LEVELS, np.full_like(LEVELS, rate * 1.01)) >= found
    ).all()


@properties
@given(st.floats(0, 6), st.floats(-12, 12))
def test_binomial_is_its_quantile_function_up_to_a_million(exponent, logit):
    trials, p = int(10**exponent), np.float32(special.expit(logit))
    arrays = np.full(LEVELS.shape, trials), np.full_like(LEVELS, p)
    assert_quantiles(
        jax.jit(counts.binomial)(LEVELS, *arrays), stats.binom(trials, float(p))
    )


def test_the_derivative_of_counts_near_a_million():
    def cost(params, key):
        first, second = jax.random.split(key)
        rate, p = params * jnp.array([1e6, 1])
        return mvd.Poisson(rate).sample(first) + mvd.Binomial(10**6, p).sample(second)

    assert_matches(models.once(cost), [1, 0.3], lambda params: 1e6 * params.sum())


def test_the_hash_is_threefry():
    key, counter = jnp.uint32([1, 2]), jnp.uint32([3, 4])
    np.testing.assert_array_equal(
        bits.threefry(tuple(key), *counter), threefry_2x32(key, counter)
    )
