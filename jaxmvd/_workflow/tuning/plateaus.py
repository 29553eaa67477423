"""Stretches with no slope to follow, as a chance has far from its threshold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .runs import Sample
from .space import Mask, Space, Vector

# On a plateau the excess is this share of its worst, and its slope could remove that share.
_HIGH, _FLAT = 0.9, 0.1
# A slope is gone between these shares of the one before: a slight rise, and all but 0.
_GONE = -0.03, 1e-4


class Plateaus(NamedTuple):
    """Attributes:
    bracketed: The constraints on one that an earlier run has met.
    normals: For those, a slope that would meet them half-way back to that run.
    widths: How far back that is, in the parameters that they feel.
    lost: Whether one was never met, and has no slope that could meet it within the bounds.
    """

    bracketed: Mask
    normals: Float[np.ndarray, "constraints n"]
    widths: Vector
    lost: bool


def plateaus(samples: list[Sample], strides: Vector, space: Space) -> Plateaus:
    """At the last of `samples`."""
    x, excess, normals = samples[-1].x, samples[-1].values[1:], samples[-1].slopes[1:]
    bracketed, secants, lost = np.zeros(len(excess), bool), 0 * normals, False
    widths = np.full(len(x), np.inf)
    reach = np.maximum(abs(x), 3 * strides)
    flat = abs(normals) @ reach < _FLAT * excess
    room = np.where(normals > 0, x - space.low, space.high - x)
    room = np.where(normals == 0, 0, room)
    for row in np.flatnonzero(flat):
        history = np.array([one.values[1 + row] for one in samples])
        (met,) = np.nonzero(history <= 0)
        if not len(met):
            lost |= abs(normals[row]) @ room[row] < _FLAT * excess[row]
        elif excess[row] >= _HIGH * history.max():
            back = samples[met[-1]].x - x
            steepest = np.max([abs(one.slopes[1 + row]) for one in samples], axis=0)
            felt = steepest * abs(back) > _FLAT * excess[row]
            back = back * (felt if felt.any() else 1)
            scale = np.where(back != 0, abs(x) + abs(back), 1)
            if size := (back / scale) @ (back / scale):
                bracketed[row] = True
                secants[row] = -2 * excess[row] * back / scale**2 / size
                longest = abs(back / scale).max() * scale
                widths = np.where(back != 0, np.minimum(widths, longest), widths)
    return Plateaus(bracketed, secants, widths, lost)


def levelled(before: Sample, after: Sample) -> Mask:
    """The parameters that went down a slope of the loss, and landed where it has none."""
    step = after.x - before.x
    falls, left = -before.slopes[0] * step, -after.slopes[0] * step
    gone = (falls > 0) & (left >= _GONE[0] * falls) & (left <= _GONE[1] * falls)
    # Among many parameters, noise brings some slope near 0 in most steps.
    return gone & ((left == 0) | (falls @ gone > _FLAT * abs(falls).sum()))


def widths_of_valleys(before: Sample, after: Sample) -> Vector:
    """The step, where it left less slope than noise would by chance. Else infinite."""
    gone = abs(after.slopes[0]) <= _GONE[1] * abs(before.slopes[0])
    return np.where(gone, abs(after.x - before.x), np.inf)


def is_parabola(before: Sample, after: Sample) -> bool:
    """Whether the loss changed as its two slopes say, for two runs under one key."""
    change = (before.slopes[0] + after.slopes[0]) @ (after.x - before.x) / 2
    return abs(after.values[0] - before.values[0] - change) <= _FLAT * abs(change)
