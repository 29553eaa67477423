"""Each slip of a new user gets a message that says what to change."""

import random

import jax
import numpy as np
import optax
import pytest
from scipy import stats

import jaxmvd as mvd

KEY, GENERATOR = jax.random.key(0), np.random.default_rng(0)


def run(step):
    return mvd.expect(mvd.Chain(step, 0.0), 2, KEY, paths=2)


def test_an_integer_parameter():
    def loss(params, key):
        return params["s"] * params["S"]

    with pytest.raises(TypeError, match="Write 10.0 for 10"):
        mvd.minimize(loss, {"s": 10, "S": 40}, optax.sgd(1), KEY, steps=1)
    with pytest.warns(UserWarning, match=r"`params\['s'\]` is an integer.*10.0"):
        mvd.estimate(loss, {"s": 10, "S": 40.0}, KEY)


def test_a_seed_in_place_of_a_key():
    with pytest.raises(TypeError, match=r"jax.random.key\(seed\)"):
        mvd.estimate(lambda x, key: x, 1.0, 42)


def test_a_step_that_returns_no_cost():
    with pytest.raises(TypeError, match="return `state, 0.0`"):
        run(lambda x, key: x + 1)


def test_a_step_of_a_pair_of_numbers_that_returns_no_cost():
    with pytest.raises(ValueError, match=r"return `state, cost`"):
        mvd.expect(mvd.Chain(lambda x, key: x, (0.0, 0.0)), 2, KEY)


def test_pythons_if():
    with pytest.raises(
        jax.errors.TracerBoolConversionError, match="`if` by `jnp.where`"
    ):
        run(lambda x, key: (x if x > 0 else -x, x))


@pytest.mark.parametrize(
    "step",
    [
        lambda x, key: (x, np.random.normal()),
        lambda x, key: (x, stats.expon.rvs()),
        lambda x, key: (x, random.random()),
        lambda x, key: (x, GENERATOR.random()),
        lambda x, key: (x, np.random.default_rng().random()),
    ],
)
def test_randomness_that_would_be_frozen(step):
    with pytest.warns(UserWarning, match="test_mistakes.py(.|\n)*frozen.*`key`"):
        run(step)


@pytest.mark.filterwarnings("error")
def test_a_generator_that_is_only_in_scope_is_no_slip():
    assert run(lambda x, key: (x, GENERATOR is not None)) == 2
