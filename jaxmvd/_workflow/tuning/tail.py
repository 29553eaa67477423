"""The best guess at the minimum, from the last runs of a search."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..spread import Spread
from .curvature import Curvature
from .search import Search
from .space import Mask, Vector
from .subproblem import Model, solve

# The quadratic model holds within this many lengths of a probe.
_RADII = 4
# A rare event puts a slope off by this many times its usual noise.
_RARE = 8
# Cochran's rule: a mean is nearly normal from this many runs, times their skew squared.
_COCHRAN = 25


@dataclasses.dataclass(frozen=True)
class Tail:
    """The mean of the last iterates, and one step of Newton's method from it.

    Attributes:
        x: Where that step ends.
        model: Around `x`.
        pull: The slope of the Lagrangian at `x` that the step could not remove.
        slope_noise, excess_noise: Of each run, once its place is allowed for.
        reach: How far the model is trusted.
        sparse_slopes, sparse_excess: Whether a few runs carry that noise.
    """

    x: Vector
    step: Vector
    model: Model
    prices: Vector
    pull: Vector
    curvature: Curvature | None
    slope_noise: Float[np.ndarray, "runs n"]
    excess_noise: Float[np.ndarray, "runs constraints"]
    reach: Vector
    sparse_slopes: Mask
    sparse_excess: Mask

    @property
    def cut_short(self) -> Mask:
        return abs(self.step) >= 0.999 * self.reach

    @property
    def slope_error(self) -> Vector:
        return standard_error(self.slope_noise)


def standard_error(rows: np.ndarray) -> Vector:
    """Of the mean along the first axis."""
    if len(rows) < 2:
        return np.full(rows.shape[1:], np.inf)
    return rows.std(0, ddof=1) / np.sqrt(len(rows))


def tail_of(search: Search) -> Tail:
    space, samples = search.space, search.samples
    samples = samples[min(search.scouted, len(samples) - 1) :]
    places, values, slopes = map(np.array, zip(*samples, strict=True))
    prices = search.prices if search.prices.size else np.zeros(values.shape[1] - 1)
    curvature = search.curvature(places[-max(len(places) // 4, 1) :].mean(0))
    residuals = np.append(1, prices) @ slopes
    if curvature is not None:
        residuals -= (places - places[-1]) @ (curvature.matrix * curvature.known).T
    count = _window(search, residuals[-_within_reach(search, places) :], curvature)
    count = _with_rare_events(places, values[:, 0], slopes[:, 0], residuals, count)
    places, values, slopes = places[-count:], values[-count:], slopes[-count:]

    centre = space.clip(places.mean(0))
    model = search.model(slopes.mean(0), values[:, 1:].mean(0), centre)
    reach = 2 * np.maximum(np.ptp(places, axis=0), search.strides.length)
    if search.probes is not None:
        reach = np.maximum(reach, search.probes.radius)
    low, high = space.low - centre, space.high - centre
    step, found = solve(model, np.maximum(low, -reach), np.minimum(high, reach))
    on_bound = [abs(step - end) <= 1e-9 * reach for end in (low, high)]
    x = np.select(on_bound, [space.low, space.high], centre + step)
    measured = np.zeros(len(x), bool) if curvature is None else curvature.known
    moved = model._replace(
        slope=model.slope + model.bend(step) * measured,
        excess=model.excess + model.normals @ step,
    )
    noise = residuals[-count:] + (found - prices) @ slopes[:, 1:]
    excess = values[:, 1:] - (places - centre) @ model.normals.T
    return Tail(
        x,
        step,
        moved,
        found,
        moved.slope + found @ model.normals,
        curvature,
        noise - noise.mean(0),
        excess - excess.mean(0),
        reach,
        _sparse(np.append(1, found) @ slopes, noise),
        _sparse(values[:, 1:], excess),
    )


def _sparse(rows: np.ndarray, noise: np.ndarray) -> Mask:
    """Whether a few rows stand out, as at a rare event, and not for where they were run."""
    return is_sparse(rows) & (noise.std(0) > rows.std(0) / 2)


def is_sparse(rows: np.ndarray) -> Mask:
    """Whether the rows are too few for their skew, so that Student's interval fails."""
    spread, centred = Spread(rows), rows - rows.mean(0)
    skew = ((centred / np.maximum(rows.std(0), 1e-100)) ** 3).mean(0)
    return spread.sparse | (
        ~spread.constant & (_COCHRAN * skew**2 > max(len(rows), _COCHRAN))
    )


def _within_reach(search: Search, places: np.ndarray) -> int:
    """How many of the last runs lie where the probes have measured the curvature."""
    if search.probes is None:
        return len(places)
    radius, least = search.probes.radius, max(len(places) // 4, 1)
    far = (radius > 0) & (abs(places - places[-least:].mean(0)) > _RADII * radius)
    return max(int(np.cumprod(~far.any(1)[::-1]).sum()), least)


def _window(search: Search, residuals: np.ndarray, curvature: Curvature | None) -> int:
    """How many runs to average: all, unless the first of them were still travelling."""
    total = len(residuals)
    least = min(int(3 / search.gain) + 1, total)
    if curvature is None or not curvature.known.any():
        return least if search.gain > 0.3 else max(least, total // 2)
    unit = np.maximum(residuals.std(0), 1e-100)
    counts = np.unique(np.geomspace(least, total, 8).round().astype(int))[::-1]
    scores = [(residuals[-count:] / unit).var(0).sum() / count for count in counts]
    return next(
        int(count)
        for count, score in zip(counts, scores, strict=True)
        if score <= 1.3 * min(scores)
    )


def _with_rare_events(
    places: np.ndarray,
    losses: Vector,
    slopes: np.ndarray,
    residuals: np.ndarray,
    count: int,
) -> int:
    """`count`, or more if a quiet stretch would leave out the rare events before it.

    Such a slope is far off, and throws the search out to where the next is less so. A kink
    does that too, but its slopes explain the change in the loss.
    """
    away = places - places[-count:].mean(0)
    off = abs(residuals - residuals[-count:].mean(0))
    thrown = (abs(away[1:]) > 2 * abs(away[:-1])) & (off[:-1] > 2 * off[1:])
    thrown &= off[:-1] > _RARE * residuals[-count:].std(0)
    change = abs(losses - losses[-count:].mean()) - 1e-5 * abs(losses)
    unexplained = change > 2 * abs(slopes * away).sum(1)
    (rare,) = np.nonzero(thrown.any(1) & unexplained[:-1])
    return max(count, len(places) - int(rare.min(initial=len(places))))
