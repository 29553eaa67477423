"""How far the loss stays level from a whole point that ties exactly with a neighbour.

Such a tie rules nothing out. The loss may be flat, or fall too slowly for one unit to
change its float.
"""

import numpy as np

from .runs import Runs
from .space import Space, Vector

# The end of a stretch is placed to within this share of its length.
_COARSE = 0.1


def rounding(space: Space, loss: Vector) -> Vector:
    """Two losses that differ by at most this are a tie."""
    return 2 * space.eps.min() * abs(loss)


def stretch(
    runs: Runs,
    space: Space,
    x: Vector,
    step: Vector,
    number: int,
    row: Vector,
    until: int,
) -> tuple[Vector, float]:
    """The last point along `step` that is not ruled out, and the most gain on the way.

    `row` is the run at `x` under the key `number`. With no calls left, it is a bound.
    """
    moves = step != 0
    room = (np.where(step > 0, space.high, space.low) - x)[moves] / step[moves]
    inside, outside, gain = 0.0, np.floor(room.min()) + 1, 0.0
    most = np.append(row[0] + rounding(space, row)[0], np.maximum(row[1:], 0))
    while outside - 1 > (1 + _COARSE) * inside and runs.used < until:
        count = min(max(4 * inside, 1), np.floor((inside + outside) / 2))
        if space.uncountable(x + count * step).any():
            break
        found = runs.values(x + count * step, number)
        if found is not None and (found <= most).all():
            inside, gain = count, max(gain, float(row[0] - found[0]))
        else:
            outside = count
    return x + np.where(moves, outside - 1, 0) * step, gain
