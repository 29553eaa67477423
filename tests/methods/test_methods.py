"""Every method on every model: the exact gradient, or a refusal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import jaxmvd as mvd

from .. import models, oracles
from ..measure import assert_matches, repeat

KEY = jax.random.key(0)
METHODS = {
    "Auto": mvd.Auto(),
    "Phantom": mvd.Phantom(),
    "continuous": mvd.Phantom(continuous=True),
    "GLR": mvd.GLR(),
    "Score": mvd.Score(),
    "SingleRun": mvd.SingleRun(),
    "Pathwise": mvd.Pathwise(),
}


class Signs(mvd.Distribution):
    """A user's own: 1 with probability `p` and else -1, by a sampler that is opaque."""

    p: float

    def sample(self, key, shape=()):
        level = jax.random.randint(key, shape, 0, 2**20) / 2**20
        return jnp.sign(jnp.ceil(self.p - level) - 0.5).astype(int)

    def log_prob(self, value):
        return jnp.log(jnp.where(value > 0, self.p, 1 - self.p))

    def weak_derivative(self, name):
        return 1.0, Signs(1.0), Signs(0.0)


def once(cost):
    return lambda t, key, method: models.once(cost, 8192, method=method)(t, key)


def smooth(t, key, method):
    def step(x, key):
        x = x / 2 + mvd.Normal(t, 1).sample(key)
        return x, x

    return mvd.expect(mvd.Chain(step, 0.0), 3, key, paths=4096, method=method)


def signs(p, key, method):
    chain = mvd.Chain(lambda x, key: (x + Signs(p).sample(key), 0), 0, jnp.square)
    return mvd.expect(chain, 3, key, paths=4096, method=method)


def coin_on_the_pivot(t, key):
    first, second = jax.random.split(key)
    z = mvd.Normal().sample(first)
    return (z > t) * (1 + mvd.Bernoulli(logits=2 * z).sample(second))


def outside(x):
    """A black box that JAX cannot differentiate."""
    result = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.ceil, result, x, vmap_method="broadcast_all")


