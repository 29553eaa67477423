"""The size of a jump, where a formula ends at the root or the root is coarse."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from jax.nn import relu
from scipy import stats

import jaxmvd as mvd

from ..measure import assert_gradient
from ..models import once

T = 0.3
BELOW, DENSITY = stats.norm.cdf(T), stats.norm.pdf(T)


def first_share(t, key, fallback):
    """Of two equal weights it is 1/2 on average, unless both are 0."""
    weights = relu(jr.normal(key, (2,)) - t)
    total = weights.sum()
    return jnp.where(total > 0, weights[0] / jnp.maximum(total, 1e-30), fallback)


def paid_later(cost):
    def loss(t, key):
        chain = mvd.Chain(lambda x, key: (cost(t, key), x), 0.0)
        return mvd.expect(chain, 2, key, paths=4096)

    return loss


@pytest.mark.parametrize("model", [once, paid_later])
def test_a_fallback_between_the_two_limits_of_a_quotient(model):
    loss = model(lambda t, key: first_share(t, key, 0.25))
    assert_gradient(loss, T, -0.5 * BELOW * DENSITY, cap=0.02)


@pytest.mark.parametrize("base, fee", [(0, 3e-4), (3000, 1)])
def test_a_jump_that_is_small_beside_1_or_beside_the_cost(base, fee):
    loss = once(lambda t, key: base + fee * first_share(t, key, 0.0))
    assert_gradient(loss, T, -fee * BELOW * DENSITY, cap=0.02)


def test_a_steep_payoff_is_read_at_a_coarse_root():
    def cost(t, key):
        size = 3000 + jr.normal(key)
        return jnp.where(size > t, jnp.exp(-10 * (size - t)), 0)

    def loss(t, key):
        return mvd.expect(
            mvd.Chain(lambda x, key: (x, cost(t, key)), 0.0), 1, key, paths=2**19
        )

    exact = 10 * np.exp(60) * stats.norm.sf(11) - stats.norm.pdf(1)
    assert_gradient(loss, 3001.0, exact, cap=0.01)
