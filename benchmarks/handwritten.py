"""The Numba baselines: parallel, with fastmath. Each returns an estimate a path.

Each is built twice, on Numba's own generator and on an inlined SplitMix64.
"""

import itertools
import math
import types
from collections.abc import Callable

import numba
import numpy as np

inline = numba.njit(fastmath=True, inline="always")
parallel = numba.njit(fastmath=True, parallel=True, error_model="numpy")
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_seeds = itertools.count(1)


@inline
def own(counter: int) -> tuple[int, float]:
    return counter, 1.0 - np.random.random()


@inline
def splitmix(counter: int) -> tuple[int, float]:
    counter += GOLDEN
    z = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter, (np.int64(z >> np.uint64(11)) + 0.5) * 2.0**-53


@inline
def stream(seed: int, path: int) -> int:
    return np.uint64((seed << 48) + (path << 20)) * GOLDEN


@inline
def period(stock: float, demand: float, s: float) -> tuple[float, float]:
    left = stock - demand
    order = left < s
    cost = max(left, 0.0) + 5.0 * max(-left, 0.0) + 30.0 * order
    return 40.0 if order else left, cost


def build(uniform: Callable[[int], tuple[int, float]]) -> types.SimpleNamespace:
    @parallel
    def inventory(paths: int, seed: int) -> np.ndarray:
        """Central differences at s = 10 +- 1, whose two runs share each demand."""
        slopes = np.empty(paths)
        for path in numba.prange(paths):
            above, below, difference, counter = 40.0, 40.0, 0.0, stream(seed, path)
            for _ in range(200):
                counter, u = uniform(counter)
                demand = -10.0 * math.log(u)
                above, more = period(above, demand, 11.0)
                below, less = period(below, demand, 9.0)
                difference += more - less
            slopes[path] = difference / 2
        return slopes

    @parallel
    def ruin(paths: int, seed: int) -> np.ndarray:
        """Equation (22) of Heidergott and Peng. Normals come in pairs, by the polar way."""
        slopes = np.empty(paths)
        for path in numba.prange(paths):
            x, score, share, total, counter = 0.3, 0.0, 1.0, 0.0, stream(seed, path)
            spare, has_spare = 0.0, False
            while True:
                z, has_spare = spare, not has_spare
                while has_spare:
                    counter, u = uniform(counter)
                    counter, v = uniform(counter)
                    u, v = 2 * u - 1, 2 * v - 1
                    square = u * u + v * v
                    if 0 < square < 1:
                        factor = math.sqrt(-2 * math.log(square) / square)
                        z, spare = u * factor, v * factor
                        break
                x = 0.7 * x + 0.1 + z
                if x <= 0:
                    break
                score, share = score + share * z, 0.3
                total += 0.3 * (x * score - 1)
            slopes[path] = total
        return slopes

    @parallel
    def queue(paths: int, seed: int) -> np.ndarray:
        """Central differences at p = 0.4 +- 0.01, whose two runs share each uniform."""
        slopes = np.empty(paths)
        for path in numba.prange(paths):
            above, below, difference, counter = 0, 0, 0, stream(seed, path)
            for _ in range(1000):
                counter, u = uniform(counter)
                above = min(max(above + 2 * (u < 0.41) - 1, 0), 20)
                below = min(max(below + 2 * (u < 0.39) - 1, 0), 20)
                difference += above - below
            slopes[path] = difference / 0.02
        return slopes

    @inline
    def coupled(counter: int, one: np.ndarray, other: np.ndarray) -> tuple[int, int]:
        """Anderson's split coupling of two runs. Returns the difference in protein."""
        now, m, p, n, q = 0.0, 0, 0, 0, 0
        while True:
            a0, a1, a2, a3 = one[0], one[1] * m, one[2] * m, one[3] * p
            b0, b1, b2, b3 = other[0], other[1] * n, other[2] * n, other[3] * q
            c0 = max(a0, b0)
            c1 = c0 + max(a1, b1)
            c2 = c1 + max(a2, b2)
            total = c2 + max(a3, b3)
            counter, u = uniform(counter)
            now -= math.log(u) / total
            if now > 30.0:
                return counter, p - q
            counter, u = uniform(counter)
            u *= total
            m += int(u < a0) - int((u >= c0) & (u < c0 + a1))
            n += int(u < b0) - int((u >= c0) & (u < c0 + b1))
            p += int((u >= c1) & (u < c1 + a2)) - int((u >= c2) & (u < c2 + a3))
            q += int((u >= c1) & (u < c1 + b2)) - int((u >= c2) & (u < c2 + b3))

    @parallel
    def genes(paths: int, seed: int) -> np.ndarray:
        """Coupled central differences in each of the four rates, 5% either way."""
        rates = np.array([2.0, 0.25, 10.0, 1.0])
        steps = 0.05 * np.diag(rates)
        above, below, slopes = rates + steps, rates - steps, np.empty((paths, 4))
        for path in numba.prange(paths):
            counter = stream(seed, path)
            for i in range(4):
                counter, difference = coupled(counter, above[i], below[i])
                slopes[path, i] = difference / (2 * steps[i, i])
        return slopes

    def seeded(kernel: Callable[..., np.ndarray]) -> Callable[[int], np.ndarray]:
        return lambda paths: kernel(paths, next(_seeds))

    kernels = inventory, ruin, queue, genes
    return types.SimpleNamespace(**{x.__name__: seeded(x) for x in kernels})


GENERATORS = {"Numba": build(own), "Numba, SplitMix64": build(splitmix)}
