"""A neural policy for lost sales in whole units, beside the optimum by value iteration.

Demand is Poisson(5), orders take 4 periods, holding costs 1 and a lost sale 9. The state
is the stock, and the three orders that are on their way.
"""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import jaxmvd as mvd
from benchmarks.measure import table

DEMAND, PENALTY = 5.0, 9.0
UPDATES, PATHS, PERIODS = 1500, 64, 120
# The exact values cut the stock and an order off below these.
STOCKS, ORDERS = 45, 13


def order(network: eqx.nn.MLP, state: jax.Array) -> jax.Array:
    return (ORDERS - 1) * jax.nn.sigmoid(network((state - DEMAND) / DEMAND)[0])


def loss(network: eqx.nn.MLP, key: jax.Array) -> jax.Array:
    def step(state: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = jax.random.split(key)
        placed = mvd.Rounded(order(network, state)).sample(first)
        left = state[0] - mvd.Poisson(DEMAND).sample(second)
        following = jnp.append(state[1:], placed).at[0].add(jnp.maximum(left, 0))
        return following, jnp.maximum(left, -PENALTY * left)

    chain = mvd.Chain(step, jnp.array([9, 5, 5, 5]))
    return mvd.expect(chain, PERIODS, key, paths=PATHS) / PERIODS


def exact(orders: np.ndarray | None = None) -> float:
    """The long-run cost of a table of orders, or the least, by value iteration."""
    stock, demand = np.arange(STOCKS), np.arange(80)
    chances, left = stats.poisson.pmf(demand, DEMAND), stock[:, None] - demand
    cost = np.maximum(left, -PENALTY * left) @ chances
    following = np.maximum(left, 0)[:, None] + np.arange(ORDERS)[:, None]
    moves = chances @ np.eye(STOCKS)[np.minimum(following, STOCKS - 1)]
    value = np.zeros((STOCKS, ORDERS, ORDERS, ORDERS))
    while True:
        each = np.tensordot(moves, value, 1)
        if orders is None:
            chosen = each.min(-1)
        else:
            chosen = np.take_along_axis(each, orders[..., None], -1)[..., 0]
        change = cost[:, None, None, None] + chosen - value
        if np.ptp(change) < 1e-4:
            return change.mean()
        value += 0.9 * (change - change.flat[0])


def report() -> str:
    first, second = jax.random.split(jax.random.key(0))
    network = eqx.nn.MLP(4, 1, 32, 2, jnp.tanh, key=first)
    adam = optax.adam(optax.cosine_decay_schedule(0.01, UPDATES))
    began = time.process_time()
    network = mvd.minimize(loss, network, adam, second, steps=UPDATES).params
    seconds = time.process_time() - began
    states = np.indices((STOCKS, ORDERS, ORDERS, ORDERS))
    orders = jax.vmap(order, (None, 1))(network, states.reshape(4, -1))
    found, least = exact(np.rint(orders).astype(int).reshape(states.shape[1:])), exact()
    header = ["Network", "Optimum", "Gap", "Periods simulated", "CPU seconds"]
    row = [f"{found:.4f}", f"{least:.4f}", f"{found / least - 1:.2%}"]
    return table(header, [[*row, UPDATES * PATHS * PERIODS, seconds]])


if __name__ == "__main__":
    print(report())
