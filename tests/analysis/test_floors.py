"""Divisors that a tiny constant keeps from 0."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from jax.nn import relu
from scipy import integrate, stats

import jaxmvd as mvd

from ..measure import assert_matches, assert_refused, named
from ..models import once
from .test_quotients import filled, model


def served(x, s):
    return jnp.minimum(relu(x), s)


def where_positive(x, s):
    demand = jnp.where(x > 0, x, 0)
    return jnp.minimum(demand, s) / (demand + 1e-6)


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

        return sum(integrate.quad(weighted, *ends)[0] for ends in ((-9, 0), (0, 9)))

    assert_matches(model(function), 0.3, exact, 0.05)


def test_weights_that_may_all_be_0():
    def cost(t, key):
        weights = relu(jr.normal(key, (3,)) - t)
        return weights @ np.arange(1.0, 4.0) / (weights.sum() + 1e-8)

    assert_matches(once(cost), 0.3, lambda t: 2 * (1 - stats.norm.cdf(t) ** 3), 0.02)


def running(share, start=0.0):
    """Half of each demand is met, so the share is 1/2 once there has been some."""

    def loss(t, key):
        def step(state, key):
            demand = relu(jr.normal(key) - t)
            part, total = state[0] + demand / 2, state[1] + demand
            return (part, total), share(part / jnp.maximum(total, 1e-6), total)

        return mvd.expect(mvd.Chain(step, (start / 2, start)), 3, key, paths=4096)

    return loss


@pytest.mark.slow
def test_a_running_share_from_0_needs_a_test():
    def exact(t):
        return sum(1 - stats.norm.cdf(t) ** n for n in (1, 2, 3)) / 2

    assert_refused(running(lambda share, _: share), 0.3, "total > 0")
    assert_matches(running(lambda x, total: jnp.where(total > 0, x, 0)), 0.3, exact)
    assert_matches(running(lambda share, _: share, 1.0), 0.3, lambda _: 1.5)


REFUSED = {
    "a small scale": (lambda x, _: relu(1e-5 * x) / (relu(1e-5 * x) + 1e-6), "units"),
    "a numerator that cancels": (
        lambda x, s: (s - relu(s - relu(x))) / (relu(x) + 1e-9),
        "minimum",
    ),
}


@named("function, remedy", REFUSED, slow=["a numerator that cancels"])
def test_a_ramp_that_cannot_be_read_as_a_jump_is_refused(function, remedy):
    assert_refused(model(function), 0.3, remedy)


def test_a_constant_that_no_draw_brings_into_play_stays():
    def loss(t, key):
        def step(x, key):
            return x * t * jr.uniform(key), x / (x + 1e-6)

        chain = mvd.Chain(step, 1e-6)
        return mvd.expect(chain, 2, key, paths=4096, method=mvd.Pathwise())

    assert_matches(loss, 0.3, lambda t: 1.5 - np.log1p(t) / t)
