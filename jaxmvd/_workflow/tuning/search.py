"""Stochastic approximation that finds its own scales, and then its own curvature.

Each step minimises a quadratic model under the bounds and the linearised constraints.
A parameter's curvature comes from its stride until probes have measured it. The model
takes in a share `gain` of each new run, which falls once noise rules the steps.
"""

import numpy as np

from .curvature import Curvature, Probes
from .plateaus import is_parabola, levelled, plateaus, widths_of_valleys
from .runs import Runs, Sample
from .space import Mask, Space, Vector
from .strides import Strides
from .subproblem import Model, solve

# The share of the runs that only travel, and the most that they take before probing.
_SCOUTING, _MOST_SCOUTING = 0.25, 60
_MOST_PROBED = 40
_RECENT = 8
# The iterates travel while the gain is above this.
_TRAVELLING = 0.7
# A fall in the loss is clear if it is this many times its noise.
_CLEAR = 4
# Two slopes on one straight flank differ by at most this share.
_STRAIGHT = 0.05
# A step takes this share of the way to a bound, until that is this many first strides.
_TOWARDS_BOUND, _SNAP = 0.5, 0.02


class Search:
    """Attributes:
    samples: The accepted runs, each at an iterate and under a key of its own.
    scouted: How many of them came before the averaging.
    runaway: The parameters that went so far that the search was given up.
    """

    def __init__(self, runs: Runs, space: Space) -> None:
        self.runs, self.space = runs, space
        self.x, self.strides = space.start, Strides(space)
        self.samples: list[Sample] = []
        self.probes: Probes | None = None
        self.scouted, self.gain, self.prices = 0, 1.0, np.zeros(0)
        self.runaway = np.zeros(len(self.x), bool)
        self._model: Model | None = None
        self._surprises: list[Vector] = []
        self._turn = self._cliffs = 0
        self._held, self._braked = np.zeros((2, len(self.x)))
        # A probe as long as a leap would miss the valley too.
        self._valley = np.full(len(self.x), np.inf)

    def run(self, until: int) -> None:
        """Until the count of all runs reaches `until`."""
        runs, free = self.runs, int(self.space.free.sum())
        scouting = min(int(_SCOUTING * (until - runs.used)), _MOST_SCOUTING)
        begins = runs.used + scouting
        probing = 0 < free <= _MOST_PROBED and 5 * free <= until - begins
        while runs.used < until and not self.runaway.any():
            number = runs.number()
            sample = runs.slopes(self.x, number, trial=bool(self.samples))
            if sample is None or self._is_cliff(sample, number, until):
                self._retreat(self._blamed(sample))
                continue
            travelling = runs.used < (until if self.gain > _TRAVELLING else begins)
            if travelling and (leaps := self._leaps(sample, number)).any():
                widths = widths_of_valleys(self.samples[-1], sample)
                self._valley = np.minimum(self._valley, np.where(leaps, widths, np.inf))
                self._retreat(leaps)
                continue
            self.samples.append(sample)
            late = max(runs.used - begins, 0) / max(until - begins, 1)
            if not late:
                self.scouted = len(self.samples)
            elif probing:
                for _ in range(self._probes_due(free)):
                    if runs.used < until:
                        self._probe(sample, number)
            self._step(sample, late)

    def model(self, slopes: np.ndarray, excess: Vector, x: Vector) -> Model:
        metric = self.strides.metric
        if (curvature := self.curvature(x)) is not None:
            metric = curvature.metric(metric)
        return Model(slopes[0], metric, excess, slopes[1:])

    def curvature(self, x: Vector) -> Curvature | None:
        return self.probes and self.probes.fit(x, self.prices)

    def _step(self, sample: Sample, late: float) -> None:
        space, strides, x = self.space, self.strides, self.x
        calm = min(4 * late, 1.0)
        least = 1 / (1 + 12 * late)
        self.gain = gain = float(np.clip(2.5 * strides.agreement - 0.75, least, 1))
        slopes, excess = sample.slopes, sample.values[1:]
        strides.limit(self._overshoot() / 3)
        flat = plateaus(self.samples, strides.length, space)
        strides.limit(flat.widths)
        if flat.lost:  # A constraint mostly opposes the loss, so the search climbs.
            slopes = np.vstack([-slopes[0], slopes[1:]])
        if self._model is None:
            self.prices = np.zeros(len(excess))
        lagrangian = slopes[0] + self.prices @ slopes[1:]
        strides.observe(lagrangian, calm)
        # A turn after a step that a bound held back puts the minimum within that step.
        strides.limit(
            np.where(lagrangian * self._braked > 0, abs(self._braked), np.inf)
        )
        normals = slopes[1:]
        if (old := self._model) is not None:
            self._surprises = [*self._surprises[-_RECENT:], abs(excess - old.excess)]
            excess = old.excess + gain * (excess - old.excess)
            normals = old.normals + gain * (normals - old.normals)
        excess = np.where(flat.bracketed, sample.values[1:], excess)
        normals = np.where(flat.bracketed[:, None], flat.normals, normals)
        slope = gain * lagrangian + (1 - gain) * self._held - self.prices @ normals
        model = self.model(np.vstack([slope, normals]), excess, x)

        reach = 3 * strides.length
        if self.probes is not None:
            reach = np.maximum(reach, self.probes.radius)
        below, above = self._room(x)
        low, high = -np.minimum(below, reach), np.minimum(above, reach)
        step, prices = solve(model, low, high)
        self.prices = np.minimum(prices, self._dearest(normals, reach))
        at_low, at_high = (
            abs(step - (end - x)) <= 1e-9 * reach for end in (space.low, space.high)
        )
        braked = (step <= -0.999 * below) | (step >= 0.999 * above)
        self._braked = np.where(braked & ~at_low & ~at_high, step, 0)
        pull = model.slope + model.bend(step) + self.prices @ normals
        self._held = np.where(at_low | at_high, pull, 0)
        self._model = model._replace(excess=excess + normals @ step)
        self.x = np.select([at_low, at_high], [space.low, space.high], x + step)
        strides.adapt(self.x, self.x - x, gain, calm, self._blur(excess, normals))
        self.runaway = space.runaway(self.x)

    def _blur(self, excess: Vector, normals: np.ndarray) -> Vector:
        """How far the noise of the nearby constraints moves each parameter.

        Those moves turn at random, which says nothing against the length of a stride.
        """
        if len(self._surprises) < _RECENT:
            return np.zeros(len(self.x))
        noise = np.median(self._surprises, axis=0)
        noise = np.where(abs(excess) < 3 * noise, noise, 0)
        squares = self.strides.length**2 * self.space.free
        size = np.maximum(normals**2 @ squares, 1e-100)
        return ((noise / size)[:, None] * abs(normals) * squares).max(0, initial=0)

    def _overshoot(self) -> Vector:
        """The last step, where a slope turned in it beyond all noise, and else infinite.

        On a lopsided loss the many steps down the gentle side would undo each shrinking.
        """
        if len(self.samples) < 4:
            return np.full(len(self.x), np.inf)
        places, values, slopes = map(
            np.array, zip(*self.samples[-_RECENT:], strict=True)
        )
        weights, steps = np.append(1, self.prices), np.diff(places, axis=0)
        slopes = weights @ slopes
        # With no noise, each change in the loss lies between those of the two slopes.
        ends = np.sort([slopes[:-1] * steps, slopes[1:] * steps], axis=0).sum(2)
        changes = np.diff(values @ weights)
        noise = abs(changes - np.clip(changes, *ends)).mean()
        straight = abs(slopes[-2] - slopes[-3]) <= _STRAIGHT * abs(slopes[-2])
        sure = straight & (-slopes[-2] * steps[-1] > _CLEAR * noise)
        sure &= slopes[-1] * steps[-1] > 0
        return np.where(sure, abs(steps[-1]), np.inf)

    def _room(self, x: Vector) -> np.ndarray:
        """How far down and up to go at once. A loss often has a pole at its bound."""
        room = np.array([x - self.space.low, self.space.high - x])
        near = (room <= _SNAP * self.strides.first) | self.space.whole
        return np.where(near, room, _TOWARDS_BOUND * room)

    def _dearest(self, normals: np.ndarray, reach: Vector) -> Vector:
        """A cap for the price of a constraint that cannot be met."""
        pull = max(abs(one.slopes[0]) @ reach for one in self.samples[-_RECENT:])
        return 1e3 * pull / np.maximum(abs(normals) @ reach, 1e-100)

    def _is_cliff(self, sample: Sample, number: int, until: int) -> bool:
        """Whether the loss, or an excess, rose by far more than slope and noise explain.

        A rare event does that too, but also at the last iterate under the same key.
        """
        if not self.samples:
            return False
        recent = np.array([one.values for one in self.samples[-_RECENT:]])
        last = self.samples[-1]
        moved = abs(sample.x - last.x)
        if len(recent) < 3 or (moved <= 0.02 * self.strides.length).all():
            return False
        allowed = (
            recent.max(0) + 3 * np.ptp(recent, axis=0) + 2 * abs(last.slopes) @ moved
        )
        allowed += 1e-5 * abs(recent).max(0)
        allowed[1:] = np.maximum(allowed[1:], abs(sample.slopes[1:]) @ moved / 2)
        if (sample.values > allowed).any() and self.runs.used < until:
            if (before := self.runs.values(last.x, number)) is not None:
                rare = before > allowed
                allowed = np.where(rare, allowed + 2 * (before - last.values), allowed)
        self._cliffs = (sample.values > allowed).any() * (self._cliffs + 1)
        return 0 < self._cliffs <= 3

    def _leaps(self, sample: Sample, number: int) -> Mask:
        """The parameters whose step may have passed over a valley, on to a plateau.

        A rare event's slope comes and goes too, but not under one key.
        """
        none = np.zeros(len(self.x), bool)
        if not self.samples or not levelled(self.samples[-1], sample).any():
            return none
        before = self.runs.slopes(self.samples[-1].x, number)
        if before is None:
            return none
        curvature = self.curvature(before.x)
        # Newton's method lands on the foot of a parabola by design.
        aimed = curvature.known if curvature and is_parabola(before, sample) else none
        return levelled(before, sample) & ~aimed

    def _blamed(self, sample: Sample | None) -> Mask:
        """For a cliff, or for leaving the model's range if there is no `sample`."""
        last = self.samples[-1].x
        step = self.x - last
        if sample is None:
            # The likeliest way out of a model's range is through 0.
            blamed: Mask = (self.x * last <= 0) & (last != 0)
        else:
            rise = sample.slopes[0] * step
            blamed = rise > 0.1 * max(rise.max(), 0)
        return blamed if blamed.any() else step != 0

    def _retreat(self, blamed: Mask) -> None:
        last = self.samples[-1].x
        step = self.x - last
        self.x = last + np.where(blamed, 0.25, 0.5) * step
        if self._model is not None:
            back = self._model.normals @ (self.x - last - step)
            self._model = self._model._replace(excess=self._model.excess + back)
        self.strides.shrink(self.x, blamed)

    def _probes_due(self, free: int) -> int:
        """Many at first and while the iterates travel, and then one in two steps."""
        if self._turn < 2 * free:
            return min(free, 3)
        return 1 if self.gain > _TRAVELLING else len(self.samples) % 2

    def _probe(self, base: Sample, number: int) -> None:
        space, x = self.space, base.x
        (columns,) = np.nonzero(space.free)
        sweep, place = divmod(self._turn, len(columns))
        column, self._turn = columns[place], self._turn + 1
        self.probes = probes = self.probes or Probes(len(x))
        radius = self._radius(probes, x)
        probes.radius = np.where(probes.radius > 0, probes.radius, radius)
        probes.radius[column] = size = radius[column]
        ends = x[column] + np.array([size, -size]) * (-1) ** sweep
        below, above = self._room(x)[:, column]
        ends = np.clip(ends, x[column] - below, x[column] + above)
        ends = np.clip(ends, space.low[column], space.high[column])
        room = abs(ends - x[column])
        moved = x.copy()
        moved[column] = ends[int(room[0] < room[1] / 2)]
        if (sample := self.runs.slopes(moved, number)) is None:
            probes.radius[column] /= 4
        else:
            probes.add(column, base, sample)

    def _radius(self, probes: Probes, x: Vector) -> Vector:
        """How far to probe: so that the slope changes by somewhat more than its noise."""
        space, recent = self.space, self.samples[-2 * _RECENT :]
        places = np.array([one.x for one in recent])
        weights = np.append(1, self.prices)[: len(recent[-1].values)]
        slopes = np.array([weights @ one.slopes[: len(weights)] for one in recent])
        curvature = probes.fit(x, self.prices)
        usual = 2 * np.maximum(places.std(0), self.strides.length)
        wanted = (
            1.5
            * slopes.std(0)
            / np.where(curvature.known, np.diag(curvature.matrix), 1)
        )
        grown = np.where(np.isfinite(np.diag(curvature.error)), 2, 1) * probes.radius
        radius = np.where(curvature.known, np.minimum(wanted, grown), grown)
        radius = np.where(
            probes.radius > 0, np.maximum(radius, probes.radius / 4), usual
        )
        most = np.maximum.reduce([0.3 * abs(x), 0.1 * abs(x - space.start), usual / 2])
        most = np.minimum(
            np.maximum(most, self.strides.first), (space.high - space.low) / 2
        )
        most = np.minimum(most, self._valley / 4)
        least = np.sqrt(space.eps) * np.maximum(abs(x), 1e-3 * most)
        return np.maximum.reduce([np.minimum(radius, most), least, 1.0 * space.whole])
