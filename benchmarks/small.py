"""The benchmarks' models that are not ready-made."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import jaxmvd as mvd
from jaxmvd import models

WEIGHTS, as_network = ravel_pytree(
    eqx.filter(
        NETWORK := eqx.nn.MLP(1, 1, 30, 2, jnp.tanh, key=jax.random.key(0)),
        eqx.is_array,
    )
)


def policy_step(weights: jax.Array, stock: jax.Array, key: jax.Array) -> tuple:
    """The inventory, whose reorder level is a network of the stock with 1,021 weights."""
    network = eqx.combine(as_network(weights), NETWORK)
    model = models.Inventory(s=10 + 10 * network(stock[None] / 40)[0])
    state, cost, _ = model.period({"position": stock, "orders": []}, key)
    return state["position"], cost


def policy(
    weights: jax.Array, key: jax.Array, paths: int, steps: int = 100
) -> jax.Array:
    chain = mvd.Chain(lambda stock, key: policy_step(weights, stock, key), 40.0)
    return mvd.expect(chain, steps, key, paths=paths)


def random_walk(p: jax.Array, key: jax.Array, paths: int) -> jax.Array:
    """That of StochasticAD.jl's tutorial."""

    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, int]:
        return x + 2 * mvd.Bernoulli(jnp.exp(-x / p)).sample(key) - 1, 0

    return mvd.expect(mvd.Chain(step, 0, jnp.square), 100, key, paths=paths)


def lattice(p: jax.Array, key: jax.Array, side: int, paths: int = 64) -> jax.Array:
    """A contact process: each cell is drawn given its four neighbours, for 20 steps."""

    def step(cells: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        near = sum(jnp.roll(cells, by, axis) for by in (1, -1) for axis in (0, 1))
        cells = mvd.Bernoulli(0.05 + p * near / 4).sample(key)
        return cells, cells.mean()

    chain = mvd.Chain(step, jnp.zeros((side, side), int))
    return mvd.expect(chain, 20, key, paths=paths)


def plain_inventory(
    s: jax.Array, key: jax.Array, paths: int, steps: int = 200
) -> jax.Array:
    """`vmap` of `lax.scan`, with a default key for each path."""

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        stock, total, key = carry
        key, draw = jax.random.split(key)
        left = stock - 10 * jax.random.exponential(draw)
        order = left < s[0]
        cost = jnp.maximum(left, 0) + 5 * jnp.maximum(-left, 0) + 30 * order
        return (jnp.where(order, s[1], left), total + cost, key), None

    def path(key: jax.Array) -> jax.Array:
        return jax.lax.scan(step, (s[1], 0.0, key), length=steps)[0][1]

    return jax.vmap(path)(jax.random.split(key, paths)).mean()
