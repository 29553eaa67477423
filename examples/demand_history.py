"""Choose an (s, S) policy from a history of demand, under a service level.

Orders take two days. Stock may run out on 5% of days, at the least cost of holding and
ordering. A price on stock-outs rises while they are too common, and falls otherwise.
Run with `python -m examples.demand_history`.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmvd as mvd

ALLOWED = 0.05
# Two made-up years of daily sales in whole units. Yours would come from a file.
SALES = np.random.default_rng(0).negative_binomial(4, 0.25, 730)
# A repeated value would be an atom, at which the cost jumps with s. Jitter spreads it.
DEMAND = mvd.Empirical(abs(SALES + np.random.default_rng(1).uniform(-0.5, 0.5, 730)))


def daily(policy: dict, key: jax.Array) -> dict:
    """The cost a day, and the share of days that end out of stock."""
    model = mvd.models.Inventory(
        policy["s"], policy["S"], DEMAND, shortage=0, lead_time=2
    )

    def step(state: dict, key: jax.Array) -> tuple[dict, dict]:
        state, cost, stock = model.period(state, key)
        return state, {"cost": cost, "out": stock < 0}

    chain = mvd.Chain(step, model.process().init)
    return mvd.expect(chain, mvd.SteadyState(120, warmup=30), key, paths=256)


def lagrangian(params: dict, key: jax.Array) -> jax.Array:
    """Its gradient descends in the policy, and ascends in the price."""
    found, still = daily(params, key), jax.lax.stop_gradient
    excess, price = found["out"] - ALLOWED, 10 * params["price"]
    return found["cost"] + still(price) * excess - price * still(excess)


def main() -> None:
    first, second = jax.random.split(jax.random.key(0))
    result = mvd.minimize(
        lagrangian,
        {"s": 40.0, "S": 80.0, "price": 10.0},
        optax.adam(optax.cosine_decay_schedule(0.5, 800, alpha=0.1)),
        first,
        steps=800,
        project=optax.projections.projection_non_negative,
        average_from=500,
    )
    policy = {name: result.params[name] for name in "sS"}
    runs = jax.lax.map(lambda key: daily(policy, key), jax.random.split(second, 32))
    (cost, out), errors = zip(
        *((x.mean(), jnp.std(x, ddof=1) / 32**0.5) for x in runs.values()), strict=True
    )
    print(f"Reorder below {policy['s']:.1f} units, up to {policy['S']:.1f}.")
    print(f"That costs {cost:.2f} +- {errors[0]:.2f} a day.")
    print(f"Stock runs out on {out:.2%} +- {errors[1]:.2%} of days.")
    print(
        f"One point less would cost about {result.params['price'] / 10:.1f} a day more."
    )
    if abs(out - ALLOWED) > 0.003:
        sys.exit("That misses the service level.")


if __name__ == "__main__":
    main()
