"""How far the end of a search may be from the minimum, and what that may cost."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .curvature import Matrix
from .search import Search
from .space import Mask, Vector
from .tail import Tail, standard_error

LEVEL = 0.95
# A slope or an excess counts from this many standard errors.
SURE = 4.0
# A parameter is not known if this share of it lies in directions that may be flat.
_INVOLVED, _HUGE = 0.02, 1e6
# Far is this many first strides, and a vague interval reaches this share of the way back.
_FAR, _VAGUE = 1e4, 0.1
# That of a standard normal.
_MEAN_SIZE = (2 / np.pi) ** 0.5


class Precision(NamedTuple):
    """Attributes:
    reach: Half the width of each parameter's interval. Infinite if it is not known.
    regret: By how much noise leaves the loss above its least, in the mean.
    travelling: The parameters in which the loss still clearly falls.
    """

    reach: Vector
    regret: float
    travelling: Mask


def student(runs: int) -> float:
    """How many standard errors an interval reaches."""
    return float(special.stdtrit(runs - 1, (1 + LEVEL) / 2)) if runs > 1 else np.inf


def precision_of(search: Search, tail: Tail) -> Precision:
    """The noise of each run moves the solution of the conditions for a minimum."""
    space, model, runs = search.space, tail.model, len(tail.slope_noise)
    error, many = tail.slope_error, student(runs)
    low, high = tail.x <= space.low, tail.x >= space.high
    pushed = np.where(low, 1.0, -1.0) * tail.pull
    held = ~space.free | ((low | high) & (pushed >= _real(many) * _real(error)))
    measured = np.zeros_like(held) if tail.curvature is None else tail.curvature.known
    steep = abs(_along_constraints(tail, ~held, tail.pull)) > SURE * error
    travelling = ~held & steep & (tail.cut_short | ~measured)
    travelling &= abs(tail.step) > 100 * space.eps * abs(tail.x)
    reach, free = np.where(held, 0.0, np.inf), np.flatnonzero(~held)
    if runs < 3 or not len(free):
        return Precision(reach, np.inf if len(free) else 0.0, travelling)

    unit = model.diagonal[free] ** -0.5
    active = (tail.prices > 0) & model.normals[:, free].any(1)
    normals = model.normals[np.ix_(active, free)] * unit
    norms = np.linalg.norm(normals, axis=1)
    normals = normals / norms[:, None]
    slopes, excess = (
        tail.slope_noise[:, free] * unit,
        tail.excess_noise[:, active] / norms,
    )
    if model.metric.ndim == 1:
        back = np.linalg.pinv(normals)
        moves = slopes + (excess - slopes @ normals.T) @ back.T
        pinned, bent = (back * normals.T).sum(1) > 1 - 1e-6, moves
        spread, unknown = standard_error(moves), ~pinned
    else:
        assert tail.curvature is not None
        inner, units = np.ix_(free, free), np.outer(unit, unit)
        matrix, doubt = (part[inner] * units for part in tail.curvature)
        doubt = np.minimum(doubt, _HUGE)
        gain, flat = _inverse(matrix, doubt, linalg.null_space(normals))
        across = excess @ np.linalg.pinv(normals).T
        moves = across + (slopes - across @ matrix) @ gain
        # An error in the curvature acts on the last step, and on the error itself.
        off = (tail.step[free] / unit) ** 2 + standard_error(moves) ** 2
        spread = np.sqrt(standard_error(moves) ** 2 + gain**2 @ (doubt**2 @ off))
        unknown, bent = (flat**2).sum(1) > _INVOLVED, moves @ matrix
        unknown |= tail.sparse_slopes[free] & (np.diag(gain) > 1e-9)
    unknown |= normals[tail.sparse_excess[active]].any(0)
    rounding = 4 * (space.eps * abs(tail.x))[free]
    found = np.maximum(many * spread * unit, rounding)
    reach[free] = np.where(unknown, np.inf, found)
    travelling |= ~held & _drifting(
        search, tail, ~held, np.where(np.isinf(reach), 0, reach)
    )
    travelling |= _lost_in_noise(search, tail.x, reach)
    reach[~held & travelling.any()] = np.inf
    regret = abs(float((moves * bent).sum())) / runs**2 / 2
    # A misplaced constraint costs its price, or breaks by as much.
    misplaced = _MEAN_SIZE * standard_error(tail.excess_noise[:, active])
    regret += float(tail.prices[active] @ misplaced)
    if (unknown & (tail.slope_noise.any(0) | (tail.pull != 0))[free]).any():
        regret = np.inf
    return Precision(reach, regret, travelling)


def belied(search: Search, tail: Tail, slopes: np.ndarray) -> tuple[Mask, Mask]:
    """Where fresh `slopes` at the end cast doubt on the intervals, and where on a bound.

    They may be far noisier than the tail's, or noisy with a flat side to hide a fall in.
    """
    space, slopes = search.space, np.append(1, tail.prices) @ slopes
    inwards = 1.0 * (tail.x >= space.high) - (tail.x <= space.low)
    error = np.hypot(
        standard_error(slopes), _real(tail.slope_error) * tail.prices.any()
    )
    leaving = space.free & (inwards * slopes.mean(0) > SURE * error)
    leaving &= inwards * tail.pull < 0
    noise = slopes.std(0) - 32 * space.eps * abs(slopes).max(0)
    doubtful = noise > SURE * tail.slope_noise.std(0)
    if search.probes is not None and not tail.prices.any():
        doubtful |= (noise > 0) & search.probes.one_sided(tail.x, tail.prices)
    return (inwards == 0) & space.free & doubtful, leaving


def _along_constraints(tail: Tail, free: Mask, pull: Vector) -> Vector:
    """The part of `pull` that no change in the prices would balance."""
    unit = tail.model.diagonal**-0.5 * free
    normals = tail.model.normals[tail.prices > 0]
    if not len(normals) or tail.cut_short[free].any():
        return pull
    balanced = np.linalg.lstsq((normals * unit).T, pull * unit, rcond=None)[0] @ normals
    left = pull - balanced
    return np.where(abs(left) > 1e-9 * abs(balanced), left, 0)


def _inverse(
    matrix: Matrix, doubt: Matrix, basis: np.ndarray
) -> tuple[Matrix, np.ndarray]:
    """Within `basis`, where the curvature is sure. And the directions where it is not."""
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    vectors = basis @ vectors
    errors = np.sqrt((vectors**2 * (doubt**2 @ vectors**2)).sum(0))
    sure = values > 2 * errors + 1e-9
    return vectors[:, sure] / values[sure] @ vectors[:, sure].T, vectors[:, ~sure]


def _drifting(search: Search, tail: Tail, free: Mask, reach: Vector) -> Mask:
    """Where the last iterates went one way, with slopes or losses that bear that out.

    A quadratic model cannot see this in a curved valley, or where the loss levels off.
    """
    total = len(search.samples)
    count = max(total // 6, min(total // 2, 4))
    if count < 2:
        return np.zeros(len(reach), bool)
    places, values, slopes = map(
        np.array, zip(*search.samples[-2 * count :], strict=True)
    )
    weights = np.append(1, tail.prices)
    values, slopes = values @ weights, weights @ slopes
    moved = places[count:].mean(0) - places[:count].mean(0)
    falls = values[:count] - values[count:]
    fell = falls.mean() > SURE * standard_error(falls)
    pull = _along_constraints(tail, free, slopes.mean(0))
    pulled = -np.sign(moved) * pull > SURE * standard_error(slopes)
    least = 1e-3 * np.maximum(abs(tail.x), search.strides.first)
    return (pulled | (fell & (abs(moved) > reach / 2))) & (abs(moved) > least)


def _lost_in_noise(search: Search, x: Vector, reach: Vector) -> Mask:
    """Far out towards no bound, and vague: there noise may have halted an endless fall."""
    space, gone = search.space, x - search.space.start
    endless = np.isinf(np.where(gone > 0, space.high, space.low))
    far = abs(gone) > _FAR * np.maximum(search.strides.first, 0.1)
    return endless & far & (reach > _VAGUE * abs(gone))


def _real(x: np.ndarray | float) -> np.ndarray:
    return np.where(np.isfinite(x), x, 0)
