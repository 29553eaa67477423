"""`estimate` and `check` say when the paths saw too little, and only then."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd
from jaxmvd._workflow.spread import Spread

from .. import models

KEY = jax.random.key(0)


def rare(chance, paths=64):
    return models.once(lambda x, key: x * mvd.Bernoulli(chance).sample(key), paths)


def plain(chance):
    return lambda x, key: x * (jax.random.uniform(key) < chance)


def test_an_event_that_no_path_saw():
    with pytest.warns(RuntimeWarning, match="No path saw anything.*value, d/d params"):
        found = mvd.estimate(rare(6e-8), 1.0, KEY, rtol=0.1, max_repeats=100)
    assert found.unseen == ("value", "d/d params") and found.sparse == ()
    assert found.converged is False and found.repeats == 100
    assert "unknown  nothing seen" in repr(found) and "0 to 0" not in repr(found)


@pytest.mark.parametrize(
    "loss, unseen",
    [
        (lambda x, key: 1 - plain(1e-7)(x[0], key), ("value", "d/d [0]")),
        (lambda x, key: plain(0.5)(x[0], key) + plain(1e-7)(x[1], key), ("d/d [1]",)),
        (
            lambda x, key: jax.nn.relu(x[1] * jax.random.normal(key) - 6),
            ("value", "d/d [1]"),
        ),
    ],
)
def test_only_the_numbers_in_doubt_are_named(loss, unseen):
    with pytest.warns(RuntimeWarning, match="No path saw"):
        found = mvd.estimate(loss, jnp.ones(2), KEY)
    assert found.unseen == unseen and found.converged is None


def test_a_few_repeats_carry_the_estimate_until_there_are_more():
    with pytest.warns(RuntimeWarning, match="A few repeats carry value"):
        found = mvd.estimate(plain(0.02), 1.0, KEY, repeats=200)
    assert found.sparse == ("value", "d/d params") and "few repeats" in repr(found)
    found = mvd.estimate(plain(0.02), 1.0, KEY, repeats=200, rtol=5.0)
    assert found.converged and round(found.value * found.repeats) >= 10
    assert abs(found.value - 0.02) < 5 * found.value_stderr < 0.05


def countdown(x, key):
    return mvd.expect(mvd.Chain(lambda y, key: (y / 2, y), x["a"]), 5, key, paths=4)


def offset(x, key):
    return models.once(lambda p, key: 1000 + mvd.Bernoulli(p).sample(key))(x["a"], key)


def dead_unit(x, key):
    hidden = jax.nn.relu(x["b"] * jnp.array([1.0, -1.0]))
    return rare(0.5)(hidden @ jnp.array([1.0, x["a"]]), key)


@pytest.mark.parametrize(
    "loss, slope",
    [
        (lambda x, key: (x["a"] - 0.3) ** 2, 0),
        (countdown, 1.9375),
        pytest.param(offset, 1, marks=pytest.mark.slow),
        pytest.param(dead_unit, 0, marks=pytest.mark.slow),
    ],
)
def test_exact_numbers_raise_no_alarm(loss, slope):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        found = mvd.estimate(loss, {"a": 0.3, "b": jnp.ones(2)}, KEY, rtol=0.1)
    assert found.converged and found.repeats == 32
    np.testing.assert_allclose([found.grad["a"], found.grad["b"][1]], [slope, 0], 1e-6)


@pytest.mark.parametrize("repeats", [2, 8, 32, 200])
def test_ordinary_noise_raises_no_alarm(repeats):
    rng, shape = np.random.default_rng(0), (repeats, 10_000)
    assert Spread(rng.normal(size=shape)).sparse.mean() < 1e-3
    assert Spread(rng.exponential(size=shape)).sparse.mean() < 0.02


@pytest.mark.parametrize(
    "loss, point, verdicts",
    [
        (plain(1e-7), 1.0, ["inconclusive"]),
        (lambda x, key: x + plain(1e-7)(1e9 * x, key), 1.0, ["inconclusive"]),
        (
            lambda x, key: plain(0.5)(x[0], key) + plain(1e-7)(x[1], key),
            (1.0, 1.0, 1.0),
            ["agree", "inconclusive", "agree"],
        ),
        pytest.param(
            models.once(lambda p, key: mvd.Bernoulli(p).sample(key), 16),
            6e-8,
            ["inconclusive"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_check_needs_to_see_something(loss, point, verdicts):
    assert [row.verdict for row in mvd.check(loss, point, KEY).rows] == verdicts
