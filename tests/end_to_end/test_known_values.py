"""Whole models against exact values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmvd as mvd

from .. import models, oracles
from ..measure import assert_gradient, assert_matches, differences


@pytest.mark.parametrize(
    "oracle, point, value, gradient",
    [
        (oracles.inventory, [10, 40], 6351.649, [48.66233, 41.59464]),
        (lambda t: oracles.ruin(t, 0.3, lambda x: 0.3 * x), 0, 1.369594, 1.223700),
        (lambda t: oracles.ruin(t, 0.3, np.ones_like), 0, 4.214669, 4.300283),
        (lambda p: oracles.queue(p, 100), 0.4, 172.8927, 1679.895),
        (oracles.random_walk, 50, 1007.799, 30.29499),
        (oracles.cusum, [3, 0.5], 17.35052, [8.330116, -48.07000]),
        (oracles.ewma, [2, 0.5], 26.45194, [59.87361, -23.48275]),
    ],
)
def test_oracles_give_the_reference_figures(oracle, point, value, gradient):
    np.testing.assert_allclose(oracle(np.array(point, float)), value, rtol=1e-6)
    np.testing.assert_allclose(differences(oracle, point), gradient, rtol=2e-6)


@pytest.mark.parametrize("method", [mvd.Auto(), mvd.Phantom(1), mvd.Phantom(slots=9)])
def test_inventory(method):
    loss = functools.partial(models.inventory, method=method)
    assert_matches(loss, [10, 40], oracles.inventory)


@pytest.mark.parametrize(
    "r, cost", [(0.3, "dividends"), (0.9, "dividends"), (0.3, "time")]
)
def test_ruin(r, cost):
    loss = functools.partial(models.ruin, r=r, cost=cost, paths=4096)
    paid = np.ones_like if cost == "time" else lambda x: r * x
    assert_matches(loss, 0.0, lambda theta: oracles.ruin(theta, r, paid))


@pytest.mark.parametrize("steps", [100, 1000])
def test_queue(steps):
    loss = functools.partial(models.queue, steps=steps, paths=512)
    assert_matches(loss, 0.4, lambda p: oracles.queue(p, steps))


def test_random_walk():
    def loss(p, key):
        def step(x, key):
            return x + 2 * mvd.Bernoulli(jnp.exp(-x / p)).sample(key) - 1, 0

        return mvd.expect(mvd.Chain(step, 0, terminal=jnp.square), 100, key)

    assert_matches(loss, 50.0, oracles.random_walk)


def test_agents():
    loss = models.once(
        lambda p, key: (mvd.Bernoulli(p).sample(key, 100).sum() - 50) ** 2
    )
    assert_matches(loss, 0.3, lambda p: 100 * p * (1 - p) + (100 * p - 50) ** 2)


@pytest.mark.parametrize("rate", [3.5, 0.0])
def test_poisson(rate):
    loss = models.once(lambda rate, key: mvd.Poisson(rate).sample(key) ** 2)
    assert_matches(loss, rate, lambda rate: rate + rate**2)


@pytest.mark.parametrize("power", [1, 2])
def test_example_7_of_the_finite_horizon_paper(power):
    """A coin whose bias oscillates with the previous step's draw."""

    def loss(theta, key):
        def step(x, key):
            first, second = jax.random.split(key)
            zero = mvd.Bernoulli(0.5 + jnp.sin(theta**2 * x**power) / 4).sample(first)
            return mvd.Exponential(2.0).sample(second), zero

        return mvd.expect(mvd.Chain(step, 1.0), 10, key, paths=4096)

    def oracle(theta):
        def chance(x):
            return 0.5 + np.sin(theta**2 * x**power) / 4

        later = integrate.quad(
            lambda x: chance(x) * 2 * np.exp(-2 * x), 0, 15, limit=500
        )
        return chance(1) + 9 * later[0]

    assert_matches(loss, 0.8, oracle)


def test_cusum():
    def loss(params, key):
        return mvd.models.Cusum(*params)(key)

    assert_matches(loss, [3, 0.5], oracles.cusum, cap=0.015)


