"""A step that is laid out along its lanes computes what plain JAX does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmvd._core.lanes import LANES
from jaxmvd._tracing.laid_out import laid_out

WORK = {
    "entry": lambda x, i: x[i],
    "entries": lambda x, i: x[i + jnp.arange(3)],
    "filled": lambda x, i: x.at[i + jnp.arange(3)].get(mode="fill", fill_value=7),
    "flag": lambda x, i: (x > 0)[i],
    "set": lambda x, i: x.at[i].set(2 * x[0]),
    "add": lambda x, i: x.at[i].add(x[1]),
    "clipped": lambda x, i: x.at[i].set(3.0, mode="clip"),
    "argmin": lambda x, i: (jnp.argmin(x), jnp.argmax(x), jnp.argmax(x > 0)),
    "rows": lambda x, i: jnp.argmin(x.reshape(2, 3), 0) + x.reshape(2, 3).max(0),
    "extremes": lambda x, i: (x.min(), x.max(), (x > 0).any(), (x > -1).all()),
    "long": lambda x, i: jnp.outer(x, jnp.arange(67.0)).sum(1),
    "board": lambda x, i: (x[:, None] * x * i).sum(),
    "joined": lambda x, i: jnp.where(i > 0, jnp.append(x, i), 1.0),
    "sorted": lambda x, i: jnp.sort(x),
}


def given(odd):
    """With ties, and with indices out of range."""
    random = np.random.default_rng(0)
    values = random.choice([-2.0, -0.0, 0.0, 0.5, 1.0, *odd], (3, 6, 40))
    return jnp.asarray(values), jnp.asarray(random.integers(-8, 9, 40))


def ours(work):
    each = jax.vmap(lambda *x: laid_out(work, *x), -1, -1, axis_name=LANES)
    return jax.vmap(each, (0, None))


def theirs(work):
    return jax.vmap(jax.vmap(work, -1, -1), (0, None))


def assert_alike(first, second):
    for one, other in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        assert one.dtype == other.dtype
        np.testing.assert_allclose(one, other, rtol=1e-6)


@pytest.mark.parametrize("name", WORK)
def test_values(name):
    arrays, work = given([np.nan, np.inf, -np.inf]), WORK[name]
    assert_alike(jax.jit(ours(work))(*arrays), theirs(work)(*arrays))


def test_the_extreme_of_a_long_array_keeps_nan():
    x, i = given([np.nan])
    found = jax.jit(ours(lambda x, i: jnp.tile(x, 181).max()))(x, i)
    np.testing.assert_array_equal(found, np.max(np.asarray(x), 1))


@pytest.mark.parametrize("inside", [False, True])
def test_derivatives(inside):
    def total(x, i):
        parts = jax.tree.leaves([work(x, i) for work in WORK.values()])
        return sum((part * (n + 1.0)).sum() for n, part in enumerate(parts))

    # JAX drops the derivative of a lookup that it has moved into range.
    x, i = given([])
    i = i % 8 - 4
    slopes = theirs(jax.grad(total))(x, i)
    if inside:
        each = jax.grad(lambda *x: laid_out(total, *x))
        found = jax.jit(jax.vmap(each, -1, -1, axis_name=LANES))(x[0], i)
        assert_alike(found, slopes[0])
    else:
        assert_alike(jax.jit(jax.grad(lambda x: ours(total)(x, i).sum()))(x), slopes)
