"""Divisors that a tiny constant keeps from 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from jax.nn import relu
from scipy import integrate, stats

import jaxmvd as mvd

from ..measure import assert_matches, named
from ..models import once
from .test_quotients import filled, model


def served(x, s):
    return jnp.minimum(relu(x), s)


def where_positive(x, s):
    demand = jnp.where(x > 0, x, 0)
    return jnp.minimum(demand, s) / (demand + 1e-6)


def excess(x, s):
    ceded = x - jnp.minimum(x, 1)
    return jnp.minimum(ceded, s) / (ceded + 1e-9)


def room(x):
    return 1 - jnp.clip(x, 0, 1)


RIGHT = {
    "a maximum": (lambda x, s: served(x, s) / jnp.maximum(relu(x), 1e-9), filled),
    "a sum": (lambda x, s: served(x, s) / (1e-8 + relu(x)), filled),
    "a clip": (lambda x, s: served(x, s) / jnp.clip(relu(x), 1e-12), filled),
    "a reciprocal": (lambda x, s: served(x, s) * (1 / (relu(x) + 1e-7)), filled),
    "a product": (lambda x, s: 3 * served(x, s) / (3 * (relu(x) + 1e-7)), filled),
    "a choice": (where_positive, filled),
    "a guard": (
        lambda x, s: jnp.where(x > 0, jnp.minimum(x, s) / jnp.maximum(x, 1e-6), 2),
        lambda x: filled(x) if x > 0 else 2,
    ),
    "a constant first": (
        lambda x, s: served(x, s) / (1e-9 + relu(x) + relu(x)),
        lambda x: filled(x) / 2,
    ),
    "a term that does not move": (
        lambda x, s: relu(x) / (relu(x) + 1e9 * relu(s - 1) + 1e-9),
        lambda x: (x > 0) * -np.expm1(-1),
    ),
    "a power": (
        lambda x, s: served(x, s) / jnp.clip(relu(x), 1e-9, 1e9) ** 1.0,
        filled,
    ),
    "a constant above too": (
        lambda x, s: (served(x, s) + 1e-9) / (relu(x) + 1e-9),
        lambda x: filled(x) if x > 0 else 1,
    ),
    "sales from stocks": (
        lambda x, s: (s - relu(s - relu(x))) / (relu(x) + 1e-9),
        filled,
    ),
    "an excess": (excess, lambda x: filled(x - 1)),
    "a guard at a level": (
        lambda x, s: jnp.where(x > 1, jnp.minimum(x - 1, s) / (x - 1 + 1e-9), 0),
        lambda x: filled(x - 1),
    ),
    "a mask": (lambda x, s: served(x, s) / ((x + 2 > 2) * x + 1e-6), filled),
    "a level of 1 and 1.0": (
        lambda x, s: jnp.minimum(room(x), s) / jnp.maximum(room(x), 1e-8),
        lambda x: filled(1 - np.clip(x, 0, 1)),
    ),
    "a negative divisor": (
        lambda x, s: jnp.clip(x, -s, 0) / (jnp.minimum(x, 0) - 1e-8),
        lambda x: filled(-x),
    ),
    "a layer in two spellings": (
        lambda x, s: (jnp.minimum(x, 1 + s) - jnp.minimum(x, 1)) / (relu(x - 1) + 1e-9),
        lambda x: filled(x - 1),
    ),
    "a layer": (
        lambda x, s: (
            jnp.minimum(jnp.clip(x, 1, 20) - 1, s)
            / jnp.maximum(jnp.clip(x, 1, 20) - 1, 1e-9)
        ),
        lambda x: filled(x - 1),
    ),
    "levels of 0 in arrays": (
        lambda x, _: (relu(relu(x) - np.zeros(1)) / (relu(x) + np.zeros(1) + 1e-9))[0],
        lambda x: x > 0,
    ),
    "a term that a flag switches off": (
        lambda x, s: relu(x) / (relu(x) + (s > 1) * (1e9 + s) + 1e-9),
        lambda x: (x > 0) * -np.expm1(-1),
    ),
    "a layer over its floored excess": (
        lambda x, _: (jnp.maximum(x, 1.0) - 1.0) / jnp.maximum(x - 1.0, 1e-9),
        lambda x: x > 1,
    ),
    "a curve": (
        lambda x, _: jnp.tanh(relu(x)) / jnp.maximum(1 - jnp.exp(-relu(x)), 1e-6),
        lambda x: np.tanh(x) / -np.expm1(-x) if x > 0 else 0,
    ),
    "half of a sum with its size": (
        lambda x, s: served(x, s) / ((x + abs(x)) / 2 + 1e-9),
        filled,
    ),
    "a clipped value less a level": (
        lambda x, s: served(relu(x) - 1, s) / (relu(relu(x) - 1) + 1e-9),
        lambda x: filled(x - 1),
    ),
    "a size": (lambda x, _: x / (abs(x) + 1e-8), np.sign),
    "a root": (lambda x, _: x * lax.rsqrt(x * x + 1e-12), np.sign),
    "a wide ramp": (
        lambda x, _: x / jnp.sqrt(x * x + 1e-5),
        lambda x: x / np.sqrt(x * x + 1e-5),
    ),
}


@named("function, mean", RIGHT, slow=RIGHT.keys() - {"a maximum", "a guard"})
def test_a_narrow_ramp_is_a_jump(function, mean):
    def exact(t):
        def weighted(x):
            return mean(x) * stats.norm.pdf(x - t)

        return sum(
            integrate.quad(weighted, *ends)[0] for ends in ((-9, 0), (0, 1), (1, 9))
        )

    assert_matches(model(function), 0.3, exact, 0.05)


def test_weights_that_may_all_be_0():
    def cost(t, key):
        weights = relu(jr.normal(key, (3,)) - t)
        return weights @ np.arange(1.0, 4.0) / (weights.sum() + 1e-8)

    assert_matches(once(cost), 0.3, lambda t: 2 * (1 - stats.norm.cdf(t) ** 3), 0.02)


@pytest.mark.slow
def test_a_difference_of_two_elements():
    def cost(t, key):
        noise = jr.normal(key, (2,))
        lead = relu(noise[0] - noise[1] + t)
        return lead / (lead + 1e-8)

    assert_matches(once(cost), 0.3, lambda t: stats.norm.cdf(t / 2**0.5))


def test_a_share_beyond_a_level_needs_no_comparison():
    def loss(t, key):
        def step(x, key):
            demand = relu(t + jr.normal(key))
            return x, relu(demand - 1) / (demand + 1e-8)

        chain = mvd.Chain(step, 0.0)
        return mvd.expect(chain, 1, key, paths=4096, method=mvd.Pathwise())

    assert_matches(loss, 0.3, lambda t: stats.norm(t).expect(lambda x: 1 - 1 / x, lb=1))


@pytest.mark.slow
def test_a_stock_on_no_line_gets_no_comparison():
    def loss(t, key, constant):
        def step(stock, key):
            one, other = jr.split(key)
            rain = jr.bernoulli(one, 0.5) * jr.exponential(other)
            stock = relu(stock + rain - t * jnp.sqrt(stock + 0.1))
            return stock, stock * stock / (stock + 1e-9) if constant else stock

        return mvd.expect(mvd.Chain(step, 1.0), 5, key)

    floored, plain = (jax.grad(loss)(0.5, jr.key(0), x) for x in (True, False))
    assert float(floored) == pytest.approx(float(plain), rel=1e-3)


@pytest.mark.slow
def test_a_draw_that_the_state_caps():
    def loss(t, key):
        def step(cap, key):
            one, other = jr.split(key)
            excess = relu(jnp.minimum(jr.exponential(one), cap) - t)
            return 2 + jr.uniform(other), excess / (excess + 1e-9)

        return mvd.expect(mvd.Chain(step, 2.5), 3, key, paths=4096)

    assert_matches(loss, 0.6, lambda t: 3 * np.exp(-t))


def test_the_constant_stays_in_the_model():
    """It keeps a share below 1."""

    def function(x, _):
        return jnp.floor(relu(x) / (relu(x) + 1e-4)) + relu(x)

    def exact(t):
        return t * stats.norm.cdf(t) + stats.norm.pdf(t)

    assert_matches(model(function), 0.3, exact)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-5, 1e-2, 1e4])
def test_the_band_follows_the_scale_of_the_noise(unit):
    def function(x, _):
        return relu(unit * x) / (relu(unit * x) + 1e-6)

    def exact(t):
        def weighted(log):
            x = np.exp(log)
            return x * x / (x + 1e-6 / unit) * stats.norm.pdf(x - t)

        return integrate.quad(weighted, -40, 2.5, limit=200)[0]

    assert_matches(model(function), 0.3, exact, 0.02)


def test_a_constant_that_no_draw_brings_into_play_stays():
    def loss(t, key):
        def step(x, key):
            return x * t * jr.uniform(key), x / (x + 1e-6)

        chain = mvd.Chain(step, 1e-6)
        return mvd.expect(chain, 2, key, paths=4096, method=mvd.Pathwise())

    assert_matches(loss, 0.3, lambda t: 1.5 - np.log1p(t) / t)
