"""The ready-made models that no other test file covers."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmvd as mvd
from jaxmvd import models

from .. import oracles
from ..measure import assert_matches

KEY = jax.random.key(0)


@pytest.mark.slow
def test_an_inventory_with_a_lead_time():
    """The stock is an earlier position less two periods' demands."""

    def loss(policy, key):
        chain = models.Inventory(*policy, lead_time=1).process()
        return mvd.expect(chain, mvd.SteadyState(100, 30), key, paths=256)

    def oracle(policy):
        s, top = policy
        x, weights = oracles.nodes(s, top)
        x, weights = np.append(x, top), np.append(0.1 * weights, 1)
        costs = x - 20 + 6 * np.exp(-0.1 * x) * (20 + x)
        return (weights @ costs + 30) / weights.sum()

    assert_matches(loss, [10, 40], oracle)


def test_age_replacement():
    def loss(age, key):
        return sum(models.AgeReplacement(age, cycles=1)(key).values())

    def oracle(age):
        x, weights = oracles.nodes(0, age)
        life = stats.weibull_min(3, scale=2)
        return 1 + 4 * life.cdf(age) + weights @ life.sf(x)

    assert_matches(loss, 1.2, oracle)


def test_a_barrier_option():
    def loss(params, key):
        return models.BarrierOption(params[0], 100, params[1], dates=3)(key, paths=4096)

    def oracle(params):
        spot, barrier = params
        logs, weights = oracles.nodes(np.log(100), np.log(barrier))
        value = weights * (np.exp(logs) - 100) * np.exp(-0.05)
        before, weights = oracles.nodes(3.5, np.log(barrier))
        for start, share in (before, weights), (before, weights), (np.log([spot]), 1):
            value = share * (
                stats.norm.pdf(logs - start[:, None], 0.01, 0.2 / 3**0.5) @ value
            )
            logs = start
        return value[0]

    assert_matches(loss, [100, 130], oracle, cap=0.02)


def test_mass_action_counts_the_pairs_of_a_dimer():
    network = models.ReactionNetwork([0.5], [[2, 0]], [[0, 1]], [4, 0])
    assert network.process().rates(np.array([4, 0])) == [3]
    np.testing.assert_array_equal(network.process().jump(np.array([4, 0]), 0), [2, 1])


@pytest.mark.parametrize(
    "make, name",
    [
        (lambda: models.Inventory(lead_time=-1), "lead_time"),
        (lambda: models.Inventory(periods=2.5), "periods"),
        (lambda: models.RoutingNetwork([1, 1], np.eye(3), (1, 1)).process(), "routing"),
    ],
)
def test_bad_fields(make, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        make()
