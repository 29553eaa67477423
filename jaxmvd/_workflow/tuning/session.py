"""The stages of `tune`, and their shares of the calls."""

import dataclasses

import numpy as np

from .neighbours import Choice, Neighbours
from .runs import Runs, Sample
from .search import Search
from .space import Space, Vector
from .tail import tail_of

LEAST_CALLS = 10
_MOST_FRESH = 64


class Session:
    """It can be read at any moment, as after Ctrl-C.

    Attributes:
        searches: The first takes whole parameters as real. A second holds them fixed.
        choice: Of the whole parameters.
        fresh: Runs at `end`, under keys that chose nothing.
    """

    def __init__(self, runs: Runs, space: Space) -> None:
        self.runs, self.space = runs, space
        self.searches = [Search(runs, space)]
        self.choice: Choice | None = None
        self.end: Vector | None = None
        self.fresh: list[Sample] = []

    @property
    def search(self) -> Search:
        """The last that has run."""
        return next((x for x in self.searches[::-1] if x.samples), self.searches[0])

    def run(self, calls: int) -> None:
        space, first = self.space, self.searches[0]
        until = calls - int(np.clip(calls // 12, 2, _MOST_FRESH))
        whole, others = ((space.free & x).any() for x in (space.whole, ~space.whole))
        first.run(int(until * (1 if not whole else 0.35 if others else 0.55)))
        if whole and not first.runaway.any():
            neighbours = Neighbours(self.runs, space, tail_of(first))
            self.choice = neighbours.choose(int(until * (0.75 if others else 1)))
            if others:
                x = self.choice.x
                low, high = np.where(space.whole, x, (space.low, space.high))
                fixed = dataclasses.replace(space, start=x, low=low, high=high)
                self.searches.append(Search(self.runs, fixed))
                self.searches[-1].strides.length = first.strides.length
                self.searches[-1].run(until)
        self._evaluate(min(calls, self.runs.used + calls - until))

    def best(self) -> Vector:
        if self.end is not None:
            return self.end
        search = self.search
        if self.choice is not None and search is self.searches[0]:
            return self.choice.x
        if not search.samples:
            return self.space.rounded(self.space.start)
        x = search.samples[-1].x if search.runaway.any() else tail_of(search).x
        return self.space.rounded(x)

    def _evaluate(self, until: int) -> None:
        """The last step was never run. If it leaves the model's range, it is undone."""
        runs, self.end = self.runs, self.best()
        if (sample := self._run_fresh(trial=True)) is None:
            self.end = self.space.rounded(self.search.samples[-1].x)
        else:
            self.fresh.append(sample)
        while runs.used < until:
            sample = self._run_fresh(trial=False)
            assert sample is not None
            self.fresh.append(sample)

    def _run_fresh(self, trial: bool) -> Sample | None:
        """With slopes, which test the search's model, unless a parameter is whole."""
        runs, x = self.runs, self.best()
        if not self.space.whole.any():
            return runs.slopes(x, runs.number(), trial=trial)
        row = runs.values(x, runs.number(), trial=trial)
        return None if row is None else Sample(x, row, np.zeros((len(row), len(x))))
