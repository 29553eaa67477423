"""The size of the tilt, and the weights that free a difference of its bias.

docs/mathematics.md derives them. Copies are laid out [tangents, sides, ..., lanes].
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key, UInt32

from ..._core import bits
from ..._core.hints import store
from ..base import spread
from .tilts import Evidence

# One pair in so many is not tilted, which bounds every weight.
_UNTILTED = 16
_TILTED = 1 - 1 / _UNTILTED
# A score of this many deviations shows that the pilot has missed some kind of path.
_WILD = 8
# Far below the usual variance of the control, and far above its rounding.
_RIDGE = 1e-3


class Pilot(NamedTuple):
    """Of each path: its totals, their pathwise derivatives, and its score."""

    totals: list[Array]
    slopes: list[Array]
    scores: Float[Array, "tangents lanes"]


class Design:
    """The pairs of a chunk. Each path has so many `repeats` for each tangent.

    Attributes:
        numbers: That of each pair's noise.
        sides: The sign of each copy's tilt.
        steps: The size of the tilt.
    """

    def __init__(
        self,
        pilot: Pilot,
        paths: UInt32[Array, " paths"],
        counted: Bool[Array, " paths"],
        key: Key[Array, ""],
        repeats: int,
        group: int,
    ) -> None:
        self._pilot, self._counted, self._repeats = pilot, counted, repeats
        self._group = group = min(group, len(paths))
        turn = jnp.tile(jnp.arange(repeats, dtype=jnp.uint32), len(paths))
        self.numbers = jnp.repeat(paths, repeats) * np.uint32(repeats) + turn
        # Each half of a group spaces its untilted pairs evenly, from its own offset.
        places = np.arange(len(turn), dtype=np.uint32)
        stream = store(bits.streams(key, (), bits.PAIRS))
        first = jnp.repeat(paths[::group], group * repeats)
        offsets = bits.threefry(stream, first, places % 2)[0]
        self._tilted = store((offsets % _UNTILTED + places // 2) % _UNTILTED != 0)
        self.sides = jnp.outer(jnp.array([1.0, -1.0]), self._tilted)
        self.steps = self._steps(pilot.scores)

    def _mean(self, values: Float[Array, "... paths"]) -> Float[Array, "... groups 1"]:
        counted = self._counted.reshape(-1, self._group)
        groups = jnp.where(
            counted, values.reshape(*values.shape[:-1], *counted.shape), 0
        )
        count = jnp.maximum(counted.sum(-1, keepdims=True), 1)
        return groups.sum(-1, keepdims=True) / count.astype(values.dtype)

    def _each(self, means: Array, repeats: int) -> Float[Array, "... lanes"]:
        return jnp.repeat(means[..., 0], self._group * repeats, -1)

    def _steps(self, scores: Float[Array, "tangents paths"]) -> Array:
        """One over the score's deviation, on the paths where that is largest.

        It is 0 if no path has a score, and the pairs then give the plain score function.
        """
        unit = self._mean(abs(scores))
        squares = (scores / self._each(unit, 1)) ** 2
        steps = jnp.sqrt(3 * self._mean(squares) / self._mean(squares**2)) / unit
        return self._each(jnp.where(jnp.isfinite(steps), steps, 0), self._repeats)

    def derivatives(
        self, totals: list[Array], slopes: list[Array], evidence: Evidence
    ) -> list[Array]:
        """For each cost, an estimate for each path, laid out [tangents, ..., paths]."""
        of_total, of_slope = _weights(evidence, self.steps[:, None], self.sides)
        usual = self._each(self._mean(self._pilot.scores**2), self._repeats)
        # The score is a martingale, so `early` times it has the mean of `squares`.
        excess = evidence.squares - usual[:, None]
        control = (of_total * evidence.early - of_slope * excess).sum(1) - usual
        wild = (self.steps[:, None] * abs(evidence.score) > _WILD).any(1)
        rows = []
        for total, slope, *pilot in zip(totals, slopes, *self._pilot[:2], strict=True):
            level, typical = (self._each(self._mean(x), self._repeats) for x in pilot)
            terms = spread(of_total, total.ndim) * (total - level)
            terms += spread(of_slope, total.ndim) * (slope - typical[:, None])
            row = typical + terms.sum(1)
            each = (spread(x, row.ndim) for x in (control * self.steps**2, wild))
            row -= self._explained(row, *each)
            row = row.reshape(*row.shape[:-1], -1, self._repeats).mean(-1)
            rows.append(row.astype(total.dtype))
        return rows

    def _explained(self, row: Array, control: Array, wild: Array) -> Array:
        """Each half of a group takes the other's coefficient, unless that is `wild`."""

        def halves(x: Array) -> Array:
            return x.reshape(*x.shape[:-1], -1, self._group * self._repeats // 2, 2)

        used = halves(self._tilted & jnp.repeat(self._counted, self._repeats))

        def mean(x: Array) -> Array:
            return jnp.mean(x, -2, keepdims=True, where=used)

        x, y = (one - mean(one) for one in map(halves, (control, row)))
        wild = halves(wild).any(-2, keepdims=True)
        slope = jnp.where(wild, 0, mean(x * y) / (mean(x * x) + _RIDGE))[..., ::-1]
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        return (slope * halves(control)).reshape(row.shape)


def _weights(evidence: Evidence, step: Array, side: Array) -> tuple[Array, Array]:
    """For a copy: the weight of its total, and that of its pathwise derivative."""
    top = jnp.maximum(jnp.maximum(evidence.plus, evidence.minus), 0)
    up, down, one = (jnp.exp(x - top) for x in (evidence.plus, evidence.minus, 0))
    mixture = _TILTED * (up + down) + 2 * (1 - _TILTED) * one
    peak = jnp.where(step > 0, math.sqrt(1.5) / (2 * step), 0)

    def taper(side: float | Array) -> Array:
        return peak * jnp.exp(-((step * evidence.score - side) ** 2) / 4)

    rest = evidence.score * one - taper(1) * up + taper(-1) * down
    return side * taper(side) / _TILTED + rest / mixture, one / mixture
