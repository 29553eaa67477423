"""Comparisons with a minimum or a maximum, whose roots need no search."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmvd as mvd

from ..measure import assert_matches
from ..models import normal, once, walk
from ..oracles import nodes

cdf = stats.norm.cdf
ORDERS = [operator.lt, operator.le, operator.gt, operator.ge]
SHIFTS = np.array([0.0, 0.4, -0.3])


def assert_closed_form(loss):
    rows = mvd.explain(loss, 0.3, jax.random.key(0)).rows
    assert not any("search" in row.treatment for row in rows)


@pytest.mark.parametrize(
    "extreme", [jnp.min, pytest.param(jnp.max, marks=pytest.mark.slow)]
)
def test_a_level_on_the_extreme_of_an_array(extreme):
    def cost(t, key):
        x = extreme(SHIFTS + normal(key, (3,)))
        return (
            jnp.stack([f(*sides) for f in ORDERS for sides in ((x, t), (t, x))])
            @ weights
        )

    def oracle(t):
        each = cdf(t - SHIFTS)
        below = each.prod() if extreme is jnp.max else 1 - (1 - each).prod()
        return weights @ np.array([below, 1 - below] * 2 + [1 - below, below] * 2)

    weights = 2.0 ** np.arange(8)
    assert_closed_form(once(cost))
    assert_matches(once(cost), 0.3, oracle)


@pytest.mark.parametrize(
    "extreme", [jnp.minimum, pytest.param(jnp.maximum, marks=pytest.mark.slow)]
)
def test_an_extreme_beside_one_of_its_operands(extreme):
    def tests(x, best):
        every = [*ORDERS, operator.eq, operator.ne]
        pairs = (x, best), (best, x), (x - best, 0), (best - x, 0)
        flags = [f(*pair) for f in every for pair in pairs]
        return sum(flag * np.sqrt(i) for i, flag in enumerate(flags))

    def cost(t, key):
        x = normal(key)
        return tests(x, extreme(x, t))

    def oracle(t):
        low, high = (tests(x, float(extreme(x, 0.0))) for x in (-1.0, 1.0))
        return cdf(t) * low + cdf(-t) * high

    assert_matches(once(cost), 0.3, oracle)


def test_a_shortfall_needs_no_search():
    def cost(t, key):
        x = normal(key)
        return x - jnp.minimum(x, t) > 0

    assert_closed_form(once(cost))


def test_a_terminal_level_on_a_mean_of_products():
    def step(t, x, key):
        return x * jnp.exp(t[0] * normal(key, (2,))), 0.0

    def oracle(t):
        z, weights = nodes(-8, np.log(2 * t[1]) / (2 * t[0]))
        rest = np.log(2 * t[1] - np.exp(2 * t[0] * z)) / (2 * t[0])
        return 1 - weights @ (stats.norm.pdf(z) * cdf(rest))

    loss = walk(step, jnp.ones(2), 4, lambda t, x: 1.0 * (x.mean() > t[1]))
    assert_matches(loss, [0.2, 1.1], oracle, cap=0.02)


def test_an_extreme_of_readings_is_nan_if_one_is_missing():
    def cost(t, key):
        missing = jax.random.uniform(jax.random.fold_in(key, 1), (3,)) < 0.3
        best = jnp.where(missing, jnp.nan, normal(key, (3,))).max()
        return (best > t) + 1.0 * (best > 1)

    def oracle(t):
        return 0.7**3 * (2 - cdf(t) ** 3 - cdf(1) ** 3)

    assert_matches(once(cost, paths=2**14), 0.6, oracle)
