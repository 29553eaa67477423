"""The efficiency of d/ds on the inventory model, against hand-written Numba.

Efficiency is 1 / (variance x time), compilation apart. Both use every core.
Run with `make bench`.
"""

import argparse
import functools
import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxmvd as mvd

PERIODS = 200
REORDER, TOP = 10.0, 40.0


def loss(s: jax.Array, key: jax.Array, *, paths: int, method: mvd.Auto) -> jax.Array:
    def step(stock: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        left = stock - mvd.Exponential(rate=0.1).sample(key)
        order = left < s
        cost = jnp.maximum(left, 0) + 5 * jnp.maximum(-left, 0) + 30 * order
        return jnp.where(order, TOP, left), cost

    return mvd.expect(mvd.Chain(step, TOP), PERIODS, key, paths=paths, method=method)


@numba.njit(fastmath=True, inline="always")
def period(stock: float, demand: float, s: float) -> tuple[float, float]:
    left = stock - demand
    order = left < s
    cost = max(left, 0.0) + 5.0 * max(-left, 0.0) + 30.0 * order
    return TOP if order else left, cost


@numba.njit(parallel=True, fastmath=True)
def numba_differences(s: float, half_width: float, paths: int) -> float:
    """Central differences whose two runs share each demand, drawn by Numba's NumPy."""
    total = 0.0
    for _path in numba.prange(paths):
        above, below, difference = TOP, TOP, 0.0
        for _ in range(PERIODS):
            demand = np.random.exponential(10.0)
            above, more = period(above, demand, s + half_width)
            below, less = period(below, demand, s - half_width)
            difference += more - less
        total += difference
    return total / (2 * half_width * paths)


@numba.njit(parallel=True, fastmath=True)
def splitmix_differences(s: float, half_width: float, paths: int, seed: int) -> float:
    """The same with an inlined SplitMix64 generator, which is quicker."""
    total = 0.0
    for path in numba.prange(paths):
        above, below, difference = TOP, TOP, 0.0
        golden = np.uint64(0x9E3779B97F4A7C15)
        counter = np.uint64((seed * paths + path) * PERIODS) * golden
        for _ in range(PERIODS):
            counter += golden
            z = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            uniform = (np.int64(z >> np.uint64(11)) + 0.5) * 2.0**-53
            demand = -10.0 * math.log(uniform)
            above, more = period(above, demand, s + half_width)
            below, less = period(below, demand, s - half_width)
            difference += more - less
        total += difference
    return total / (2 * half_width * paths)


def measure(run: Callable[[int], float], repeats: int) -> tuple[float, float, float]:
    """The mean and the variance of `run(seed)`, and its median time."""
    run(0)
    results, times = [], []
    for seed in range(1, repeats + 1):
        start = time.perf_counter()
        results.append(run(seed))
        times.append(time.perf_counter() - start)
    return np.mean(results), np.var(results, ddof=1), np.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=16384)
    parser.add_argument("--repeats", type=int, default=500)
    arguments = parser.parse_args()
    paths, repeats = arguments.paths, arguments.repeats

    def ours(method: mvd.Auto) -> Callable[[int], float]:
        slope = jax.grad(functools.partial(loss, paths=paths, method=method))
        run = jax.jit(lambda s, seed: slope(s, jax.random.key(seed)))
        return lambda seed: float(run(REORDER, seed))

    contenders = {
        "Numba, s +- 1": lambda _: numba_differences(REORDER, 1.0, paths),
        "Numba, s +- 1, SplitMix64": lambda seed: splitmix_differences(
            REORDER, 1.0, paths, seed
        ),
        "jaxmvd, Auto()": ours(mvd.Auto()),
        "jaxmvd, Phantom(slots=16)": ours(mvd.Phantom(slots=16)),
    }
    print(
        f"JAX {jax.__version__} on {jax.default_backend()}, Numba {numba.__version__} "
        f"on {numba.get_num_threads()} threads; {repeats} runs of {paths} paths, so "
        f"each ratio is within about {400 / math.sqrt(repeats):.0f}%\n"
    )
    print(f"{'':28}{'d/ds':>8}{'variance a path':>17}{'ns a period':>13}{'ratio':>7}")
    baseline = None
    for name, run in contenders.items():
        mean, variance, seconds = measure(run, repeats)
        baseline = baseline or variance * seconds
        print(
            f"{name:28}{mean:8.2f}{variance * paths:17.0f}"
            f"{seconds / paths / PERIODS * 1e9:13.2f}{baseline / variance / seconds:7.2f}"
        )


if __name__ == "__main__":
    main()
