"""From a session, finished or not, to its result."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..flat import FlatLoss
from ..minimize import MOST_KEPT_FLOATS
from .precision import SURE, belied, precision_of, student
from .result import STATUSES, Tuned
from .search import Search
from .session import Session
from .space import Mask, Space, Vector
from .tail import standard_error, tail_of

# A gain below this share of the loss is not worth more calls.
_NEGLIGIBLE = 1e-3
# A search that ends on more whole units than this has left no race a chance.
_WANDERED = 25
# An excess of this many times its interval's reach casts doubt on the result.
_DOUBTFUL = 1.3
# How many runs of the search must show no slope, beside the fresh ones.
_LAST = 8


class _Findings(NamedTuple):
    """`excess_error` is that with which the search could place each constraint."""

    low: Vector
    high: Vector
    prices: Vector
    gain: float
    moving: Mask
    excess_error: Vector

    def widened(self, space: Space, unknown: Mask | bool) -> "_Findings":
        """The intervals of the `unknown` parameters reach their bounds."""
        return self._replace(
            low=np.where(unknown, space.low, self.low),
            high=np.where(unknown, space.high, self.high),
        )


def _findings(session: Session, x: Vector, constraints: int) -> _Findings:
    space, search, choice = session.space, session.search, session.choice
    if not search.samples or search.runaway.any():
        prices = np.full(constraints, np.nan)
        return _Findings(
            space.low, space.high, prices, np.inf, search.runaway, np.zeros(constraints)
        )
    tail = tail_of(search)
    reach, gain, moving = precision_of(search, tail)
    if len(session.fresh) > 1:
        slopes = np.array([one.slopes for one in session.fresh])
        doubtful, leaving = belied(search, tail, slopes)
        if (doubtful | leaving).any():
            reach, gain = np.where(space.free, np.inf, 0), np.inf
            moving = moving | leaving
    low, high = space.clip(x - reach), space.clip(x + reach)
    error = standard_error(tail.excess_noise)
    # Rounding in the parameters, and the curvature of a constraint over the last step.
    error += abs(tail.model.normals) @ (8 * space.eps * abs(x) + 0.02 * abs(tail.step))
    if choice is not None:
        whole = space.whole & space.free
        if search is session.searches[0]:
            gain, moving, error = 0.0, np.zeros_like(moving), np.zeros(constraints)
        blur = _blur(session.searches[0])
        unfinished = choice.unfinished and not blur.wide.any()
        gain += choice.regret + blur.regret
        moving = moving | (whole & unfinished) | blur.moving
        # The best real parameters differ from one rival to the next.
        shifted = low + choice.low - choice.x, high + choice.high - choice.x
        ends = np.where(whole, (choice.low, choice.high), space.clip(np.array(shifted)))
        low, high = np.where(
            whole & choice.unfinished & ~blur.wide, (space.low, space.high), ends
        )
        low, high = np.minimum(low, blur.low), np.maximum(high, blur.high)
    return _Findings(
        low, high, tail.prices, np.inf if moving.any() else gain, moving, error
    )


def _level(session: Session, x: Vector) -> Mask:
    """The real parameters with no slope in the last runs, but not at the foot of a bowl."""
    space, search = session.space, session.search
    last = search.samples[-_LAST:] + session.fresh
    level = space.free & ~space.whole & ~np.any([one.slopes for one in last], (0, 1))
    if level.any() and search.probes is not None:
        bends = search.probes.fit(x, search.prices).known
        level &= ~bends | search.probes.one_sided(x, search.prices)
    return level


class _Blur(NamedTuple):
    """Of the `wide` parameters. The others have an empty interval."""

    wide: Mask
    low: Vector
    high: Vector
    regret: float
    moving: Mask


def _blur(search: Search) -> _Blur:
    """The whole parameters that noise spreads over more units than a race can bound."""
    space, tail = search.space, tail_of(search)
    reach, regret, moving = precision_of(search, tail)
    wide = space.whole & np.where(np.isinf(reach), tail.reach > _WANDERED, reach > 1)
    low = np.where(wide, space.clip(np.floor(tail.x - reach)), np.inf)
    high = np.where(wide, space.clip(np.ceil(tail.x + reach)), -np.inf)
    return _Blur(wide, low, high, regret if wide.any() else 0.0, moving & wide)


def report(session: Session, flat: FlatLoss, stopped: bool, interrupted: bool) -> Tuned:
    like, x = session.runs.like, session.best()
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(like))
    found = _findings(session, x, count)
    samples = [one for search in session.searches for one in search.samples]
    mean, error = np.full((2, 1 + count), np.nan)
    unmet, level, status = np.zeros(count, bool), np.zeros(len(x), bool), "stopped"
    if not stopped:
        fresh = np.array([one.values for one in session.fresh])
        mean, error = fresh.mean(0), standard_error(fresh)
        doubt = np.hypot(error[1:], found.excess_error)
        unmet = mean[1:] > max(SURE, student(len(fresh))) * doubt
        level = _level(session, x)
        unknown = level | (mean[1:] > _DOUBTFUL * student(len(fresh)) * doubt).any()
        if unknown.any():
            found = found.widened(session.space, unknown)._replace(gain=np.inf)
        fall = 1e-7 * abs(samples[0].values[0] - mean[0])
        small = max(_NEGLIGIBLE * abs(mean[0]), fall)
        cases = {
            "infeasible": unmet.any(),
            "unbounded": session.search.runaway.any(),
            "unfinished": found.moving.any(),
            "flat": level.any(),
            "noisy": not found.gain <= small,
            "settled": True,
        }
        status = next(name for name, holds in cases.items() if holds)
    prices = found.prices
    if stopped or unmet.any():
        prices = np.full(count, np.nan)
        found = found.widened(session.space, True)

    places = np.array([one.x for one in samples]).reshape(-1, len(x))
    params, last = (
        eqx.combine(jax.device_put(_split(point, flat.floats)), flat.rest)
        for point in (x, places[-1] if samples else x)
    )
    return Tuned(
        params=params,
        last=last,
        history=np.array([one.values[0] for one in samples]),
        grad_norms=np.array([np.linalg.norm(one.slopes[0]) for one in samples]),
        iterates=_split(places, flat.floats) if len(x) <= MOST_KEPT_FLOATS else None,
        interrupted=interrupted,
        _iterate=None,
        interval=(_split(found.low, flat.floats), _split(found.high, flat.floats)),
        value=float(mean[0]),
        value_stderr=float(error[0]),
        slack=_split(-mean[1:], like),
        slack_stderr=_split(error[1:], like),
        price=_split(prices, like),
        gain=float(found.gain),
        calls=session.runs.used,
        failed=session.runs.failed,
        _fresh=len(session.fresh),
        _status=STATUSES.index(status),
        _blamed=(level if status == "flat" else found.moving, unmet),
        _origin=session.space.origin,
    )


def _split(numbers: np.ndarray, like: PyTree) -> Any:
    """The last axis of `numbers`, in the pytree, the shapes and the types of `like`."""
    leaves, tree = jax.tree.flatten(like)
    parts = np.split(numbers, np.cumsum([leaf.size for leaf in leaves], dtype=int), -1)
    with np.errstate(over="ignore"):
        return tree.unflatten(
            part.reshape((*numbers.shape[:-1], *leaf.shape)).astype(leaf.dtype)
            for part, leaf in zip(parts, leaves, strict=False)
        )
