"""Whole numbers: a model proposes neighbours, and runs under common keys choose."""

import itertools
from typing import NamedTuple

import numpy as np

from .candidates import Candidates, Point
from .precision import student
from .runs import Runs
from .space import Space, Vector
from .tail import Tail, is_sparse, standard_error
from .ties import rounding, stretch

_MOST_RIVALS, _MOST_MOVES = 12, 20
# The runs that a rival takes, without real parameters and with them.
_RUNS_A_RIVAL = 5, 10
_LEAST_KEYS = 3


class Choice(NamedTuple):
    """`low` and `high` span the rivals that may be better, by at most `regret`."""

    x: Vector
    low: Vector
    high: Vector
    regret: float
    unfinished: bool


class Neighbours:
    def __init__(self, runs: Runs, space: Space, tail: Tail) -> None:
        self._runs, self._space, self._tail = runs, space, tail
        self._numbers: list[int] = []
        self._candidates = Candidates(runs, space, tail)
        self._rows: dict[Point, list[Vector]] = {}
        self._failed: set[Point] = set()
        self._least = _LEAST_KEYS

    def choose(self, until: int) -> Choice:
        """Move to the best neighbour until none is better, or the runs reach `until`."""
        space, candidates = self._space, self._candidates
        best = tuple(space.rounded(self._tail.x)[space.whole])
        for _ in range(_MOST_MOVES):
            if candidates.guess(
                guess := candidates.around(best)[0]
            ) >= candidates.guess(best):
                break
            best = guess
        first = candidates.corners()
        if self._tail.prices.any() and not candidates.mixed:
            first.append(tuple(space.rounded(space.start)[space.whole]))
        best, centres = self._climb(best, first, until)
        # A few keys can all miss a rare event, so spare runs repeat the races with more.
        while best in centres and not self._tied_steps(best):
            if until - self._runs.used < 3 * self._least:
                break
            self._least *= 2
            best, centres = self._climb(best, [], until)
        self._least = _LEAST_KEYS
        ended = best in centres
        rivals = [x for x in self._rows if x != best and not self._beaten(x, best)]
        best = self._race([best, *rivals], until)
        rivals = [x for x in self._rows if x != best and not self._beaten(x, best)]
        gains = {
            x: self._gain(x, best)
            for x in rivals
            if not any(self._beaten(x, other) for other in rivals if other != x)
        }
        ends = [(candidates[x].x, gain) for x, gain in {best: 0.0, **gains}.items()]
        for step in self._tied_steps(best):
            run = self._numbers[0], self._rows[best][0]
            ends.append(stretch(self._runs, space, ends[0][0], step, *run, until))
        span, regret = np.array([x for x, _ in ends]), max(gain for _, gain in ends)
        # The last race can end on a new point by a tie, which is no sign of a fall.
        tied = any(np.isfinite(gains.get(x, np.inf)) for x in centres[-1:])
        unfinished = best not in centres and not (tied and ended)
        return Choice(span[0], span.min(0), span.max(0), regret, unfinished)

    def _climb(
        self, best: Point, first: list[Point], until: int
    ) -> tuple[Point, list[Point]]:
        """The last winner, and the points around which there were races."""
        candidates, centres = self._candidates, []
        while best not in centres and (room := until - self._runs.used) >= 4:
            centres.append(centre := best)
            count = int(
                np.clip(room // _RUNS_A_RIVAL[candidates.mixed], 3, _MOST_RIVALS)
            )
            others = [
                x for x in candidates.around(centre) if not self._beaten(x, centre)
            ]
            field = list(dict.fromkeys([centre, *first, *others]))[:count]
            field = self._fitted(field, until - 3 * count)
            best = self._race(
                field, self._runs.used + max((until - self._runs.used) * 2 // 3, 4)
            )
            # A move that paid is tried again.
            first = list(
                filter(candidates.allows, [tuple(2 * np.array(best) - centre)])
            )
        return best, centres

    def _tied_steps(self, best: Point) -> list[Vector]:
        """Towards each rival whose loss is that of `best` under all keys, and away."""
        steps: set[Point] = set()
        for point, rows in self._rows.items():
            count = min(len(rows), len(self._rows.get(best, ())))
            if point == best or not count:
                continue
            own, other = (np.array(self._rows[x][:count])[:, 0] for x in (best, point))
            if (abs(own - other) <= rounding(self._space, own)).all():
                step = np.subtract(point, best).astype(int)
                step //= np.gcd.reduce(step)
                steps |= {tuple(step), tuple(-step)}
        units = np.eye(len(self._space.whole))[self._space.whole]
        return [np.array(x) @ units for x in sorted(steps, key=np.count_nonzero)]

    def _fitted(self, field: list[Point], until: int) -> list[Point]:
        for point in field:
            if point not in self._rows:
                self._candidates.fit(point, field[0], until)
        return field

    def _race(self, field: list[Point], until: int) -> Point:
        """Each round gives all one more key. Those that are clearly worse drop out."""
        best = field[0]
        for count in itertools.count(1):
            due = sum(len(self._rows.get(x, ())) < count for x in field)
            if due > until - self._runs.used:
                break
            if len(self._numbers) < count:
                self._numbers.append(self._runs.number())
            field = [x for x in field if self._extend(x, count)]
            if not field:
                break
            field.sort(key=lambda x, count=count: self._rank(x, count))
            best = field[0]
            field = [best, *(x for x in field[1:] if not self._beaten(x, best))]
            if count >= _LEAST_KEYS:
                field = field[: max((until - self._runs.used) // 4, 2)]
            if len(field) == 1:
                break
        return best

    def _extend(self, point: Point, count: int) -> bool:
        """Whether the model makes sense there."""
        if point not in self._failed and len(self._rows.get(point, ())) < count:
            row = self._runs.values(self._candidates[point].x, self._numbers[count - 1])
            if row is None:
                self._failed.add(point)
                self._rows.pop(point, None)
            else:
                self._rows.setdefault(point, []).append(row)
        return point not in self._failed

    def _losses(self, point: Point, count: int) -> Vector:
        weights = np.append(1, self._candidates[point].prices)
        return np.array(self._rows[point][:count]) @ weights

    def _excess(self, point: Point) -> np.ndarray:
        excess = np.array(self._rows[point])[:, 1:] / self._candidates.units
        return excess[:, self._candidates[point].hard]

    def _rank(self, point: Point, count: int) -> tuple[float, float]:
        excess = np.maximum(self._excess(point).mean(0), 0).sum()
        return excess, self._losses(point, count).mean()

    def _gain(self, point: Point, best: Point) -> float:
        """The most by which `point` may have the lower loss."""
        count = min(len(self._rows.get(x, ())) for x in (point, best))
        if count < _LEAST_KEYS:
            return np.inf
        gaps = self._losses(best, count) - self._losses(point, count)
        # Where a few keys carry the spread, twice their number is no surprise.
        reach = student(count) * (2 if is_sparse(gaps[:, None])[0] else 1)
        return float(gaps.mean() + reach * standard_error(gaps))

    def _beaten(self, point: Point, best: Point) -> bool:
        if min(len(self._rows.get(x, ())) for x in (point, best)) < self._least:
            return False
        excess, own = self._excess(point), self._excess(best)
        margin = student(len(excess)) * standard_error(excess)
        least = np.maximum(excess.mean(0) - margin, 0).sum()
        if least > np.maximum(own.mean(0), 0).sum():
            return True
        unsure = (own.mean(0) + student(len(own)) * standard_error(own) > 0).any()
        safer = excess.mean(0).sum() < own.mean(0).sum()
        return self._gain(point, best) <= 0 and not (unsure and safer)
