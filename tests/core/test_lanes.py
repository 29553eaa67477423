"""`map_lanes` gives what `jax.vmap` gives, and so do its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmvd._core.hints import if_any_lane, share_of_lanes
from jaxmvd._core.lanes import map_lanes

LANES = 16


@jax.custom_jvp
def steeper(x, y):
    return x * y


steeper.defjvp(lambda xs, ts: (steeper(*xs), 3 * ts[0] + 5 * ts[1]))


def halved(x):
    def halve(carry):
        return carry[0] / 2, carry[1] + 1

    return lax.while_loop(lambda carry: abs(carry[0]).sum() > 1, halve, (x, 0))[1]


def keyed(i):
    key = jax.random.fold_in(jax.random.key(3), i)
    keys = jax.random.split(jax.random.fold_in(key, 7), 3)
    return jax.random.key_data(keys[i % 3]) >> 16


# Of a lane's 5 x 3 matrix, its index, which may be out of range, and a shared 3 x 4 matrix.
CASES = {
    "broadcast": lambda x, i, w: jnp.where(x > w[:, 0], x * i, w[0, 0]).T.reshape(-1)[
        ::2
    ],
    "join": lambda x, i, w: jnp.stack([jnp.roll(x[0], 1), w[:, 0]], 1),
    "reduce": lambda x, i, w: x.sum(0) + x.sum() + x.max(1)[:3] + (x > 0).sum(),
    "places": lambda x, i, w: x.argmin(0) + (x > 1).argmax(0) + (x > -1).argmin(0),
    "row": lambda x, i, w: x[i] + x[0, i] + w[i, 0] + x[:, i][:3],
    "fill": lambda x, i, w: x.at[i].get(mode="fill", fill_value=2.0),
    "rows": lambda x, i, w: (
        x.take(i * jnp.arange(3), 0, mode="clip") + x[np.r_[4, 0, 4]]
    ),
    "nested": lambda x, i, w: jax.vmap(lambda r, j: r[j], (1, 0))(x, i + jnp.arange(3)),
    "pairs": lambda x, i, w: x[i, i // 2] + lax.dynamic_slice(x, (i, i), (2, 2)),
    "set": lambda x, i, w: x.at[i].set(w[:, 0]).at[:, i].add(x[:, 0]).at[1].set(7.0),
    "clip": lambda x, i, w: x.at[i].add(x[0], mode="clip"),
    "update": lambda x, i, w: lax.dynamic_update_slice(x, 2 * x[:1], (i, i)),
    "nested set": lambda x, i, w: jax.vmap(lambda r, j: r.at[j].add(r[0]), (1, 0))(
        x, i + jnp.arange(3)
    ),
    "repeats": lambda x, i, w: x[:, 0].at[jnp.stack([i, i])].add(x[0, :2]),
    "dots": lambda x, i, w: x @ w + (w.T @ x.T).T + (x @ x.T)[:, :4] + x[0] @ w[:, 0],
    "batched dot": lambda x, i, w: jnp.einsum("ab,bc->bac", x, w),
    "rule": lambda x, i, w: steeper(x, w[:, 0] + 0 * x) + jax.nn.relu(x),
    "while": lambda x, i, w: halved(lax.stop_gradient(x)),
    "nested while": lambda x, i, w: jax.vmap(halved)(lax.stop_gradient(x[:3])),
    "cond": lambda x, i, w: lax.cond(i > 1, jnp.sin, jnp.cos, x),
    "across": lambda x, i, w: if_any_lane(i > 1, lambda: x * share_of_lanes(i > 2)),
    "keys": lambda x, i, w: keyed(i + 2),
    "others": lambda x, i, w: jnp.sort(jnp.pad(x, 1).cumsum(0), 1),
    "shared": lambda x, i, w: w,
}


@pytest.mark.parametrize("name", CASES)
def test_is_vmap(name):
    random = np.random.default_rng(0)
    x, w = (jnp.asarray(random.normal(size=s), float) for s in ((5, 3, LANES), (3, 4)))
    index, axes = jnp.arange(LANES) % 9 - 2, (-1, -1, None)

    def results(mapped):
        def at(x, w):
            return 1.0 * mapped(x, index, w)

        value, back = jax.vjp(at, x, w)
        return value, jax.jvp(at, (x, w), (x**2, w + 1))[1], back(jnp.cos(value))

    ours, theirs = (
        jax.tree.leaves(jax.jit(results, static_argnums=0)(mapped))
        for mapped in (map_lanes(CASES[name], axes), jax.vmap(CASES[name], axes, -1))
    )
    for one, other in zip(ours, theirs, strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-3)
