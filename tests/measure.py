"""The one statistical test. Its false-alarm rate is about 1 in 200,000 a number."""

import re

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxmvd as mvd

REPEATS = 64
STANDARD_ERRORS = 5


def methods(*chosen, slow=()):
    late = [pytest.param(method, marks=pytest.mark.slow) for method in slow]
    return pytest.mark.parametrize("method", [*chosen, *late], ids=repr)


def named(arguments, table, slow):
    """A case for each row of `table`, and the mark on those named in `slow`."""
    assert table.keys() >= set(slow)
    cases = [
        pytest.param(*row, id=name, marks=[pytest.mark.slow] * (name in slow))
        for name, row in table.items()
    ]
    return pytest.mark.parametrize(arguments, cases)


def repeat(function, repeats=REPEATS):
    """`function(key)` for independent keys, flattened to [repeats, numbers]."""
    keys = jax.random.split(jax.random.key(0), repeats)
    flat = jax.jit(lambda key: ravel_pytree(function(key))[0])
    return np.stack([np.asarray(flat(key), float) for key in keys])


def assert_mean(samples, exact, cap):
    """`cap` bounds the standard error, as a share of the largest exact number."""
    exact = np.concatenate([np.ravel(part) for part in jax.tree.leaves(exact)])
    mean = samples.mean(0)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    scale = abs(exact).max() or 1.0
    report = f"mean {mean}, standard error {error}, exact {exact}"
    assert mean.shape == exact.shape, report
    assert (error <= cap * scale).all(), f"too noisy to tell: {report}"
    assert (abs(mean - exact) <= STANDARD_ERRORS * error + 1e-4 * scale).all(), report


def assert_gradient(loss, params, exact, cap=0.01, value=None):
    samples = repeat(lambda key: jax.value_and_grad(loss)(params, key))
    if value is not None:
        assert_mean(samples[:, :1], value, cap)
    assert_mean(samples[:, 1:], exact, cap)


def differences(function, point, step=1e-4):
    """Central differences of an exact function of a float or a vector."""
    point = np.asarray(point, float)
    shifts = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + h) - function(point - h)) / (2 * step) for h in shifts]
    return np.reshape(slopes, point.shape)


def assert_jacobian(function, point, oracle, cap=0.02):
    """The value and the Jacobian of `function` against the exact function `oracle`."""
    point = np.asarray(point, float)
    shifts = 1e-5 * np.eye(len(point))
    exact = [(oracle(point + h) - oracle(point - h)) / 2e-5 for h in shifts]

    def both(key):
        twice = lambda x: (function(x, key),) * 2  # noqa: E731
        return jax.jacfwd(twice, has_aux=True)(jax.numpy.asarray(point))

    samples, size = repeat(both), np.size(exact)
    assert_mean(samples[:, size:], oracle(point), cap)
    assert_mean(samples[:, :size], np.transpose(exact), cap)


def assert_matches(loss, params, oracle, cap=0.01):
    """The value and the gradient of `loss` against the exact function `oracle`."""
    exact = differences(oracle, params)
    value = oracle(np.asarray(params, float))
    assert_gradient(loss, jax.numpy.asarray(params, float), exact, cap, value)


def assert_refused(loss, params, match):
    """The error names a line of the tests, then `match`, and last the biased way out."""
    pattern = rf"(?s)^(?=.*test_\w+.py:\d+)(?=.*{match}).*differences[^\n]*$"
    with pytest.raises(mvd.BiasError) as caught:
        jax.grad(loss)(params, jax.random.key(0))
    assert re.search(pattern, str(caught.value)), caught.value
