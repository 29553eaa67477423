"""Variance x time of each method, as a ratio to that of `Auto` on the same model.

It prints the table of docs/methods.md. Run with `make bench`.
"""

import argparse
import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxmvd as mvd
from benchmarks.inventory import REORDER
from benchmarks.inventory import loss as inventory
from examples.ruin import totals

METHODS = {
    "Auto()": mvd.Auto(),
    "Phantom(continuous=True)": mvd.Phantom(continuous=True),
    "GLR()": mvd.GLR(),
    "Score()": mvd.Score(),
    "SingleRun()": mvd.SingleRun(),
    "Pathwise()": mvd.Pathwise(),
}


def ruin(theta: jax.Array, key: jax.Array, **options: object) -> jax.Array:
    return totals(theta, key, r=0.3, **options)[0]


def queue(p: jax.Array, key: jax.Array, **options: object) -> jax.Array:
    def step(length: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        length = jnp.clip(length + 2 * mvd.Bernoulli(p).sample(key) - 1, 0, 20)
        return length, length

    return mvd.expect(mvd.Chain(step, 0), 100, key, **options)


def waits(rate: jax.Array, key: jax.Array, **options: object) -> jax.Array:
    def step(wait: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.maximum(wait + mvd.Exponential(rate).sample(key) - 1, 0), wait

    return mvd.expect(mvd.Chain(step, 0.0), 100, key, **options)


MODELS = {
    "Inventory": (inventory, REORDER),
    "Ruin": (ruin, 0.0),
    "Queue": (queue, 0.4),
    "Waits": (waits, 1.5),
}


def measure(slope: Callable[..., jax.Array], point: float, repeats: int) -> np.ndarray:
    """The variance of `slope(point, key)`, and its median time."""
    run = jax.jit(lambda point, seed: slope(point, jax.random.key(seed)))
    run(point, 0).block_until_ready()
    results, times = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append(float(run(point, seed)))
        times.append(time.perf_counter() - start)
    return np.array([np.var(results, ddof=1), np.median(times)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=2048)
    parser.add_argument("--repeats", type=int, default=300)
    arguments = parser.parse_args()
    print(f"| Method | {' | '.join(MODELS)} |\n|{'---|' * (len(MODELS) + 1)}")
    best = {}
    for name, method in METHODS.items():
        cells = []
        for model, (loss, point) in MODELS.items():
            slope = jax.grad(
                functools.partial(loss, paths=arguments.paths, method=method)
            )
            try:
                variance, seconds = measure(slope, point, arguments.repeats)
            except mvd.BiasError:
                cells.append("refused")
                continue
            ratio = variance * seconds / best.setdefault(model, variance * seconds)
            shown = [float(f"{x:.2g}") for x in (ratio, variance * arguments.paths)]
            cells.append("{:,g} ({:,.12g})".format(*shown))
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
