"""Exact values, from NumPy and SciPy alone."""

import numpy as np
from scipy import integrate, linalg, stats

from examples.inventory_exact import exact_cost

inventory = exact_cost


def nodes(low, high, count=200):
    """Gauss-Legendre points and weights on an interval."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points + 1) / 2, weights * (high - low) / 2


def until_exit(kernel, cost, start, low, high, atom=None, discount=1.0):
    """The expected cost until a chain leaves (low, high), by Nystrom's method.

    `atom(x)` is the probability of moving from x to `low` itself, and going on.
    """
    points, weights = nodes(low, high)
    starts = np.concatenate([points, [low, start]])
    moves = np.zeros((len(starts), len(starts)))
    moves[:, :-2] = kernel(starts[:, None], points) * weights
    moves[:, -2] = 0 if atom is None else atom(starts)
    return np.linalg.solve(np.eye(len(starts)) - discount * moves, cost(starts))[-1]


def ruin(theta, r, cost, start=0.3, drift=0.1, discount=1.0):
    def kernel(x, y):
        return stats.norm.pdf(y - (1 - r) * x - drift)

    return until_exit(kernel, cost, start, -theta, 14, discount=discount)


def cusum(params):
    h, mu = params
    return until_exit(
        lambda x, y: stats.norm.pdf(y - x - mu + 0.5),
        np.ones_like,
        0,
        0,
        h,
        atom=lambda x: stats.norm.cdf(0.5 - x - mu),
    )


def ewma(params):
    c, weight = params
    limit = c * np.sqrt(weight / (2 - weight))

    def kernel(x, y):
        return stats.norm.pdf(y, (1 - weight) * x, weight)

    return until_exit(kernel, np.ones_like, 0, -limit, limit)


def walk(up, states, steps, cost, terminal, start=0):
    """A walk on 0..states - 1 that is clipped at both ends. `up` is by state."""
    index = np.arange(states)
    moves = np.zeros((states, states))
    np.add.at(moves, (index, np.minimum(index + 1, states - 1)), up)
    np.add.at(moves, (index, np.maximum(index - 1, 0)), 1 - up)
    law, total = np.eye(states)[start], 0.0
    for _ in range(steps):
        law = law @ moves
        total += law @ cost
    return total + law @ terminal


def queue(p, steps):
    return walk(p, 21, steps, np.arange(21), np.zeros(21))


def random_walk(p):
    x = np.arange(102)
    return walk(np.exp(-x / p), 102, 100, 0 * x, x**2)


def normal_mean(function, *breaks):
    """E function(Z) for a standard normal Z, where it jumps at `breaks`."""
    weighted = lambda z: function(z) * stats.norm.pdf(z)  # noqa: E731
    return integrate.quad(weighted, -9, 9, points=breaks or None, epsabs=1e-12)[0]


def generator(start, moves):
    """The states that `moves(state) -> [(rate, state)]` reaches, and their generator."""
    states, entries = [start], []
    for i, state in enumerate(states):
        for rate, target in moves(state):
            if rate:
                states += [target] * (target not in states)
                entries.append((i, states.index(target), rate))
    matrix = np.zeros((len(states), len(states)))
    for i, j, rate in entries:
        matrix[i, j] += rate
        matrix[i, i] -= rate
    return np.array(states), matrix


def at_time(matrix, t):
    """The law at t from the first state, and its integral up to t."""
    size = len(matrix)
    row = linalg.expm(
        t * np.block([[matrix, np.eye(size)], [np.zeros((size, 2 * size))]])
    )[0]
    return row[:size], row[size:]


def stationary(matrix):
    """Of a generator."""
    return np.linalg.solve((matrix + 1).T, np.ones(len(matrix)))
