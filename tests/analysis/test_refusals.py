"""What is refused, with the user's line, and that each remedy works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmvd as mvd
from examples import integer_policy

from ..measure import assert_matches, assert_refused
from ..models import once

KEY = jax.random.key(0)
EDGES = jnp.array([1.0, 2.0])


def draw(t, key):
    """The parameter is outside the draw's law, where no weak derivative helps."""
    return jnp.sqrt(mvd.Uniform().sample(key)) * (2 + t)


def refused(loss, match):
    """Eagerly the error is a `BiasError`. Under `jit` its message says so."""
    assert np.isfinite(loss(0.4, KEY))
    with pytest.raises(mvd.BiasError, match=rf"(?s)test_refusals.py:\d+.*{match}"):
        jax.grad(loss)(0.4, KEY)
    with pytest.raises((mvd.BiasError, RuntimeError), match=f"(?s){match}"):
        jax.jit(jax.grad(loss))(0.4, KEY).block_until_ready()


def test_a_sampler_whose_law_is_not_known():
    loss = once(lambda t, key: jax.random.normal(key, dtype=jnp.float16) < t)
    refused(loss, "distributions of jaxmvd")


def test_a_long_order():
    refused(
        once(lambda t, key: jnp.argsort(draw(t, key) * jnp.arange(40) % 1)[0]), "32"
    )


@pytest.mark.slow
def test_roots_that_are_too_close():
    loss = once(lambda t, key: jnp.sin(50 * mvd.Normal().sample(key)) < t)
    refused(loss, "too close together")


def test_an_inner_while_loop():
    def cost(t, key):
        return lax.while_loop(lambda x: x < 3, lambda x: x + 1, draw(t, key))

    refused(once(cost), "`lax.scan`")


def test_the_remedy_of_noise_in_the_threshold():
    def cost(t, key):
        first, second = jax.random.split(key)
        wave = jnp.sin(5 * mvd.Normal().sample(first))
        return wave < t + mvd.Normal(0, 0.1).sample(second)

    z = np.linspace(-8, 8, 20001)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    assert_matches(
        once(cost), 0.4, lambda t: weights @ stats.norm.cdf(t, np.sin(5 * z), 0.1)
    )


def test_noise_many_steps_old():
    def loss(t, key):
        chain = mvd.Chain(lambda x, key: (jnp.sin(x), x < t), mvd.Normal().sample)
        return mvd.expect(chain, 20, key)

    refused(loss, "many steps old")


def test_demand_that_is_often_zero_for_a_stock_that_is_not_linear():
    def loss(t, key):
        def step(x, key):
            coin, size = jax.random.split(key)
            demand = mvd.Bernoulli(0.3).sample(coin) * mvd.Exponential().sample(size)
            x = 3 * jnp.tanh(x / 3) - demand
            return x, x < t

        return mvd.expect(mvd.Chain(step, 2.0), 5, key)

    refused(loss, "on some paths no draw")


@pytest.mark.slow
def test_noise_that_cancels():
    def loss(t, key):
        def step(x, key):
            first, second = jax.random.split(key)
            z = mvd.Normal().sample(first)
            return jnp.sin(x + mvd.Normal().sample(second)), (x + z) - z < t

        return mvd.expect(mvd.Chain(step, 0.0), 3, key)

    refused(loss, "on some paths no draw")


def test_noise_of_scale_zero():
    refused(once(lambda t, key: mvd.Normal(1, t - t).sample(key) < t), "scaled by 0")


def test_noise_lost_in_rounding():
    loss = once(lambda t, key: mvd.Normal(1e7, 1).sample(key) < 1e7 + t)
    refused(loss, "float64")


@pytest.mark.parametrize(
    "cost",
    [
        lambda t, key: mvd.Bernoulli(t).sample(key) * mvd.Normal().sample(key),
        lambda t, key: mvd.Bernoulli(t).sample(key) * mvd.Bernoulli(0.5).sample(key),
        lambda t, key: jax.vmap(lambda p: mvd.Bernoulli(p).sample(key))(
            t / EDGES
        ).prod(),
        lambda t, key: (
            mvd.Bernoulli(t).sample(jax.random.split(key)[0])
            * mvd.Poisson(t).sample(jax.random.split(key, 3)[0])
        ),
    ],
)
def test_two_draws_that_share_a_key(cost):
    refused(once(cost), "share one key")


def test_a_threshold_on_an_integer():
    refused(once(lambda t, key: mvd.Poisson(2.0).sample(key) < t), "staircase")


@pytest.mark.slow
def test_the_remedy_of_a_randomised_threshold_finds_the_best_integer_policy():
    found, best = integer_policy.main()
    assert found == best


def test_a_sum_of_both_signs_is_no_guard():
    def cost(t, key):
        point = jax.random.randint(key, (2,), -(10**6), 10**6) / 1e6
        return (jnp.array([t, 1.0]) @ point > 0) * point[0]

    assert_refused(once(cost), 0.7, "both signs")
