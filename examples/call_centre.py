"""Staff a call centre hour by hour, when calls follow a forecast and callers hang up.

A fraction of an agent works at that fraction of the pace, so the cost has a gradient.
The plan is then rounded. Run with `python -m examples.call_centre`.
"""

import sys

import jax
import jax.numpy as jnp
import optax

import jaxmvd as mvd

OPENS, CALLS = 9, jnp.array([12.0, 24, 42, 48, 30, 21, 33, 15])
# Rates an hour: a call takes 10 minutes, and a caller waits for 5.
SERVICE, IMPATIENCE = 6.0, 12.0
WAGE, LOST_CALL = 20.0, 12.0
STEPS = 100


def cost_of_a_day(staff: jax.Array, key: jax.Array, paths: int = 16) -> jax.Array:
    def hour(t: jax.Array) -> jax.Array:
        return jnp.minimum(t.astype(int), len(CALLS) - 1)

    def hanging_up(callers: jax.Array, t: jax.Array) -> jax.Array:
        return IMPATIENCE * jnp.maximum(callers - staff[hour(t)], 0)

    def rates(callers: jax.Array, t: jax.Array) -> list[jax.Array]:
        served = SERVICE * jnp.minimum(callers, staff[hour(t)])
        return [CALLS[hour(t)], served + hanging_up(callers, t)]

    centre = mvd.JumpProcess(
        rates,
        jump=lambda callers, event: jnp.where(event == 0, callers + 1, callers - 1),
        init=0,
        cost=lambda callers, t: LOST_CALL * hanging_up(callers, t),
        bound=lambda callers: [CALLS.max(), max(SERVICE, IMPATIENCE) * callers],
    )
    lost = mvd.expect(centre, mvd.Time(len(CALLS)), key, paths=paths)
    return WAGE * staff.sum() + lost


def main() -> None:
    first, second = jax.random.split(jax.random.key(0))
    result = mvd.minimize(
        lambda logs, key: cost_of_a_day(jnp.exp(logs), key),
        jnp.log(jnp.full(len(CALLS), 4.5)),
        optax.adam(optax.cosine_decay_schedule(0.1, STEPS, alpha=0.1)),
        first,
        steps=STEPS,
        average_from=2 * STEPS // 3,
    )
    plan = jnp.exp(result.params).round()
    print(f"{'hour':>5}{'calls':>7}{'agents':>8}")
    for hour, (calls, agents) in enumerate(zip(CALLS, plan, strict=True), OPENS):
        print(f"{hour:5}{calls:7.0f}{agents:8.0f}")

    price = jax.jit(lambda staff: cost_of_a_day(staff, second, paths=2048))
    cost = price(plan)
    flat, agents = min((price(jnp.full_like(plan, n)), n) for n in range(4, 9))
    print(f"\nThis plan costs {cost:.0f} a day.")
    print(f"The best fixed staff, of {agents} agents, costs {flat:.0f}.")
    if cost > 0.95 * flat:
        sys.exit("The plan saves less than 5%.")


if __name__ == "__main__":
    main()
