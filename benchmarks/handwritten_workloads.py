"""Three workloads in Numba, with central differences under common random numbers."""

import itertools
import math
from collections.abc import Callable

import numba
import numpy as np

from benchmarks.handwritten import inline, parallel, splitmix, stream

Total = Callable[[np.ndarray, int], float]
serial = numba.njit(fastmath=True, error_model="numpy")
_seeds = itertools.count(1)


@inline
def exponential(counter: int, mean: float) -> tuple[int, float]:
    counter, u = splitmix(counter)
    return counter, -mean * math.log(u)


@serial
def reneging(t: np.ndarray, counter: int) -> float:
    free_at, now, left = np.zeros(10), 0.0, 0.0
    for _ in range(200):
        counter, wait = exponential(counter, 0.4)
        counter, patience = exponential(counter, 3.0)
        counter, service = exponential(counter, 2 * t[0])
        now, first = now + wait, free_at.argmin()
        if free_at[first] - now > patience:
            left += 1
        else:
            free_at[first] = max(free_at[first], now) + service
    return left


@serial
def prices(t: np.ndarray, counter: int) -> float:
    stock, revenue = np.full(10, 3), 0.0
    for _ in range(15):
        counter, noise = exponential(counter, 1.0)
        best, chosen = -math.log(noise), -1
        for i in range(10):
            counter, noise = exponential(counter, 1.0)
            utility = 6 + i / 3 - t[i] - math.log(noise)
            if stock[i] > 0 and utility > best:
                best, chosen = utility, i
        if chosen >= 0:
            stock[chosen] -= 1
            revenue += t[chosen]
    return revenue


@serial
def routing(t: np.ndarray, counter: int) -> float:
    free_at, now, cost, edges = np.zeros(10), 0.0, 0.0, np.cumsum(t) / t.sum()
    for _ in range(1000):
        counter, wait = exponential(counter, 1.0)
        counter, u = splitmix(counter)
        counter, v = splitmix(counter)
        now, to = now + wait, 0
        for i in range(9):
            to += u > edges[i]
        size = math.sqrt(v / 2) if v < 0.5 else 1 - math.sqrt((1 - v) / 2)
        free_at[to] = max(free_at[to], now) + to + 0.5 + size
        cost += 0.1 / (to + 1) + 0.005 * (free_at[to] - now)
    return cost


def differenced(total: Total) -> Callable[..., np.ndarray]:
    @parallel
    def slopes(t: np.ndarray, steps: np.ndarray, paths: int, seed: int) -> np.ndarray:
        shifts, found = np.diag(steps), np.empty((paths, len(t)))
        above, below = t + shifts, t - shifts
        for path in numba.prange(paths):
            counter = stream(seed, path)
            for i in range(len(t)):
                rise = total(above[i], counter) - total(below[i], counter)
                found[path, i] = rise / (2 * steps[i])
        return found

    return lambda t, steps, paths: slopes(t, steps, paths, next(_seeds))


KERNELS = {total.__name__: differenced(total) for total in (reneging, prices, routing)}
