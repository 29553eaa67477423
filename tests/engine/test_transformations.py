"""`expect` under JAX's transformations, and inside larger models."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxmvd as mvd
from jaxmvd._engine import chunks, loop, rule

from .. import models
from ..measure import assert_gradient, assert_mean, methods, named, repeat

KEY = jax.random.key(0)
close = functools.partial(np.testing.assert_allclose, rtol=2e-4, atol=1e-4)

CASES = {
    "steps": (
        functools.partial(models.inventory, periods=20, paths=64),
        np.float32([10, 40]),
    ),
    "until": (functools.partial(models.ruin, paths=64), np.float32(0.1)),
    "discrete": (functools.partial(models.queue, steps=20, paths=64), np.float32(0.4)),
}
cases = pytest.mark.parametrize("loss, params", CASES.values(), ids=CASES)


@named("loss, params", CASES, slow=["discrete", "until"])
def test_jit_grad_jvp_jacfwd_jacrev(loss, params):
    value, gradient = jax.value_and_grad(loss)(params, KEY)
    assert np.all(gradient != 0)
    close(loss(params, KEY), value)
    close(jax.grad(jax.jit(loss))(params, KEY), gradient)
    close(jax.jit(jax.grad(loss))(params, KEY), gradient)
    close(jax.jacfwd(loss)(params, KEY), gradient)
    close(jax.jacrev(loss)(params, KEY), gradient)
    close(jax.grad(jax.checkpoint(loss))(params, KEY), gradient)
    tangent = 3 * jnp.ones_like(params)
    close(jax.jvp(lambda p: loss(p, KEY), (params,), (tangent,))[1], 3 * gradient.sum())


@cases
@pytest.mark.slow
def test_vmap_over_parameters_and_keys(loss, params):
    many, keys = jnp.stack([params, 1.2 * params]), jax.random.split(KEY)
    each = [jax.grad(loss)(p, key) for p, key in zip(many, keys, strict=True)]
    close(jax.vmap(jax.grad(loss))(many, keys), each)
    close(jax.grad(lambda many: jax.vmap(loss)(many, keys).sum())(many), each)
    close(jax.vmap(loss, (0, None))(many, KEY), [loss(p, KEY) for p in many])
    close(jax.vmap(loss, (None, 0))(params, keys), [loss(params, key) for key in keys])


@cases
@pytest.mark.slow
def test_inside_scan(loss, params):
    keys = jax.random.split(KEY, 3)

    def total(params):
        return lax.scan(lambda sum_, key: (sum_ + loss(params, key), None), 0.0, keys)[
            0
        ]

    close(jax.grad(total)(params), sum(jax.grad(loss)(params, key) for key in keys))


def test_new_values_do_not_retrace(monkeypatch):
    traces = []
    mean = chunks.mean
    monkeypatch.setattr(chunks, "mean", lambda *args: traces.append(1) or mean(*args))
    loss = functools.partial(models.inventory, periods=7, paths=8)
    for function in (loss, jax.grad(loss), jax.jit(jax.value_and_grad(loss))):
        first = function((10.0, 40.0), KEY)
        count = len(traces)
        second = function((11.0, 42.0), jax.random.key(1))
        assert len(traces) == count > 0
        assert jax.tree.leaves(first) != jax.tree.leaves(second)


def test_old_style_and_other_keys():
    loss, params = CASES["steps"]
    assert loss(params, jax.random.PRNGKey(0)) == loss(params, KEY)
    keys = jax.random.split(jax.random.key(0, impl="rbg"))
    close(jax.vmap(loss, (None, 0))(params, keys), [loss(params, key) for key in keys])


def _weighted(weights, key, horizon):
    def step(x, key):
        first, second = jax.random.split(key)
        push = weights @ jnp.sin(x * jnp.arange(weights.size))
        up = mvd.Bernoulli(logits=push).sample(first)
        x = 0.5 * x + up + mvd.Normal(push).sample(second)
        return x, jnp.where(x > 0, jnp.sqrt(x), 0) + (x > 1)

    return mvd.expect(mvd.Chain(step, 0.1), horizon, key, paths=32)


@pytest.mark.parametrize("horizon", [12, mvd.Until(lambda x: x < 0), "checkpointed"])
@pytest.mark.slow
def test_the_tape_and_the_forward_jacobian_agree(horizon, monkeypatch):
    if horizon == "checkpointed":
        horizon = 13
        monkeypatch.setattr(loop, "_LONGEST_TAPE", 0)
    weights = jnp.linspace(-0.02, 0.03, 20)
    taped = jax.grad(_weighted)(weights, KEY, horizon)
    monkeypatch.setattr(loop.RunPlan, "reverse", False)
    monkeypatch.setattr(rule, "_compiled", rule._compiled.__wrapped__)
    close(jax.grad(_weighted)(weights, KEY, horizon), taped, atol=1e-3)


@methods(mvd.Auto(), slow=[mvd.Score()])
def test_chunks_do_not_change_the_result(method, monkeypatch):
    loss = functools.partial(models.ruin, paths=5003, method=method)
    whole = jax.value_and_grad(loss)(0.1, KEY)
    monkeypatch.setattr(chunks, "lanes", lambda *_: 192)
    monkeypatch.setattr(rule, "_compiled", rule._compiled.__wrapped__)
    close(jax.value_and_grad(loss)(0.1, KEY), whole)


def test_refills_take_each_path_once(monkeypatch):
    loss = functools.partial(models.ruin, paths=333, method=mvd.Phantom(2))
    whole = jax.value_and_grad(loss)(0.1, KEY)
    monkeypatch.setattr(chunks, "all_lanes", lambda *_: 100)
    monkeypatch.setattr(chunks, "lanes", lambda *_: 64)
    monkeypatch.setattr(rule, "_compiled", rule._compiled.__wrapped__)
    close(jax.value_and_grad(loss)(0.1, KEY), whole)


def test_pytree_state_and_vector_costs():
    def loss(p, key):
        def step(state, key):
            coins = mvd.Bernoulli(p * jnp.array([1, 0.5])).sample(key)
            state = {
                "heads": state["heads"] + coins,
                "ever": state["ever"] | coins.all(),
            }
            return state, {"heads": state["heads"], "ever": state["ever"]}

        chain = mvd.Chain(step, {"heads": np.zeros(2), "ever": False})
        return mvd.expect(chain, 3, key, paths=4096)

    p, n = 0.6, np.arange(1, 4)
    exact = {"ever": (n * p * (1 - p**2 / 2) ** (n - 1)).sum(), "heads": [6.0, 3.0]}
    assert loss(p, KEY)["heads"].shape == (2,)
    assert_mean(repeat(lambda key: jax.jacrev(loss)(p, key)), exact, 0.005)


def test_a_long_horizon_keeps_its_precision():
    chain = lambda c: mvd.Chain(lambda x, key: (x, c), 0)  # noqa: E731
    total = lambda c: mvd.expect(chain(c), 1_000_000, KEY, paths=1)  # noqa: E731
    np.testing.assert_allclose(jax.value_and_grad(total)(0.1), [1e5, 1e6], rtol=1e-6)


def _assert_matches_differences(loss, module, step, cap):
    """Along the gradient's own direction, and along an unrelated one."""
    arrays, static = eqx.partition(module, eqx.is_array)
    flat, unravel = ravel_pytree(arrays)
    at = lambda flat, key, paths: loss(eqx.combine(unravel(flat), static), key, paths)  # noqa: E731
    steepest = jax.grad(at)(flat, jax.random.key(1), 1024)
    directions = jnp.stack([steepest, jax.random.normal(jax.random.key(2), flat.shape)])
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)

    def difference(key):
        ends = [
            jax.vmap(lambda h: at(flat + h, key, 8192))(s * directions)
            for s in (step, -step)
        ]
        return (ends[0] - ends[1]) / (2 * step)

    ours = repeat(lambda key: directions @ jax.grad(at)(flat, key, 1024))
    theirs = repeat(difference)
    assert_mean(ours - theirs + theirs.mean(0), theirs.mean(0), cap)


