"""`throw=False`, and the ways to store a program that it opens."""

import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmvd as mvd
from jaxmvd import models

KEY = jax.random.key(0)


def heads(p, key=KEY, throw=False):
    chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
    return mvd.expect(chain, 3, key, paths=8, throw=throw)


def in_a_loop(rate):
    def step(x, key):
        more = lambda y: y + jnp.exp(mvd.Exponential(rate).log_prob(0.0)) ** 2  # noqa: E731
        return x + 1, lax.while_loop(lambda y: y < 1, more, x)

    return mvd.expect(mvd.Chain(step, 0.0), 2, KEY, paths=2, throw=False)


def nested(p):
    chain = mvd.Chain(lambda x, key: (x, heads(p, key, throw=True) > 1), 0)
    return mvd.expect(chain, 2, KEY, paths=2, throw=False)


def test_a_fault_is_nan_in_its_own_element_only():
    both = jax.value_and_grad(heads)
    assert np.isnan(both(1.5)).all() and np.isnan(heads(jnp.asarray(1.5)))
    values, slopes = jax.jit(jax.vmap(both))(jnp.array([0.5, 1.5]))
    np.testing.assert_array_equal(values, [heads(0.5, throw=True), np.nan])
    np.testing.assert_array_equal(slopes, [3, np.nan])
    with pytest.raises(ValueError, match="`probs`"):
        heads(jnp.asarray(1.5), throw=True)


@pytest.mark.parametrize("function", [in_a_loop, nested])
def test_checks_in_code_that_is_kept_whole(function):
    function = jax.jit(function)
    assert "callback" not in function.lower(0.5).as_text()
    assert np.isfinite(function(0.5)) and np.isnan(function(-0.5))


def test_throw_must_be_a_boolean():
    with pytest.raises(TypeError, match="`throw`"):
        heads(0.5, throw="no")


def test_a_gradient_is_exported_and_loaded():
    gradient = jax.jit(jax.value_and_grad(heads))
    stored = jax.export.export(gradient)(np.float32(0.5), KEY).serialize()
    loaded = jax.export.deserialize(stored).call
    assert loaded(np.float32(0.3), KEY) == gradient(0.3, KEY)
    assert np.isnan(loaded(np.float32(1.5), KEY)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [
        lambda x: models.Lindley(mvd.Gamma(0.5, x))(KEY, throw=False),
        lambda x: models.Cusum(x)(KEY, throw=False),
        lambda x: models.MachineRepair(x)(KEY, throw=False)["down"],
    ],
    ids=["steady", "until", "jumps"],
)
def test_each_kind_of_model_is_exported(loss):
    assert jax.export.export(jax.jit(jax.grad(loss)))(1.0).serialize()


_CACHED = """
import jax
from jaxmvd._core.compiling import compiled
from tests.engine.test_throw import heads

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
p = jax.numpy.asarray(0.5)
for run in (jax.jit(jax.grad(heads)), compiled(jax.grad(lambda p: heads(p, throw=True)))):
    events.clear()
    assert run(p) == 3
    names = "compile_requests_use_cache", "cache_hits"
    asked, found = (events.count(f"/jax/compilation_cache/{x}") for x in names)
    print(asked == found > 0)
"""


@pytest.mark.slow
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    hits = [
        subprocess.check_output(
            [sys.executable, "-c", _CACHED],
            cwd=pathlib.Path(__file__).parents[2],
            env=os.environ | settings,
            text=True,
        ).split()
        for _ in range(2)
    ]
    assert hits == [["False", "False"], ["True", "True"]]