def test_ewma():
    def loss(params, key):
        return mvd.models.Ewma(*params)(key, paths=2048)

    assert_matches(loss, [2, 0.5], oracles.ewma, cap=0.015)


def test_one_parameter_moves_dynamics_cost_start_stop_and_discount():
    def loss(theta, key):
        def step(x, key):
            return (1 - theta) * x + mvd.Normal(theta / 3, 1).sample(key), theta * x

        until = mvd.Until(lambda x: x <= -theta, discount=1.2 - theta)
        return mvd.expect(mvd.Chain(step, 2 * theta), until, key, paths=8192)

    def oracle(t):
        return oracles.ruin(t, t, lambda x: t * x, 2 * t, t / 3, discount=1.2 - t)

    assert_matches(loss, 0.3, oracle)


def test_digital_option_in_the_terminal_cost():
    def loss(params, key):
        spot, strike, sigma = params

        def step(price, key):
            return price * mvd.LogNormal(0, sigma).sample(key), 0

        chain = mvd.Chain(step, spot, terminal=lambda price: price > strike)
        return mvd.expect(chain, mvd.Steps(4, discount=0.9), key, paths=4096)

    def oracle(params):
        spot, strike, sigma = params
        return 0.9**4 * stats.norm.cdf(np.log(spot / strike) / (2 * sigma))

    assert_matches(loss, [1, 1.2, 0.2], oracle)


def test_terminal_cost_at_a_stopping_time_pays_for_the_overshoot():
    def loss(params, key):
        level, rate, excess = params

        def step(x, key):
            return x + mvd.Exponential(rate).sample(key), 1

        chain = mvd.Chain(step, 0.0, terminal=lambda x: 5 * (x > level + excess) + x)
        return mvd.expect(chain, mvd.Until(lambda x: x > level), key, paths=4096)

    def oracle(params):
        level, rate, excess = params
        return 1 + rate * level + 5 * np.exp(-rate * excess) + level + 1 / rate

    assert_matches(loss, [2, 1.5, 0.4], oracle)


def test_truncated_stopping_time():
    def loss(p, key):
        chain = mvd.Chain(
            lambda _, key: (mvd.Bernoulli(p).sample(key), 1), 0, lambda x: 9 * x
        )
        until = mvd.Until(lambda x: x == 1, max_steps=5, truncate=True)
        return mvd.expect(chain, until, key, paths=4096)

    assert_matches(loss, 0.2, lambda p: (1 - (1 - p) ** 5) * (1 / p + 9))


@pytest.mark.parametrize("steps", [0, 3])
def test_sites_in_a_random_start(steps):
    def loss(params, key):
        def init(key):
            first, second = jax.random.split(key)
            low = mvd.Normal().sample(first) < params[0]
            return {"low": low, "count": mvd.Poisson(params[1]).sample(second)}

        def value(state):
            return state["low"] * state["count"]

        chain = mvd.Chain(lambda state, key: (state, value(state)), init, value)
        return mvd.expect(chain, steps, key, paths=4096)

    assert_matches(loss, [0.3, 2], lambda p: (steps + 1) * stats.norm.cdf(p[0]) * p[1])


def test_an_epidemic_never_tries_an_impossible_infection():
    """With nobody left to infect, one more infection would make the rate negative."""

    def loss(beta, key):
        def step(healthy, key):
            healthy = healthy - mvd.Bernoulli(beta * healthy).sample(key)
            return healthy, healthy

        return mvd.expect(mvd.Chain(step, 3), 12, key)

    assert_matches(loss, 0.25, lambda beta: sum(3 * (1 - beta) ** np.arange(1, 13)))


@pytest.mark.slow
def test_float64():
    with jax.enable_x64():
        assert models.ruin(0.0, jax.random.key(0)).dtype == jnp.float64
        exact = differences(oracles.inventory, [10, 40])
        assert_gradient(models.inventory, jnp.array([10.0, 40.0]), exact)
