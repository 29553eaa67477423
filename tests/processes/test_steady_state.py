"""`SteadyState` against stationary laws, and its report of a chain that is unsettled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmvd as mvd
from jaxmvd import finite, models

from .. import oracles
from ..measure import assert_gradient, assert_jacobian, assert_matches, repeat
from ..models import reflecting

KEY = jax.random.key(0)


def embedded_queue(theta, key, steps=1000, paths=64):
    chain = finite.chain(reflecting(theta), jnp.arange(11), 0)
    return mvd.expect(chain, mvd.SteadyState(steps), key, paths=paths)


def test_the_embedded_chain_of_mm1n():
    def oracle(theta):
        up = 1 / (1 + theta)
        weights = np.cumprod([1, 1 / (1 - up), *[up / (1 - up)] * 8, up])
        return weights @ np.arange(11) / weights.sum()

    assert_matches(embedded_queue, 1.5, oracle, cap=0.03)


def test_a_finite_chain_simulates_its_expected_cost():
    def loss(theta, key):
        chain = finite.chain(reflecting(theta), jnp.arange(11), jnp.full(11, 1 / 11))
        return mvd.expect(chain, 7, key)

    value, slope = jax.value_and_grad(
        lambda x: finite.expected_cost(reflecting(x), jnp.arange(11), [1 / 11] * 11, 7)
    )(1.5)
    assert_gradient(loss, 1.5, slope, 0.02, value)


def test_the_long_run_inventory_is_flat_at_its_optimum():
    def loss(policy, key):
        chain = models.Inventory(*policy).process()
        return mvd.expect(chain, mvd.SteadyState(500, 50), key, paths=256)

    s = 10 * math.log(6 / (1 + math.sqrt(6)))
    best = jnp.array([s, s + math.sqrt(600)])
    # At (10, 40) the slopes are over 0.2, which is 100 times the error allowed.
    assert_gradient(loss, best, np.zeros(2), cap=0.002, value=best[1])


def test_a_wait_against_pollaczek_and_khinchine():
    def loss(params, key):
        queue = models.Lindley(mvd.Weibull(params[0], 2.0), mvd.Exponential(params[1]))
        return queue(key, paths=128)

    def oracle(params):
        scale, rate = params
        return rate * scale**2 / (2 * (1 - rate * scale * math.gamma(1.5)))

    assert_matches(loss, [0.7, 1.0], oracle)


def contracting(p, key, steps, paths):
    """Pairs shrink by a tenth a step, and in float64 would take 350 steps to meet."""

    def step(x, key):
        return 0.9 * x + mvd.Bernoulli(p).sample(key), x

    return mvd.expect(
        mvd.Chain(step, 3.0), mvd.SteadyState(steps, 100), key, paths=paths
    )


def test_pairs_that_contract():
    assert_matches(lambda p, key: contracting(p, key, 500, 64), 0.3, lambda p: 10 * p)


@pytest.mark.slow
def test_the_variance_falls_as_one_over_the_steps():
    def scaled_variance(steps):
        slope = jax.grad(lambda x, key: embedded_queue(x, key, steps, paths=2))
        return repeat(lambda key: slope(1.5, key), 150).var() * steps

    assert scaled_variance(4000) < 2.5 * scaled_variance(500)


def test_a_time_average():
    def totals(rates, key):
        found = models.MM1N(*rates, capacity=4, duration=200)(key, paths=64)
        return jnp.array([found["length"], found["lost"]])

    def oracle(rates):
        law = (rates[0] / rates[1]) ** np.arange(5)
        return np.array([law @ np.arange(5), rates[0] * law[-1]]) / law.sum()

    assert_jacobian(totals, [1, 1.5], oracle)


@pytest.mark.slow
def test_a_time_average_of_an_event_system():
    """A part alternates between a Weibull life and a log-normal repair."""

    def up(params, key):
        clocks = mvd.Weibull(params[0], 2.0), mvd.LogNormal(params[1], 0.5)
        system = mvd.EventSystem(
            clocks, lambda x: [x, ~x], lambda x, *_: ~x, True, cost=lambda x: x
        )
        horizon = mvd.SteadyState(40, warmup=20)
        return mvd.expect(system, horizon, key, paths=1024, method=mvd.Pathwise())

    def oracle(params):
        life = params[0] * math.gamma(1.5)
        return life / (life + stats.lognorm.mean(0.5, scale=np.exp(params[1])))

    assert_matches(up, [1.0, -0.5], oracle)


def waits(load, horizon, paths):
    chain = models.Lindley(mvd.Exponential(1 / load)).process()
    return mvd.expect(chain, horizon, KEY, paths=paths)


@pytest.mark.parametrize(
    "load, horizon, paths",
    [
        (1.2, mvd.SteadyState(2000), 1),
        (1.0, mvd.SteadyState(2000), 256),
        (0.9, mvd.SteadyState(300, warmup=0), 1024),
    ],
)
def test_a_queue_that_has_not_settled(load, horizon, paths):
    with pytest.raises(RuntimeError, match="not settled.*warmup"):
        waits(load, horizon, paths)


def test_the_report_comes_under_jit_and_grad_and_can_be_waived():
    with pytest.raises(Exception, match="not settled"):
        jax.jit(jax.grad(lambda x: waits(x, mvd.SteadyState(500), 64)))(1.2)
    assert waits(1.2, mvd.SteadyState(500, tolerance=math.inf), 64) > 50


@pytest.mark.parametrize("paths", [1, 4, 64])
def test_a_settled_queue_is_not_reported(paths):
    chain = models.SlottedQueue().process()
    means = repeat(
        lambda k: mvd.expect(chain, mvd.SteadyState(2000), k, paths=paths), 200
    )
    np.testing.assert_allclose(
        means.mean(), oracles.queue(0.4, 1001) - oracles.queue(0.4, 1000), 0.05
    )


@pytest.mark.parametrize(
    "horizon, terminal, match",
    [
        (lambda: mvd.SteadyState(0), None, "`steps`"),
        (lambda: mvd.SteadyState(2.5), None, "`steps`"),
        (lambda: mvd.SteadyState(5, -1), None, "`warmup`"),
        (lambda: mvd.SteadyState(5), abs, "`terminal`"),
        (lambda: mvd.Time(5.0), None, "`Chain` moves in steps"),
    ],
)
def test_bad_horizons(horizon, terminal, match):
    with pytest.raises((TypeError, ValueError), match=match):
        mvd.expect(mvd.Chain(lambda x, key: (x, x), 0, terminal), horizon(), KEY)


@pytest.mark.slow
def test_a_clock_that_is_idle_on_one_side_of_a_pair():
    def busy(rate, key):
        system = mvd.EventSystem(
            [mvd.Exponential(rate), mvd.Exponential(1.0)],
            lambda n: [True, n > 0],
            lambda n, event, _: jnp.where(event == 0, 1, 0),
            0,
            cost=lambda n: n,
        )
        return mvd.expect(system, mvd.SteadyState(30.0, 15.0), key, paths=512)

    assert_gradient(busy, 1.0, 0.25, cap=0.04)
