"""The exact expected cost of an (s, S) policy, from NumPy and SciPy alone."""

from collections.abc import Sequence

import numpy as np
from scipy import stats


def exact_cost(policy: Sequence[float], periods: int = 200, rate: float = 0.1) -> float:
    """A renewal argument: each order starts the chain afresh. It needs 0 <= s < S."""
    s, top = policy
    points, weights = np.polynomial.legendre.leggauss(200)
    stock, weights = s + (top - s) * (points + 1) / 2, weights * (top - s) / 2

    def period(x: np.ndarray | float) -> np.ndarray:
        short = np.exp(-rate * x) / rate
        return x - 1 / rate + 6 * short + 30 * np.exp(-rate * (x - s))

    # The cost of each period of a cycle, and the law of the cycle's length.
    ages = np.arange(1, periods)
    density = stats.gamma.pdf(top - stock, ages[:, None], scale=1 / rate)
    costs = np.append(period(top), density @ (weights * period(stock)))
    cycle = stats.poisson.pmf(np.arange(periods), rate * (top - s))
    fresh = np.ones(periods)
    for t in range(1, periods):
        fresh[t] = fresh[:t] @ cycle[:t][::-1]
    return fresh @ np.cumsum(costs)[::-1]
