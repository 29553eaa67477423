"""Whole numbers: a model proposes neighbours, and runs under common keys choose."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .precision import student
from .runs import Runs
from .space import Space, Vector
from .subproblem import solve
from .tail import Tail, standard_error

# Up to this many whole parameters, neighbours may differ in two of them.
_MOST_PAIRED = 8
_MOST_RIVALS, _RUNS_A_RIVAL, _MOST_MOVES = 12, 5, 20
_Point = tuple[float, ...]


class Candidate(NamedTuple):
    """Its other parameters are the best that the model knows for its whole ones.

    Attributes:
        prices: Of the constraints that those others can meet, and 0 for the rest.
        hard: The rest.
        guess: The model's excess over them, and its change in the loss.
    """

    x: Vector
    prices: Vector
    hard: np.ndarray
    guess: tuple[float, float]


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
        self._candidates: dict[_Point, Candidate] = {}
        self._rows: dict[_Point, list[Vector]] = {}
        self._failed: set[_Point] = set()
        self._units = np.maximum(abs(tail.model.normals) @ space.whole, 1e-100)

    def choose(self, until: int) -> Choice:
        """Move to the best neighbour until none is better, or the runs reach `until`."""
        best = tuple(self._space.rounded(self._tail.x)[self._space.whole])
        for _ in range(_MOST_MOVES):
            if (guess := min(self._around(best), key=self._guess)) == best:
                break
            best = guess
        nearest, centres = self._corners(), []
        while best not in centres and (room := until - self._runs.used) >= 4:
            centres.append(best)
            count = int(np.clip(room // _RUNS_A_RIVAL, 2, _MOST_RIVALS))
            others = sorted(self._around(best), key=self._guess)
            field = list(dict.fromkeys([best, *nearest, *others]))[:count]
            best, nearest = (
                self._race(field, self._runs.used + max(room * 2 // 3, 4)),
                [],
            )
        rivals = [x for x in self._rows if x != best and not self._beaten(x, best)]
        best = self._race([best, *rivals], until)
        gains = {x: self._gain(x, best) for x in self._rows if x != best}
        gains = {x: gain for x, gain in gains.items() if not self._beaten(x, best)}
        span = np.array([self._candidate(x).x for x in (best, *gains)])
        regret = max([0.0, *gains.values()])
        return Choice(span[0], span.min(0), span.max(0), regret, best not in centres)

    def _corners(self) -> list[_Point]:
        """The best of the whole points around the end of the search."""
        x = self._tail.x[self._space.whole]
        if len(x) > 3:
            return [tuple(np.round(x))]
        corners = set(itertools.product(*zip(np.floor(x), np.ceil(x), strict=True)))
        return sorted(sorted(corners), key=self._guess)[:4]

    def _around(self, point: _Point) -> Iterator[_Point]:
        space, units = self._space, np.eye(len(point))
        moves = [0 * units[0], *units, *-units]
        if len(point) <= _MOST_PAIRED:
            pairs = itertools.combinations(moves[1:], 2)
            moves += [one + other for one, other in pairs if (one + other).any()]
        low, high = space.low[space.whole], space.high[space.whole]
        places = (np.add(point, move) for move in moves)
        return (tuple(x) for x in places if ((low <= x) & (x <= high)).all())

    def _guess(self, point: _Point) -> tuple[float, float]:
        return self._candidate(point).guess

    def _candidate(self, point: _Point) -> Candidate:
        if point not in self._candidates:
            space, tail, model = self._space, self._tail, self._tail.model
            low = np.maximum(space.low - tail.x, -tail.reach)
            high = np.minimum(space.high - tail.x, tail.reach)
            low[space.whole] = high[space.whole] = point - tail.x[space.whole]
            step, prices = solve(model, low, high)
            excess = (model.excess + model.normals @ step) / self._units
            others = model.normals[:, space.free & ~space.whole].any(1)
            hard = ~others | (excess > 1e-3)
            guess = float(np.maximum(excess, 0) @ hard), model.change(step)
            x = space.clip(space.rounded(tail.x + step))
            self._candidates[point] = Candidate(x, prices * ~hard, hard, guess)
        return self._candidates[point]

    def _race(self, field: list[_Point], until: int) -> _Point:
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
            if count >= 3:
                field = field[: max((until - self._runs.used) // 4, 2)]
            if len(field) == 1:
                break
        return best

    def _extend(self, point: _Point, count: int) -> bool:
        """Whether the model makes sense there."""
        if point not in self._failed and len(self._rows.get(point, ())) < count:
            row = self._runs.values(self._candidate(point).x, self._numbers[count - 1])
            if row is None:
                self._failed.add(point)
                self._rows.pop(point, None)
            else:
                self._rows.setdefault(point, []).append(row)
        return point not in self._failed

    def _losses(self, point: _Point, count: int) -> Vector:
        weights = np.append(1, self._candidate(point).prices)
        return np.array(self._rows[point][:count]) @ weights

    def _excess(self, point: _Point) -> np.ndarray:
        excess = np.array(self._rows[point])[:, 1:] / self._units
        return excess[:, self._candidate(point).hard]

    def _rank(self, point: _Point, count: int) -> tuple[float, float]:
        excess = np.maximum(self._excess(point).mean(0), 0).sum()
        return excess, self._losses(point, count).mean()

    def _gain(self, point: _Point, best: _Point) -> float:
        """The most by which `point` may have the lower loss."""
        count = min(len(self._rows.get(x, ())) for x in (point, best))
        if count < 3:
            return np.inf
        gaps = self._losses(best, count) - self._losses(point, count)
        return float(gaps.mean() + student(count) * standard_error(gaps))

    def _beaten(self, point: _Point, best: _Point) -> bool:
        if min(len(self._rows.get(x, ())) for x in (point, best)) < 3:
            return False
        excess, own = self._excess(point), self._excess(best)
        margin = student(len(excess)) * standard_error(excess)
        least = np.maximum(excess.mean(0) - margin, 0).sum()
        if least > np.maximum(own.mean(0), 0).sum():
            return True
        unsure = (own.mean(0) + student(len(own)) * standard_error(own) > 0).any()
        safer = excess.mean(0).sum() < own.mean(0).sum()
        return self._gain(point, best) <= 0 and not (unsure and safer)
