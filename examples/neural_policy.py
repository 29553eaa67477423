"""A neural ordering policy against the best fixed (s, S), under seasonal demand.

The network sees the season and the stock, and sets both levels. One gradient serves all
its weights. Run with `python -m examples.neural_policy`.
"""

import sys
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxmvd as mvd

WEEKS = 52


class Fixed(eqx.Module):
    levels: jax.Array

    def __call__(self, features: jax.Array) -> jax.Array:
        return self.levels


def yearly_cost(policy: Callable[[jax.Array], jax.Array], key: jax.Array) -> jax.Array:
    def step(state: tuple, key: jax.Array) -> tuple[tuple, jax.Array]:
        week, stock = state
        angle = 2 * jnp.pi * week / WEEKS
        features = jnp.array([jnp.sin(angle), jnp.cos(angle), stock / 40])
        s, top = jnp.array([10, 40]) + 20 * policy(features)
        demand = mvd.Exponential(1 / (15 - 13 * jnp.cos(angle)))
        model = mvd.models.Inventory(s, top, demand)
        state, cost, _ = model.period({"position": stock, "orders": []}, key)
        return (week + 1, state["position"]), cost

    return mvd.expect(mvd.Chain(step, (0, 10.0)), WEEKS, key, paths=256)


def main() -> None:
    keys = jax.random.split(jax.random.key(0), 3)
    network = eqx.nn.MLP(3, 2, width_size=32, depth=2, activation=jnp.tanh, key=keys[0])
    weights = sum(x.size for x in jax.tree.leaves(eqx.filter(network, eqx.is_array)))
    found = {}
    for name, start, rate in (
        ("best fixed (s, S)", Fixed(jnp.zeros(2)), 0.05),
        (f"network, {weights} weights", network, 0.01),
    ):
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, 400))
        policy = mvd.minimize(yearly_cost, start, optimizer, keys[1], steps=400).params
        runs = eqx.filter_jit(jax.vmap(yearly_cost, (None, 0)))
        found[name] = costs = runs(policy, jax.random.split(keys[2], 64))
        print(f"{name:24}{costs.mean():7.0f} +- {costs.std(ddof=1) / 8:.1f} a year")

    fixed, neural = found.values()
    saving, error = (fixed - neural).mean(), (fixed - neural).std(ddof=1) / 8
    if saving < 5 * error:
        sys.exit("Keep the fixed policy: the network is not clearly better.")
    print(f"\nUse the network. It saves {saving:.0f} +- {error:.1f} a year.")


if __name__ == "__main__":
    main()
