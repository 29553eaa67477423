"""Broken constraints with no slope to follow, as a chance has far from its threshold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .runs import Sample
from .space import Mask, Vector

# On a plateau the excess is this share of its worst, and its slope could remove that share.
_HIGH, _FLAT = 0.9, 0.1


class Plateaus(NamedTuple):
    """Attributes:
    bracketed: The constraints on one that an earlier run has met.
    normals: For those, a slope that would meet them half-way back to that run.
    widths: How far back that is, in the parameters that they feel.
    lost: Whether one was never met, and has no slope at all.
    """

    bracketed: Mask
    normals: Float[np.ndarray, "constraints n"]
    widths: Vector
    lost: bool


def plateaus(samples: list[Sample], strides: Vector) -> Plateaus:
    """At the last of `samples`."""
    x, excess, normals = samples[-1].x, samples[-1].values[1:], samples[-1].slopes[1:]
    bracketed, secants, lost = np.zeros(len(excess), bool), 0 * normals, False
    widths = np.full(len(x), np.inf)
    flat = abs(normals) @ np.maximum(abs(x), 3 * strides) < _FLAT * excess
    for row in np.flatnonzero(flat):
        history = np.array([one.values[1 + row] for one in samples])
        (met,) = np.nonzero(history <= 0)
        if not len(met):
            lost |= not normals[row].any()
        elif excess[row] >= _HIGH * history.max():
            felt = np.any([one.slopes[1 + row] for one in samples], axis=0)
            back = (samples[met[-1]].x - x) * (felt if felt.any() else 1)
            scale = np.where(back != 0, abs(x) + abs(back), 1)
            if size := (back / scale) @ (back / scale):
                bracketed[row] = True
                secants[row] = -2 * excess[row] * back / scale**2 / size
                longest = abs(back / scale).max() * scale
                widths = np.where(back != 0, np.minimum(widths, longest), widths)
    return Plateaus(bracketed, secants, widths, lost)
