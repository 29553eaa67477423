"""`differences`: central differences under one key, for any loss."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxmvd as mvd

from ..measure import assert_gradient

KEY = jax.random.key(0)


@jax.custom_jvp
def opaque(x):
    return x


@opaque.defjvp
def refuse(*_):
    raise AssertionError("The loss was differentiated.")


def cubes(params, key):
    """Central differences give 3 x² + step² for each number."""
    return sum(jnp.sum(opaque(x) ** 3) for x in jax.tree.leaves(params))


def test_a_step_for_each_leaf_and_each_element():
    params = {"a": (1.0, 2.0), "b": jnp.array([1.0, 2.0])}
    loss = mvd.differences(cubes, {"a": 0.5, "b": np.array([1, 2])})
    value, slopes = jax.value_and_grad(loss)(params, KEY)
    assert value == loss(params, KEY) == 18
    assert slopes["a"] == (3.25, 12.25) and slopes["b"].tolist() == [4, 16]


def test_both_modes_any_results_and_further_arguments():
    def loss(x, key, factor, *, label):
        noise = jax.random.normal(key)
        return {"y": factor * x[::-1] ** 2 + noise, "n": (x > 0).sum(), "label": label}

    def result(x):
        found = mvd.differences(loss, 0.25)(x, KEY, 2, label="text")
        assert found["label"] == "text"
        return found["y"], found["n"]

    for mode in (jax.jacfwd, jax.jacrev):
        jacobian, count = jax.jit(mode(result, has_aux=True))(jnp.array([1.0, 2.0]))
        np.testing.assert_allclose(jacobian, [[0, 8], [4, 0]], atol=1e-5)
        assert count == 2


def test_jit_vmap_and_scan():
    def loss(x, key, step):
        return mvd.differences(lambda x, key: step * cubes(x, key), step)(x, key)

    points, keys = jnp.array([1.0, 2.0]), jax.random.split(KEY)
    arguments = keys, points / 2
    for gradient in (
        jax.jit(jax.vmap(jax.grad(loss))),
        jax.grad(lambda *x: jax.vmap(jax.jit(loss))(*x).sum()),
        jax.grad(lambda *x: lax.map(lambda row: loss(*row), x).sum()),
    ):
        assert gradient(points, *arguments).tolist() == [1.625, 13]


def test_a_second_derivative_takes_differences_too():
    assert jax.jit(jax.hessian(mvd.differences(cubes, 0.5)))(2.0, KEY) == 12


def test_a_module_with_other_leaves():
    class Policy(eqx.Module):
        weight: jax.Array
        count: jax.Array
        size: int
        limit: float
        activation: object

    def loss(policy, key):
        scaled = policy.activation(policy.weight) * policy.count * policy.limit
        return (scaled * jnp.ones(policy.size)).sum()

    policy = Policy(jnp.array(2.0), jnp.array(3), 4, 0.5, jnp.square)
    steps = jax.tree.map(lambda _: 0.5, eqx.filter(policy, eqx.is_inexact_array))
    for step in (0.5, steps):
        slopes = eqx.filter_grad(mvd.differences(loss, step))(policy, KEY)
        assert slopes.weight == 24 and slopes.count is None


def test_it_traces_once_and_shifts_only_what_is_differentiated():
    traces, runs = [], []

    def loss(params, key):
        traces.append(None)
        jax.debug.callback(runs.append, params[0])
        return cubes(params, key)

    differenced = jax.jit(mvd.differences(loss, 0.5))
    jax.grad(lambda x, y: differenced((x, y), KEY))(jnp.ones(3), jnp.ones(50))
    jax.effects_barrier()
    assert (len(traces), len(runs)) == (1, 7)


@pytest.mark.parametrize("x, step", [(np.float32(1e6), 0.1), (jnp.bfloat16(100), 0.7)])
def test_it_divides_by_the_step_as_rounded(x, step):
    assert jax.jit(jax.grad(mvd.differences(lambda x, key: x, step)))(x, KEY) == 1


def test_an_infinite_parameter_has_the_slope_zero():
    loss = mvd.differences(lambda x, key: x.min(), 0.5)
    assert jax.grad(loss)(jnp.array([1, jnp.inf]), KEY).tolist() == [1, 0]


@pytest.mark.parametrize(
    "step, error, message",
    [
        (0, ValueError, "`step` must be positive"),
        (np.nan, ValueError, "`step` must be positive"),
        ("small", TypeError, "`step` must be a positive number"),
        ({"a": 1, "b": -1}, ValueError, r"`params\['b'\]` must be positive"),
        ({"a": 1, "b": None}, ValueError, r"`params\['b'\]` is differentiated"),
        ({"a": 1}, ValueError, "a pytree like `params`"),
        ({"a": 1, "b": [1, 1]}, ValueError, "a pytree like `params`"),
        (np.ones(2), ValueError, r"`params\['a'\]` must broadcast"),
        (1e-3, ValueError, r"`params\['a'\]` is lost in rounding"),
    ],
)
def test_a_bad_step(step, error, message):
    with pytest.raises(error, match=message):
        jax.grad(mvd.differences(cubes, step))({"a": 1e6, "b": jnp.ones(2)}, KEY)


def test_a_step_that_is_lost_under_jit():
    with pytest.raises(RuntimeError, match="lost in rounding"):
        jax.jit(jax.grad(mvd.differences(cubes, 1e-3)))(1e6, KEY).block_until_ready()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize(
    "outer",
    [
        lambda y: mvd.differences(lambda x, key: x * y, 0.1)(1.0, KEY),
        lambda y: mvd.differences(lambda x, key: x * y, 0.1)(y, KEY),
        lambda y: mvd.differences(lambda x, key, z: x * z, 0.1)(1.0, KEY, y),
    ],
    ids=["closed over", "in params too", "a further argument"],
)
def test_a_differentiated_value_outside_params(outer, wrap):
    with pytest.raises(ValueError, match=r"(?s)test_differences.py.*into `params`"):
        jax.grad(wrap(outer))(2.0)


def decay(threshold, key):
    """All its noise is in `init`. The mean is linear in a threshold below 0.81."""

    def step(x, key):
        return 0.9 * x, 0.9 * x > threshold

    return mvd.expect(mvd.Chain(step, jax.random.uniform), 2, key)


@pytest.mark.slow
def test_a_model_with_a_threshold_on_old_noise():
    slope = -1 / 0.9 - 1 / 0.81
    loss = mvd.differences(decay, 0.1)
    assert_gradient(loss, 0.5, slope, value=2 + 0.5 * slope)

    found = mvd.estimate(loss, 0.5, KEY)
    assert abs(found.grad - slope) < 5 * found.grad_stderr < 0.15
    assert mvd.check(loss, 0.5, KEY, repeats=16).verdict == "agree"

    total = mvd.differences(lambda x, key: decay(x, key) + 3 * x**2, 0.1)
    best = mvd.minimize(total, 0.6, optax.sgd(0.05), KEY, steps=100, average_from=30)
    assert abs(best.params + slope / 6) < 0.02
