"""`tune` where most calls show no slope to follow: rare events and plateaus."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmvd as mvd

from .tuned import assert_near

KEY, normal = jax.random.key(0), jax.random.normal


def test_a_slope_that_a_few_calls_carry_has_no_interval():
    def loss(x, key, draws):
        return (x - 3) ** 2 + 30 * x * (
            jax.random.uniform(key, (draws,)) < 1 / 30
        ).mean()

    few, many = (mvd.tune(functools.partial(loss, draws=n), 1.0, KEY) for n in (1, 256))
    assert np.isinf(few.interval[1]) and few.status == "noisy", few
    assert_near(many, 2.5, 0.05)


def test_a_constraint_that_a_few_calls_carry_has_no_interval():
    def constraints(x, key):
        return 30.0 * (jax.random.uniform(key) < 1 / 30) + 1 - x

    result = mvd.tune(lambda x, key: x, 3.0, KEY, constraints=constraints)
    assert np.isinf(result.interval[1]) and result.status == "noisy", result


def test_a_rare_disaster_is_not_taken_for_a_cliff():
    """Without the calls that see one, the minimum would be at 3."""

    def loss(x, key):
        first, second = jax.random.split(key)
        disaster = jax.random.uniform(second) < 1 / 30
        return (x - 3 - 0.05 * normal(first)) ** 2 + 30 * x * disaster

    assert_near(mvd.tune(loss, 1.0, KEY, calls=2000), 2.5, 0.1)


def test_a_loss_that_is_flat_on_one_side_hides_no_fall():
    """Between the usual demand and the surges, the slope is -0.8 with no curvature."""

    def loss(stock, key):
        first, second = jax.random.split(key)
        z, surge = normal(first, (128,)), jax.random.uniform(second, (128,)) < 0.003
        demand = jnp.where(surge, 300 + 40 * z, 100 + 10 * z)
        return stock + 600 * jnp.maximum(demand - stock, 0).mean()

    exact = stats.norm(300, 40).isf(1 / 1.8)
    results = [mvd.tune(loss, 100.0, key) for key in jax.random.split(KEY, 30)]
    assert not [x for x in results if x.interval[1] < 0.8 * exact]


def test_a_race_outlasts_a_rare_failure():
    """The means at 4, 5 and 6 are 140, 60 and 61. Most calls see no failure at 4."""

    def loss(pumps, key):
        def step(state, key):
            first, second = jax.random.split(key)
            count = mvd.Rounded(pumps).sample(first)
            fails = mvd.Bernoulli(0.1**count).sample(second)
            return state, 10.0 * count + 1e6 * fails

        return mvd.expect(mvd.Chain(step, 0), 1, key, paths=2048)

    keys = jax.random.split(KEY, 12)
    results = [mvd.tune(loss, 2, key, integer=True, bounds=(1, 10)) for key in keys]
    assert sum(x.interval[1] < 5 for x in results) <= 1


def tender(bid, key):
    """It wins below the least of four rivals, so it is flat at 0 beyond its valley."""
    won = jax.scipy.stats.norm.sf(jnp.log(bid / 100) / 0.04) ** 4
    return (90 - bid) * jnp.where(bid < 110, won, 0) * (1 + 0.05 * normal(key))


@pytest.mark.parametrize("start", [0.1, 10.0, 50.0, 93.0, 100.0])
def test_a_step_over_a_valley_on_to_a_plateau_is_undone(start):
    exact = optimize.minimize_scalar(
        lambda bid: (90 - bid) * stats.norm.sf(np.log(bid / 100) / 0.04) ** 4,
        bounds=(90, 100),
    )
    assert mvd.tune(tender, start, KEY).params == pytest.approx(exact.x, abs=0.1)


def test_a_small_parameter_leaps_its_valley_beside_a_large_one():
    def loss(x, key):
        return tender(x[0], key) + 1e3 * (x[1] - 50) ** 2

    found = mvd.tune(loss, jnp.array([50.0, 5.0]), KEY)
    assert found.params == pytest.approx(np.array([94.96, 50]), abs=0.1)


def test_a_start_on_a_plateau_says_so():
    result = mvd.tune(tender, 120.0, KEY)
    assert result.status == "flat" and "flat in params" in str(result)
    assert np.isinf(result.interval).all() and np.isinf(result.gain)


def test_a_flat_minimum_has_no_narrow_interval():
    result = mvd.tune(lambda x, _: jnp.maximum(abs(x - 45) - 5, 0), 10.0, KEY)
    low, high = result.interval
    assert 39.99 <= result.params <= 50.01 and low <= 40 and high >= 50


def test_the_exact_foot_of_a_bowl_is_not_flat():
    assert mvd.tune(lambda x, _: 1 + (x - 2) ** 2, 2.0, KEY).status == "settled"
