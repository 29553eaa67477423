"""Fit the four rates of gene expression to counts of mRNA and protein in single cells.

The data are made up: 500 cells, each counted at four times. Run with
`python -m examples.fit_rates`.
"""

import sys

import jax
import jax.numpy as jnp
import optax

import jaxmvd as mvd
from jaxmvd.models import ReactionNetwork

NAMES = "transcription", "mRNA decay", "translation", "protein decay"
TRUE, TIMES = jnp.array([2.0, 0.5, 3.0, 1.0]), jnp.array([0.7, 1.5, 3.0, 6.0])
CELLS, STEPS = 500, 500


def means(rates: jax.Array, key: jax.Array, paths: int) -> jax.Array:
    """Of both species at each time, from one run."""
    return ReactionNetwork.gene_expression(rates, TIMES)(key, paths=paths)


def main() -> None:
    first, second = jax.random.split(jax.random.key(0))
    observed = means(TRUE, first, CELLS)

    def loss(logs: jax.Array, key: jax.Array) -> jax.Array:
        one, other = jax.random.split(key)
        rates, still = jnp.exp(logs), jax.lax.stop_gradient
        # With the residual from paths of its own, the gradient of its square is unbiased.
        residual = means(still(rates), one, 128) / observed - 1
        return (residual * (means(rates, other, 32) / observed - 1)).sum()

    optimizer = optax.adam(optax.cosine_decay_schedule(0.08, STEPS, alpha=0.1))
    result = mvd.minimize(
        loss, jnp.zeros(4), optimizer, second, steps=STEPS, average_from=2 * STEPS // 3
    )
    fitted = jnp.exp(result.params)
    print(f"{'':15}{'start':>7}{'fitted':>8}{'true':>6}")
    for name, rate, true in zip(NAMES, fitted, TRUE, strict=True):
        print(f"{name:15}{1:7.2f}{rate:8.2f}{true:6.2f}")
    wait = jnp.log(20) / fitted[1]
    print(f"\nAfter blocking transcription, wait {wait:.1f} for 95% of the mRNA to go.")
    if (abs(jnp.log(fitted / TRUE)) > 0.3).any():
        sys.exit("A fitted rate is more than 30% from the true one.")


if __name__ == "__main__":
    main()
