"""Under JAX's strict flags the library works, and the user's functions are checked."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmvd as mvd
from jaxmvd import finite, models


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_key_reuse(True),
        jax.transfer_guard("disallow"),
    ):
        yield


def inputs():
    return jnp.asarray(0.5), jax.random.key(0)


def loss(p, key, **options):
    def step(x, key):
        first, second = jax.random.split(key)
        count = mvd.Binomial(3, p).sample(first).astype(float)
        x = x + mvd.Exponential(p).sample(second) - count
        return x, jnp.where(x > 4.0, 1.0, 0.0)

    return mvd.expect(mvd.Chain(step, 0.0), 2, key, paths=64, **options)


@pytest.mark.slow
def test_a_gradient_is_the_same():
    given = inputs()
    with strict():
        found = jax.jit(jax.grad(loss))(*given)
    np.testing.assert_allclose(found, jax.jit(jax.grad(loss))(*inputs()), 1e-6)


def normal(p):
    return mvd.Chain(lambda x, key: (x, mvd.Normal(p).sample(key)), 0)


def paths_total(p, key):
    return mvd.simulate(normal(p), 2, key).total.sum()


def matrix(p):
    return jnp.array([[p, 1 - p], [0.25, 0.75]])


USES = {
    "GLR": lambda p, key: models.Ruin(p)(key, method=mvd.GLR())["time"],
    "triples": lambda p, key: loss(p, key, method=mvd.Phantom(continuous=True)),
    "Inventory": lambda p, key: models.Inventory(p)(key),
    "Lindley": lambda p, key: models.Lindley(mvd.Weibull(p, 2.0))(key),
    "Cusum": lambda p, key: models.Cusum(p)(key),
    "MachineRepair": lambda p, key: models.MachineRepair(p)(key)["down"],
    "Network": lambda p, key: models.ClosedNetwork([mvd.Exponential(p)] * 2, (3, 0))(
        key
    )[0],
    "simulate": paths_total,
    "quantile": lambda p, key: mvd.quantile(normal(p), 2, key, level=0.9),
    "cvar": lambda p, key: mvd.cvar(normal(p), 2, key, level=0.9),
    "stationary": lambda p, key: finite.stationary(matrix(p))[0],
    "gap": lambda p, key: finite.spectral_gap(matrix(p)),
}


@pytest.mark.slow
@pytest.mark.parametrize("function", USES.values(), ids=USES)
def test_a_gradient_lowers(function):
    given = inputs()
    with strict():
        jax.jit(jax.grad(function)).lower(*given)


def test_differences_which_must_reuse_a_key():
    given = inputs()
    with strict(), jax.debug_key_reuse(False):
        jax.jit(jax.grad(mvd.differences(loss, 0.1))).trace(*given)


@pytest.mark.slow
def test_the_workflow_outside_jit():
    p, key = inputs()
    keys = list(jax.random.split(key, 7))

    def heads(p, key):
        chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        return mvd.expect(chain, 1, key, paths=16)

    with strict():
        heads(p, keys[0])
        mvd.Poisson(p).sample(keys[1])
        assert float(mvd.estimate(heads, p, keys[2]).grad) == pytest.approx(1)
        assert "verdict" in repr(mvd.check(heads, p, keys[3]))
        assert "Bernoulli" in repr(mvd.explain(heads, p, keys[4]))
        repr(mvd.minimize(heads, p, optax.sgd(0.01), keys[5], steps=2))
        repr(mvd.tune(heads, p, keys[6], calls=10, bounds=(0.1, 0.9)))


def twice(key):
    return mvd.Normal().sample(key) + mvd.Normal().sample(key)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda key: jnp.ones(2) + jnp.ones((2, 2)), "rank_promotion"),
        (lambda key: jnp.ones(2, int) + jnp.ones(2), "dtype_promotion"),
        (jax.jit(twice), "already.consumed"),
    ],
    ids=["rank", "dtype", "key"],
)
def test_a_step_keeps_the_flags(cost, message):
    chain, key = mvd.Chain(lambda x, key: (x, cost(key)), 0), jax.random.key(0)
    with strict(), pytest.raises(Exception, match=message):
        mvd.expect(chain, 1, key)


def test_a_loss_keeps_the_flags():
    given = inputs()
    with strict(), pytest.raises(Exception, match="dtype_promotion"):
        mvd.estimate(lambda p, key: p * jnp.ones((), int), *given)
