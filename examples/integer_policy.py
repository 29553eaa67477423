"""Find the best whole-number (s, S) policy under Poisson demand.

With an integer stock the cost is a staircase in s, whose slope is 0 or undefined.
`Rounded` joins the stairs by ramps, which have slopes. At whole numbers the policy is the
plain one again.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmvd as mvd

DEMAND, PERIODS = 6.0, 50


def loss(policy: jax.Array, key: jax.Array) -> jax.Array:
    def step(stock: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        demand, low, high = jax.random.split(key, 3)
        left = stock - mvd.Poisson(DEMAND).sample(demand)
        order = left < mvd.Rounded(policy[0]).sample(low)
        top = mvd.Rounded(policy[1]).sample(high)
        cost = jnp.maximum(left, 0) + 5 * jnp.maximum(-left, 0) + 30 * order
        return jnp.where(order, top, left), cost

    return mvd.expect(mvd.Chain(step, 20), PERIODS, key)


def exact_cost(s: int, top: int) -> float:
    """Of ordering up to `top` when fewer than `s` are left, by a matrix recursion."""
    levels = np.arange(-40, 61)
    demand = stats.poisson.pmf(levels[:, None] - levels, DEMAND)
    costs = np.maximum(levels, 0) + 5 * np.maximum(-levels, 0) + 30 * (levels < s)
    law, total = (levels == 20).astype(float), 0.0
    for _ in range(PERIODS):
        left = law @ demand
        total += left @ costs
        law = left * (levels >= s) + (levels == top) * left[levels < s].sum()
    return total


def main() -> tuple[tuple[int, ...], tuple[int, ...]]:
    result = mvd.tune(loss, jnp.array([8, 35]), jax.random.key(0), integer=True)
    found = tuple(map(int, result.params))
    grid = itertools.product(range(-2, 9), range(12, 32))
    best = min(grid, key=lambda policy: exact_cost(*policy))
    print(result, end="\n\n")
    print(f"Tuned: {found}, at an exact cost of {exact_cost(*found):.2f}.")
    print(f"The best of a full search: {best}, at {exact_cost(*best):.2f}.")
    return found, best


if __name__ == "__main__":
    main()
