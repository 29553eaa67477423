"""`estimate`: its intervals, its precision and its table."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd

from .. import models, oracles
from ..measure import differences

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "loss, point, oracle",
    [
        (functools.partial(models.inventory, paths=8), [10.0, 40.0], oracles.inventory),
        (
            functools.partial(models.ruin, paths=128),
            0.0,
            lambda x: oracles.ruin(x, 0.3, lambda x: 0.3 * x),
        ),
    ],
    ids=["inventory", "ruin"],
)
@pytest.mark.slow
def test_the_intervals_cover(loss, point, oracle):
    """With 3,000 runs, 93% and 97% are 5 standard errors from 95%."""
    exact = np.append(oracle(point), differences(oracle, point))
    params, covered = jnp.array(point), []
    for key in jax.random.split(KEY, 3000):
        found = mvd.estimate(loss, params, key, repeats=8)
        low, high = map(np.append, found.value_interval, found.grad_interval)
        covered.append((low < exact) & (exact < high))
    assert (abs(np.mean(covered, 0) - 0.95) < 0.02).all(), np.mean(covered, 0)


def noisy(params, key):
    return (params["a"] * (1 + jax.random.normal(key))).sum() + 3 * params["b"]


PARAMS = {"a": jnp.ones(2), "b": 2.0}


def test_rtol_is_met_or_the_budget_is_spent():
    met = mvd.estimate(noisy, PARAMS, KEY, rtol=0.05)
    assert met.converged and "met rtol" in repr(met)
    assert 1300 < met.repeats < 1800  # (1.96 / 0.05)^2 is 1,537.
    np.testing.assert_allclose(met.grad_stderr["a"], met.repeats**-0.5, rtol=0.1)
    np.testing.assert_allclose(met.grad["b"], 3)
    spent = mvd.estimate(noisy, PARAMS, KEY, rtol=1e-4, max_repeats=100)
    assert spent.converged is False and spent.repeats == 100
    assert "did not meet" in repr(spent) and "d/d ['a'][1]" in repr(spent)


def test_a_module_with_functions_and_many_weights():
    def loss(network, key):
        return network(jax.random.normal(key, 2))[0]

    found = mvd.estimate(loss, eqx.nn.MLP(2, 1, 8, 1, key=KEY), KEY)
    assert found.grad.layers[1].bias == 1 and found.grad.activation is None
    assert "and 9 smaller components" in repr(found)


def test_a_fault_of_the_model_keeps_its_type():
    loss = models.once(lambda p, key: mvd.Bernoulli(p).sample(key), paths=4)
    with pytest.raises(ValueError, match="^`probs` of `Bernoulli`"):
        mvd.estimate(loss, 1.5, KEY)
    with pytest.raises(FloatingPointError, match="NaN"):
        mvd.estimate(lambda x, key: jnp.sqrt(x), 0.0, KEY)


@pytest.mark.parametrize("option", [{"repeats": 1}, {"rtol": 0}, {"level": 95}])
def test_bad_options(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        mvd.estimate(noisy, PARAMS, KEY, **option)
