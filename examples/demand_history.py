"""Choose a whole-number (s, S) policy from a history of demand, under a service level.

Orders take two days. Stock may run out on 5% of days, at the least cost of holding and
ordering. Run with `python -m examples.demand_history`.
"""

import sys

import jax
import numpy as np

import jaxmvd as mvd

ALLOWED = 0.05
# Two made-up years of daily sales in whole units. Yours would come from a file.
SALES = np.random.default_rng(0).negative_binomial(4, 0.25, 730)
DEMAND = mvd.Empirical(SALES)


def daily(policy: dict, key: jax.Array) -> dict:
    """The cost a day, and the share of days that end out of stock."""

    def step(state: dict, key: jax.Array) -> tuple[dict, dict]:
        low, high, key = jax.random.split(key, 3)
        s, top = (
            mvd.Rounded(policy["s"]).sample(low),
            mvd.Rounded(policy["S"]).sample(high),
        )
        model = mvd.models.Inventory(s, top, DEMAND, shortage=0, lead_time=2)
        state, cost, stock = model.period(state, key)
        return state, {"cost": cost, "out": stock < 0}

    chain = mvd.Chain(step, {"position": 80.0, "orders": [0.0, 0.0]})
    return mvd.expect(chain, mvd.SteadyState(120, warmup=30), key, paths=128)


def main() -> None:
    result = mvd.tune(
        lambda policy, key: daily(policy, key)["cost"],
        {"s": 40, "S": 80},
        jax.random.key(0),
        constraints=lambda policy, key: {"out": daily(policy, key)["out"] - ALLOWED},
        integer=True,
    )
    print(result)
    print(
        f"One point fewer would cost about {result.price['out'] / 100:.1f} a day more."
    )
    if not -0.002 < result.slack["out"] < 0.01:
        sys.exit("That misses the service level.")


if __name__ == "__main__":
    main()