@pytest.mark.slow
def test_an_mlp_that_produces_the_parameters():
    def loss(mlp, key, paths):
        policy = jnp.array([10, 40]) + 10 * mlp(jnp.array([0.5, -1.0]))
        return models.inventory(policy, key, periods=20, paths=paths)

    mlp = eqx.nn.MLP(2, 2, 8, 1, jnp.tanh, key=KEY)
    _assert_matches_differences(loss, mlp, step=0.03, cap=0.01)


class _Step(eqx.Module):
    policy: eqx.nn.MLP

    def __call__(self, stock, key):
        demand, coin = jax.random.split(key)
        s, logit = self.policy(stock[None] / 20)
        left = stock - mvd.Exponential(0.1).sample(demand)
        order = (left < 10 + 10 * s) & (mvd.Bernoulli(logits=logit).sample(coin) == 1)
        cost = jnp.maximum(left, 0) + 5 * jnp.maximum(-left, 0) + 30 * order
        return jnp.where(order, 40.0, left), cost


@pytest.mark.slow
def test_an_mlp_that_is_the_policy():
    def loss(step, key, paths):
        return mvd.expect(mvd.Chain(step, 40.0), 8, key, paths=paths)

    step = _Step(eqx.nn.MLP(1, 2, 8, 1, key=KEY))
    _assert_matches_differences(loss, step, step=0.02, cap=0.025)


@pytest.mark.slow
def test_an_mlp_policy_that_reads_the_stock_after_demand():
    def loss(mlp, key, paths):
        def step(stock, key):
            left = stock - mvd.Exponential(0.1).sample(key)
            order = mlp(left[None] / 20)[0] > left / 20
            return jnp.where(order, 40.0, left), abs(left) + 30 * order

        return mvd.expect(mvd.Chain(step, 40.0), 8, key, paths=paths)

    mlp = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=KEY)
    _assert_matches_differences(loss, mlp, step=0.05, cap=0.02)


def test_a_gradient_reaches_the_parameters_of_a_distribution():
    loss = models.once(lambda law, key: law.sample(key) > 1)
    density = np.exp(-(0.5**2) / 2) / np.sqrt(2 * np.pi) / 2
    assert_gradient(loss, mvd.Normal(0.0, 2.0), [density, density / 2])


@pytest.mark.parametrize("entries", [pytest.param(12, marks=pytest.mark.slow), 13])
def test_a_table_that_is_read_past_its_end(entries):
    """JAX reads the last entry there, and its own reverse mode drops that slope."""

    def loss(table, key):
        def step(state, key):
            return state, table[mvd.Poisson(12.0).sample(key, (2,))].sum()

        return mvd.expect(mvd.Chain(step, 0), 1, key, paths=1024)

    chances = stats.poisson.pmf(range(entries - 1), 12)
    assert_gradient(loss, jnp.ones(entries), 2 * np.append(chances, 1 - chances.sum()))