# Name: the loss, a point, the exact function, and the methods that must refuse.
TABLE = {
    "smooth": (smooth, 0.5, lambda t: 4.25 * t, {}),
    "queue": (
        functools.partial(models.queue, steps=10, paths=4096),
        0.4,
        lambda p: oracles.queue(p, 10),
        {"Pathwise"},
    ),
    "ruin": (
        functools.partial(models.ruin, paths=8192),
        0.0,
        lambda t: oracles.ruin(t, 0.3, lambda x: 0.3 * x),
        {"Pathwise"},
    ),
    "inventory": (
        functools.partial(models.inventory, periods=6, paths=16384),
        [10, 40],
        functools.partial(oracles.inventory, periods=6),
        {"Pathwise"},
    ),
    "a moving support": (
        once(lambda t, key: mvd.Uniform(0, t).sample(key) > 1),
        2.0,
        lambda t: 1 - 1 / t,
        {"Score", "Pathwise"},
    ),
    "the edge of a range": (
        once(lambda t, key: mvd.Poisson(t).sample(key) ** 2),
        0.0,
        lambda t: t + t**2,
        {"GLR", "Score", "Pathwise"},
    ),
    "a black box": (
        once(lambda t, key: outside(mvd.Exponential(t).sample(key))),
        1.5,
        lambda t: 1 / (1 - np.exp(-t)),
        {"Phantom", "GLR", "Pathwise"},
    ),
    "a parameter with no triple": (
        once(lambda t, key: jnp.floor(mvd.Gamma(t).sample(key))),
        1.5,
        lambda t: stats.gamma.sf(np.arange(1, 60), t).sum(),
        {"Pathwise"},
    ),
    "a user's distribution": (
        signs,
        0.8,
        lambda p: 3 + 6 * (2 * p - 1) ** 2,
        {"Pathwise"},
    ),
    "a coin on the pivot": (
        once(coin_on_the_pivot),
        0.2,
        lambda t: oracles.normal_mean(
            lambda z: (z > t) * (1 + special.expit(2 * z)), t
        ),
        {"Pathwise"},
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", TABLE)
@pytest.mark.slow
def test_the_table(model, method):
    loss, point, oracle, refusing = TABLE[model]
    loss = functools.partial(loss, method=METHODS[method])
    if method in refusing:
        with pytest.raises(mvd.BiasError, match=r"\.py:\d+"):
            jax.grad(loss)(jnp.asarray(point, float), KEY)
    else:
        assert_matches(loss, point, oracle, cap=0.04)


def variance_a_path(loss, point, paths=4096):
    slopes = repeat(lambda key: jax.grad(loss)(point, key, paths=paths), repeats=256)
    return slopes.var(ddof=1) * paths


@pytest.mark.parametrize("method, most", [(mvd.GLR(), 30), (mvd.Phantom(), 12)])
@pytest.mark.slow
def test_the_variance_on_ruin(method, most):
    assert (
        variance_a_path(functools.partial(models.ruin, method=method), 0.0, 1024) < most
    )


def test_an_offset_adds_no_variance_to_the_score():
    def loss(p, key, paths, offset):
        cost = lambda p, key: offset + mvd.Bernoulli(p).sample(key)  # noqa: E731
        return models.once(cost, paths, method=mvd.Score())(p, key)

    plain, offset = (
        variance_a_path(functools.partial(loss, offset=x), 0.3) for x in (0, 1000)
    )
    assert offset < 1.05 * plain
    assert_matches(
        functools.partial(loss, paths=64, offset=1000), 0.3, lambda p: 1000 + p, 0.02
    )


@pytest.mark.parametrize("paths", [1, 3])
def test_the_baseline_adds_no_bias_with_few_paths(paths):
    def loss(p, key):
        one = functools.partial(
            models.queue, p, steps=2, paths=paths, method=mvd.Score()
        )
        return jax.vmap(one)(jax.random.split(key, 1024)).mean()

    assert_matches(loss, 0.4, lambda p: oracles.queue(p, 2), cap=0.01)


def test_the_variance_of_a_single_run_grows_as_a_power_of_the_horizon():
    def variance(steps):
        loss = functools.partial(models.queue, steps=steps, method=mvd.SingleRun())
        return variance_a_path(loss, 0.4, 128)

    assert variance(400) < 4**4 * variance(100)


def test_auto_holds_only_the_draw_that_needs_it():
    def cost(t, key):
        first, second = jax.random.split(key)
        rounded = lax.reduce_precision(mvd.Normal(t, 2).sample(first), 8, 5)
        return rounded + mvd.Exponential(t).sample(second)

    rows = mvd.explain(models.once(cost), 0.5, KEY).rows
    assert "weak derivative" in rows[0].treatment and rows[1].treatment == "pathwise"
    assert_matches(models.once(cost), 0.5, lambda t: t + 1 / t)


@pytest.mark.parametrize("method", ["continuous", "Score"])
@pytest.mark.slow
def test_held_draws_under_vmap_and_in_a_mixture(method):
    def cost(t, key):
        def one(key, scale):
            parts = [mvd.Normal(t * scale, 1), mvd.Exponential(t)]
            return mvd.Mixture([t, 1 - t], parts).sample(key) > 1

        return jax.vmap(one)(jax.random.split(key), jnp.array([1.0, 3.0])).sum()

    def oracle(t):
        return t * stats.norm.sf(1, [t, 3 * t]).sum() + 2 * (1 - t) * np.exp(-t)

    assert_matches(models.once(cost, 16384, method=METHODS[method]), 0.5, oracle, 0.03)


def test_the_score_allows_a_parameter_that_rests_on_its_edge():
    def loss(beta, key):
        def step(n, key):
            return n + mvd.Poisson(beta * n).sample(key), n

        start = lambda key: mvd.Bernoulli(0.5).sample(key)  # noqa: E731
        return mvd.expect(
            mvd.Chain(step, start), 2, key, paths=4096, method=mvd.Score()
        )

    assert_matches(loss, 0.7, lambda beta: 1 + beta / 2, cap=0.02)


def test_glr_refuses_comparisons_that_flip_together():
    def cost(t, key):
        z = mvd.Normal().sample(key)
        return 1 * (z < t) + (z < 0.5)

    with pytest.raises(mvd.BiasError, match="same point"):
        jax.grad(models.once(cost, method=mvd.GLR()))(0.5, KEY)


def test_held_draws_may_not_share_their_noise():
    cost = lambda t, key: mvd.Normal(t).sample(key) * mvd.Normal().sample(key)  # noqa: E731
    with pytest.raises(mvd.BiasError, match="share one key"):
        jax.grad(models.once(cost, method=mvd.Score()))(0.5, KEY)


@pytest.mark.parametrize("method", ["GLR", "Score", "SingleRun", "continuous"])
def test_the_tape_agrees_with_the_forward_jacobian(method):
    def loss(weights, key):
        return models.ruin(
            weights.sum(), key, r=0.3 + weights[0], method=METHODS[method]
        )

    taped, forward = (jax.grad(loss)(jnp.zeros(size), KEY) for size in (20, 2))
    np.testing.assert_allclose(taped[:2], forward, rtol=1e-3)
