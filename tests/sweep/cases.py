"""What a case of the sweep is, and the arithmetic that functions and samplers share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

POINT = 0.3
# Just off the median, where symmetric functions have their kinks and their zero slopes.
QUANTILE = 0.57


class Truth(NamedTuple):
    """The slope of a mean at `POINT`, and the standard deviation of the cost there."""

    slope: float
    spread: float
    error: float = 0.0


class Case(NamedTuple):
    """A cost `cost(t, key)`. `plain` has the same law, and makes no use of jaxmvd."""

    name: str
    kind: str
    cost: Callable
    plain: Callable
    truth: Truth
    note: str = ""
    smooth: bool = False


def irregular(size):
    """Weights of alternating sign and of sizes in (0.5, 1.5), no two alike."""
    index = np.arange(size)
    return np.float32((-1.0) ** index * (0.5 + (index + 1) ** 2 * 0.618034 % 1))


def number(result):
    """One float, in which every sign and every place of `result` shows."""
    parts = []
    for leaf in map(jnp.asarray, jax.tree.leaves(result)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    parts = [part.astype(jnp.float32) for part in parts]
    if len(parts) == 1 and parts[0].ndim == 0:
        return parts[0]
    flat = jnp.concatenate([part.ravel() for part in parts])
    return (flat * irregular(flat.size)).sum()


def level(values, weights):
    """A threshold near the median, which lies between atoms and never on one."""
    centre = np.average(values, weights=weights)
    # Values closer than this count as one, so that rounding cannot split an atom.
    grain = 1e-3 * np.average(abs(values - centre), weights=weights)
    distinct, index = np.unique(np.round(values / grain), return_inverse=True)
    below = np.cumsum(np.bincount(index, weights))[:-1] / weights.sum()
    gap = np.argmin(abs(below - QUANTILE))
    return float(grain * distinct[gap : gap + 2].mean())


def above(cost, threshold):
    return lambda t, key: (cost(t, key) > threshold).astype(jnp.float32)
