"""Fit an epidemic to daily counts of the ill, and say how many to vaccinate next time.

The data are made up: one outbreak in a school. Run with `python -m examples.epidemic`.
"""

import sys

import jax
import jax.numpy as jnp
import optax

import jaxmvd as mvd

PUPILS, FIRST_CASES = 200, 8
DAYS = jnp.arange(1.0, 15.0)
TRUE, GUESS = jnp.array([1.2, 0.4]), jnp.array([0.7, 0.6])
STEPS = 120


def outbreak(logs: jax.Array) -> mvd.JumpProcess:
    """The state is the numbers of the susceptible and of the ill."""
    infection, recovery = jnp.exp(logs)
    return mvd.JumpProcess(
        rates=lambda x: [infection * x[0] * x[1] / PUPILS, recovery * x[1]],
        jump=lambda x, event: (x[0] - (event == 0), x[1] + 1 - 2 * event),
        init=(PUPILS - FIRST_CASES, FIRST_CASES),
        terminal=lambda x: x[1],
    )


def ill(logs: jax.Array, key: jax.Array, paths: int) -> jax.Array:
    """The mean number on each day, from one run."""
    return mvd.expect(outbreak(logs), mvd.Time(DAYS), key, paths=paths)


def fit(counts: jax.Array, key: jax.Array) -> jax.Array:
    def loss(logs: jax.Array, key: jax.Array) -> jax.Array:
        one, other = jax.random.split(key)
        # With the residual from paths of its own, the gradient of its square is unbiased.
        residual = ill(jax.lax.stop_gradient(logs), one, 64) - counts
        return residual @ (ill(logs, other, 32) - counts)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.08, STEPS, alpha=0.1), b1=0.7)
    return mvd.minimize(
        loss, jnp.log(GUESS), optimizer, key, steps=STEPS, average_from=2 * STEPS // 3
    ).params


def covariance(logs: jax.Array, key: jax.Array) -> jax.Array:
    """Of the fit, over outbreaks. The days of one outbreak are far from independent."""
    one, other = jax.random.split(key)
    response = jnp.linalg.pinv(jax.jacfwd(ill)(logs, one, 1024))
    horizon = mvd.Time(DAYS, max_events=2 * PUPILS)
    counts = mvd.simulate(outbreak(logs), horizon, other, paths=1024).total
    return response @ jnp.cov(counts.T) @ response.T


def main() -> None:
    keys = jax.random.split(jax.random.key(0), 3)
    counts = ill(jnp.log(TRUE), keys[0], 1)
    print("Ill on each day:", *counts.astype(int))
    logs = fit(counts, keys[1])
    spread = covariance(logs, keys[2])
    rates, errors = jnp.exp(logs), jnp.exp(logs) * jnp.sqrt(jnp.diag(spread))
    print(f"\n{'':10}{'fitted':>7}{'error':>7}{'true':>6}")
    for row in zip(("infection", "recovery"), rates, errors, TRUE, strict=True):
        print("{:10}{:7.2f}{:7.2f}{:6.2f}".format(*row))

    ratio = jnp.array([1.0, -1.0])
    r0 = jnp.exp(ratio @ logs)
    highest = r0 * jnp.exp(1.645 * jnp.sqrt(ratio @ spread @ ratio))
    print(f"\nA case infects {r0:.1f} others, and at most {highest:.1f} (95%).")
    print(f"Vaccinate {1 - 1 / highest:.0%} of the pupils to prevent an outbreak.")
    if (abs(rates - TRUE) > 4 * errors).any() or (errors > 0.25 * TRUE).any():
        sys.exit("A fitted rate is far from the true one, or its error is too large.")


if __name__ == "__main__":
    main()
