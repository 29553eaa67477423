"""The whole points near another, and the best real parameters to go with each."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .runs import Runs, Sample
from .space import Space, Vector
from .subproblem import Model, solve
from .tail import Tail

# Up to this many whole parameters, neighbours may differ in two of them.
_MOST_PAIRED = 8
# The runs that fit a candidate, and the share of itself that a step may move a parameter.
_MOST_FITS, _FIRST_REACH = 5, 0.25
Point = tuple[float, ...]


class Candidate(NamedTuple):
    """Its other parameters are the best that are known for its whole ones.

    Attributes:
        prices: Of the constraints that those others can meet, and 0 for the rest.
        hard: The rest.
        guess: The model's excess over them, and its change in the loss.
    """

    x: Vector
    prices: Vector
    hard: np.ndarray
    guess: tuple[float, float]


class Candidates:
    """Attributes:
    units: How much each constraint changes in a whole step, and the reach of the others.
    mixed: Whether there are real parameters too.
    """

    def __init__(self, runs: Runs, space: Space, tail: Tail) -> None:
        self._runs, self._space, self._tail = runs, space, tail
        self._guessed: dict[Point, Candidate] = {}
        self._fitted: dict[Point, Candidate] = {}
        self._real = space.free & ~space.whole
        steps = np.where(self._real, tail.reach, space.whole)
        self.units = np.maximum(abs(tail.model.normals) @ steps, 1e-100)
        self.mixed = bool(self._real.any())

    def __getitem__(self, point: Point) -> Candidate:
        return self._fitted.get(point) or self._from_model(point)

    def guess(self, point: Point) -> tuple[float, float]:
        return self._from_model(point).guess

    def corners(self) -> list[Point]:
        """The best of the whole points around the end of the search."""
        x = self._tail.x[self._space.whole]
        if len(x) > 3:
            return [tuple(np.round(x))]
        corners = set(itertools.product(*zip(np.floor(x), np.ceil(x), strict=True)))
        return sorted(sorted(corners), key=self.guess)[:4]

    def around(self, point: Point) -> list[Point]:
        """The most promising first.

        The model may misplace a constraint, so every second one is the least in excess
        of those that would have a lower loss.
        """
        places = (tuple(np.add(point, move)) for move in self._moves)
        places = sorted(filter(self.allows, places), key=self.guess)
        cheaper = [x for x in places if self.guess(x)[1] < self.guess(point)[1]]
        both = itertools.chain(*itertools.zip_longest(places, cheaper))
        return list(dict.fromkeys(x for x in both if x is not None))

    def allows(self, point: Point) -> bool:
        space = self._space
        low, high = space.low[space.whole], space.high[space.whole]
        return bool(((low <= point) & (point <= high)).all())

    def fit(self, point: Point, centre: Point, until: int) -> None:
        """Newton's method on the real parameters, since a whole step outruns the model.

        Its runs share one key, and a run at the end of the search takes out their noise.
        """
        runs, tail = self._runs, self._tail
        if not self.mixed or point in self._fitted or runs.used + 2 > until:
            return
        number, base = self._base
        learnt = self[centre].x - self._from_model(centre).x
        found = self._from_model(point)
        x, last = self._space.clip(found.x + learnt), 0 * learnt
        reach = np.maximum(tail.reach, _FIRST_REACH * abs(x))
        for _ in range(min(_MOST_FITS, until - runs.used)):
            if base is None or (sample := runs.slopes(x, number)) is None:
                break
            change = sample.slopes - base.slopes
            model = tail.model._replace(
                slope=tail.model.slope + change[0],
                excess=tail.model.excess + sample.values[1:] - base.values[1:],
                normals=tail.model.normals + change[1:],
            )
            found = self._solved(model, x, point, reach)
            if (turned := (found.x - x) * last < 0).any():
                reach = np.where(turned, abs(last) / 2, reach)
                found = self._solved(model, x, point, reach)
            x, last = found.x, found.x - x
            if (abs(last) <= tail.reach / 4).all():
                break
            reach = np.where(abs(last) >= 0.75 * reach, 2, 1) * reach
        self._fitted[point] = found

    @functools.cached_property
    def _base(self) -> tuple[int, Sample | None]:
        number = self._runs.number()
        return number, self._runs.slopes(self._tail.x, number)

    @functools.cached_property
    def _moves(self) -> list[Vector]:
        units = np.eye(self._space.whole.sum())
        moves = [0 * units[0], *units, *-units]
        if len(units) <= _MOST_PAIRED:
            pairs = itertools.combinations(moves[1:], 2)
            moves += [one + other for one, other in pairs if (one + other).any()]
            moves += self._trades(units)
        return moves

    def _trades(self, units: np.ndarray) -> Iterator[Vector]:
        """One of a parameter, for as many of another as keep a binding constraint level."""
        normals = self._tail.model.normals[self._tail.prices > 0][:, self._space.whole]
        pairs = itertools.permutations(range(len(units)), 2)
        for normal, (i, j), sign in itertools.product(normals, pairs, (1, -1)):
            if abs(normal[i]) > abs(normal[j]) > 0:
                many = -sign * normal[i] / normal[j]
                for count in np.floor(many), np.ceil(many):
                    yield sign * units[i] + count * units[j]

    def _from_model(self, point: Point) -> Candidate:
        if point not in self._guessed:
            tail = self._tail
            self._guessed[point] = self._solved(tail.model, tail.x, point, tail.reach)
        return self._guessed[point]

    def _solved(
        self, model: Model, x: Vector, point: Point, reach: Vector
    ) -> Candidate:
        """The best of a `model` around `x`, among those with the whole values `point`."""
        space = self._space
        low, high = np.maximum(space.low - x, -reach), np.minimum(space.high - x, reach)
        low[space.whole] = high[space.whole] = point - x[space.whole]
        step, prices = solve(model, low, high)
        excess = (model.excess + model.normals @ step) / self.units
        hard = ~model.normals[:, self._real].any(1) | (excess > 1e-3)
        guess = float(np.maximum(excess, 0) @ hard), model.change(step)
        return Candidate(
            space.clip(space.rounded(x + step)), prices * ~hard, hard, guess
        )
