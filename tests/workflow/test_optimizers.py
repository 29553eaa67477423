"""Optax's optimisers that ask more of a loop, each beside the loop of its own manual."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import jaxmvd as mvd

from .. import models

KEY, START, STEPS = jax.random.key(0), jnp.array([0.0, 5.0]), 7
SGD = optax.sgd(0.1)


def bowl(x, key=None):
    return ((x - 2) ** 2).sum()


def by_hand(optimizer, params=START, at=lambda x: x, steps=STEPS, **extras):
    @jax.jit
    def step(params, state):
        change, state = optimizer.update(
            jax.grad(bowl)(at(params)), state, params, **extras
        )
        return optax.apply_updates(params, change), state

    state = optimizer.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def assert_ends(optimizer, params):
    part = mvd.minimize(bowl, START, optimizer, KEY, steps=3)
    result = mvd.minimize(bowl, part, optimizer, KEY, steps=STEPS - 3)
    np.testing.assert_allclose(result.params, params, rtol=1e-5)
    return result


def test_lookahead():
    optimizer = optax.lookahead(SGD, 3, 0.5)
    both = optax.LookaheadParams.init_synced(START)
    result = assert_ends(optimizer, by_hand(optimizer, both, lambda x: x.fast)[0].slow)
    assert result.optimizer_state.steps_since_sync == 1
    with pytest.raises(TypeError, match="`optimizer`.*outermost"):
        mvd.minimize(bowl, START, optax.chain(optax.clip(1), optimizer), KEY, steps=1)


def test_schedule_free():
    optimizer = contrib.schedule_free_sgd(0.1)
    params, state = by_hand(optimizer)
    used = contrib.schedule_free_eval_params(state, params)
    np.testing.assert_allclose(assert_ends(optimizer, used).last, params, rtol=1e-5)
    assert_ends(optax.chain(optax.clip(99), optimizer), used)


def test_sam():
    uphill = optax.chain(contrib.normalize(), SGD)
    optimizer = contrib.sam(SGD, uphill)
    # The last step is one uphill, and does not count.
    assert_ends(optimizer, by_hand(optimizer, steps=STEPS - 1)[0])
    optimizer = contrib.sam(SGD, uphill, opaque_mode=True)
    assert_ends(
        optimizer, by_hand(optimizer, grad_fn=lambda x, _: jax.grad(bowl)(x))[0]
    )


def test_sophia():
    optimizer = contrib.sophia(0.1)
    assert_ends(optimizer, by_hand(optimizer, obj_fn=bowl)[0])
    loss = models.once(lambda p, key: mvd.Bernoulli(p).sample(key), paths=4)
    with pytest.raises(mvd.BiasError, match="no second derivative"):
        mvd.minimize(loss, 0.5, optimizer, KEY, steps=1)


@pytest.mark.parametrize(
    "optimizer", [optax.apply_if_finite(SGD, 20), optax.chain(optax.zero_nans(), SGD)]
)
def test_an_optimiser_that_skips_nans(optimizer):
    def loss(x, key):
        return bowl(x) * jnp.where(jax.random.bernoulli(key, 0.3), jnp.nan, 1)

    result = mvd.minimize(loss, START, optimizer, KEY, steps=100)
    np.testing.assert_allclose(result.params, 2, rtol=1e-4)
    assert np.isnan(result.history).any() and "nan" not in repr(result)
