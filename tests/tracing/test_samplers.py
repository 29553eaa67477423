"""Samplers are known by private names. A new name fails here, and biases nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import integrate, stats

import jaxmvd as mvd
from jaxmvd._tracing import flatten, samplers

from ..measure import assert_matches, assert_mean, assert_refused, repeat

KEY = random.key(0)
# A draw with a parameter p, and the chance that it exceeds 0.5.
DRAWS = {
    "_uniform": (
        lambda k, p: random.uniform(k, maxval=1 + p),
        lambda p: 1 - 0.5 / (1 + p),
    ),
    "_normal": (lambda k, p: p + random.normal(k), lambda p: stats.norm.sf(0.5, p)),
    "_exponential": (
        lambda k, p: p * random.exponential(k),
        lambda p: np.exp(-0.5 / p),
    ),
    "_gumbel": (lambda k, p: p + random.gumbel(k), lambda p: stats.gumbel_r.sf(0.5, p)),
    "_bernoulli": (random.bernoulli, lambda p: p),
    "_poisson": (random.poisson, lambda p: 1 - np.exp(-p)),
    "_geometric": (lambda k, p: random.geometric(k, p) - 1, lambda p: 1 - p),
    "_gamma": (random.gamma, lambda p: stats.gamma.sf(0.5, p)),
    "_beta": (lambda k, p: random.beta(k, p, 1), lambda p: 1 - 0.5**p),
}
INLINED = {
    "binomial": (lambda k, p: random.binomial(k, 2, p), lambda p: 1 - (1 - p) ** 2),
    "categorical": (
        lambda k, p: random.categorical(k, jnp.log(jnp.array([1, p]))),
        lambda p: p / (1 + p),
    ),
}


def chance(draw):
    def loss(p, key):
        chain = mvd.Chain(lambda x, key: (x, draw(key, p) > 0.5), 0)
        return mvd.expect(chain, 1, key, paths=2048)

    return loss


def replaced(function, *args):
    calls = jax.make_jaxpr(function)(*args).eqns
    return any(map(samplers.replacement, samplers.with_binomials(calls)))


@pytest.mark.parametrize("name", [*samplers.REPLACEMENTS, "binomial"])
def test_jax_still_has_the_name_and_the_operands(name):
    draw, _ = (DRAWS | INLINED)[name]
    assert replaced(draw, KEY, 0.4), f"JAX has changed `{name}`."
    assert replaced(jax.vmap(draw), random.split(KEY), jnp.ones(2))


def test_jax_still_makes_a_categorical_from_gumbels():
    assert "Categorical" in repr(
        mvd.explain(chance(INLINED["categorical"][0]), 0.4, KEY)
    )


def test_other_operands_mean_another_function(monkeypatch):
    sampler, _ = samplers.REPLACEMENTS["_beta"]
    monkeypatch.setitem(samplers.REPLACEMENTS, "_beta", (sampler, "b a"))
    assert not replaced(DRAWS["_beta"][0], KEY, 0.4)


@pytest.mark.parametrize("name", DRAWS | INLINED)
def test_with_no_name_known_a_gradient_is_refused(name, monkeypatch):
    monkeypatch.setattr(samplers, "REPLACEMENTS", {})
    for module in (samplers, flatten):
        monkeypatch.setattr(module, "within", lambda *_: False)
    with pytest.raises(mvd.BiasError, match=r"test_samplers.py:\d+"):
        jax.eval_shape(jax.grad(chance((DRAWS | INLINED)[name][0])), 0.4, KEY)


@pytest.mark.slow
@pytest.mark.parametrize("name", "_normal _bernoulli _poisson _gamma binomial".split())
def test_with_its_own_name_unknown_it_is_refused_or_right(name, monkeypatch):
    """It may be built on a sampler that is still known."""
    monkeypatch.delitem(samplers.REPLACEMENTS, name, raising=False)
    for module in (samplers, flatten):
        monkeypatch.setattr(module, "within", lambda *_: False)
    draw, exact = (DRAWS | INLINED)[name]
    try:
        assert_matches(chance(draw), 0.4, exact)
    except mvd.BiasError as error:
        assert "test_samplers.py" in str(error)


@pytest.mark.parametrize("name", "_uniform _bernoulli _poisson _gamma _beta".split())
def test_a_key_that_a_vmap_shares_is_not_made_independent(name):
    assert not replaced(jax.vmap(DRAWS[name][0], (None, 0)), KEY, jnp.ones(2))


def test_a_batch_on_a_later_axis_is_not_taken_for_the_first():
    keys, square = random.split(KEY), jnp.ones((2, 2))
    for name in ("_bernoulli", "_poisson", "_gamma"):
        assert replaced(jax.vmap(DRAWS[name][0]), keys, square)
        assert not replaced(jax.vmap(DRAWS[name][0], (0, 1)), keys, square)


@pytest.mark.slow
def test_coins_of_one_key_fall_together():
    def both(key, p):
        return jax.vmap(random.bernoulli, (None, 0))(key, jnp.array([p, 0.9])).all()

    assert_mean(
        repeat(lambda key: jax.value_and_grad(chance(both))(0.4, key)), [0.4, 1], 0.01
    )


def mean_of(draw):
    def loss(t, key):
        chain = mvd.Chain(lambda x, key: (x, draw(*random.split(key), t)), 0)
        return mvd.expect(chain, 1, key, paths=4096)

    return loss


@pytest.mark.parametrize(
    "cost, oracle",
    [
        (lambda x: x, lambda t: (1 + t + np.exp(-t)) / 2),
        (lambda x: x > 2, lambda t: np.exp(-2) + 0 * t),
        (lambda x: x > 0.5, None),
    ],
    ids=["mean", "beyond", "between"],
)
def test_a_uniform_whose_bounds_cross(cost, oracle):
    def draw(one, other, t):
        return cost(random.uniform(one, minval=random.exponential(other), maxval=t))

    def between(t):
        below = integrate.quad(lambda x: np.exp(-x) * (0.5 - x) / (t - x), 0, 0.5)
        return 1 - below[0]

    assert_matches(mean_of(draw), 1.0, oracle or between)


@pytest.mark.parametrize(
    "draw",
    [
        lambda k: random.uniform(k, minval=2.0, maxval=1.0),
        lambda k: random.gamma(k, 0.0),
        lambda k: jnp.exp(random.loggamma(k, 0.0)),
        lambda k: random.beta(k, 0.0, 1.0),
        lambda k: random.beta(k, 1.0, 0.0),
        lambda k: jnp.isnan(random.beta(k, 0.0, 0.0)),
        lambda k: random.dirichlet(k, jnp.array([0.0, 1.0]))[1],
        lambda k: random.poisson(k, -1.0),
        lambda k: random.binomial(k, 2.7, 1.0),
        lambda k: jnp.isnan(random.binomial(k, -0.5, 0.5)),
    ],
)
def test_out_of_range_the_value_is_that_of_jax(draw):
    found = mean_of(lambda key, *_: draw(key))(0.0, KEY)
    np.testing.assert_allclose(found, float(draw(KEY)))


def test_a_sum_of_no_waits():
    def draw(one, other, t):
        return random.gamma(one, t * random.poisson(other, 1.0))

    assert_matches(mean_of(draw), 1.5, lambda t: t)


def test_a_concentration_that_moves_off_0_is_refused():
    def draw(one, other, t):
        return random.gamma(one, t + random.poisson(other, 1.0))

    assert_refused(mean_of(draw), 0.0, "concentration")


def test_a_binomial_with_a_real_count_that_moves():
    def draw(one, other, t):
        return random.binomial(one, t * random.exponential(other), 0.4)

    assert_matches(mean_of(draw), 2.0, lambda t: 0.4 / np.expm1(1 / t))
