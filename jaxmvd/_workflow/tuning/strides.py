"""The scale of each parameter, found from whether its steps agree."""

import numpy as np

from .space import Mask, Space, Vector

_FIRST_SHARE = 0.1
# The most by which the logarithm of a stride changes in a step, early and late.
_EAGER, _CALM = 0.5, 0.15
_TINY = 1e-100
# A slope counts as at most this many of the usual, so that one cliff stalls nothing.
_SURPRISE = 5.0


class Strides:
    """A stride grows while its parameter keeps its direction, and shrinks as it turns.

    Attributes:
        length: How far each parameter goes on a slope of the usual size.
        agreement: The recent correlation of successive steps, over all parameters.
    """

    def __init__(self, space: Space) -> None:
        self._space, width = space, space.high - space.low
        size = np.where(np.isfinite(width) & (width > 0), width, 1.0)
        own = np.minimum(abs(space.start), np.where(width > 0, width, np.inf))
        size = np.where(own > 0, own, size)
        self.length = np.maximum(_FIRST_SHARE * size, 0.5 * space.whole)
        self.first = self.length.copy()
        self._squares = np.zeros_like(size)
        self._last, self._sizes, self._trend = np.zeros((3, len(size)))
        self._count, self.agreement = 0, 1.0

    def observe(self, slope: Vector, calm: float) -> None:
        """`calm` goes from 0 to 1 as the search turns from travel to averaging."""
        self._count += 1
        share = max(0.25 - 0.2 * calm, 1 / self._count)
        share = np.where(self._trend > 0.6, max(share, 0.25), share)
        most = np.where(self._squares > 0, _SURPRISE**2 * self._squares, np.inf)
        self._squares += share * (np.minimum(slope**2, most) - self._squares)

    @property
    def metric(self) -> Vector:
        """The curvature at which the usual slope gives a step of one stride.

        A parameter that only the constraints feel has no slope yet. If it moved for
        nothing, it would seem to be the only one that can meet them.
        """
        usual = np.sqrt(self._squares)
        usual = np.where(usual > 0, usual, (usual * self.length).max() / self.length)
        return np.maximum(usual, _TINY) / self.length

    def adapt(
        self, x: Vector, step: Vector, gain: float, calm: float, least: Vector
    ) -> None:
        """No stride shrinks below `least`."""
        move = step / (gain * self.length)
        share = max(0.3 - 0.2 * calm, 1 / self._count)
        self._sizes += share * ((move**2 + self._last**2) / 2 - self._sizes)
        product = np.clip(move * self._last / np.maximum(self._sizes, _TINY), -2, 1.2)
        if (moving := move * self._last != 0).any():
            self.agreement += 0.15 * (product[moving].mean() - self.agreement)
        self._trend += 0.2 * (product - self._trend)
        rate = np.where(self._trend > 0.6, _EAGER, _EAGER + (_CALM - _EAGER) * calm)
        # A stride that is far from used up has no need to grow.
        product = np.where((product > 0) & (abs(move) < 0.05), 0, product)
        self._last = move
        self._resize(
            x, np.maximum(np.exp(rate * product), np.minimum(least / self.length, 1))
        )

    def limit(self, most: Vector) -> None:
        self.length = np.minimum(self.length, most)

    def shrink(self, x: Vector, which: Mask) -> None:
        self._resize(x, np.where(which, 0.3, 1))
        self._last, self._trend = self._last * ~which, self._trend * ~which

    def _resize(self, x: Vector, factor: Vector) -> None:
        space = self._space
        least = np.maximum(4 * space.eps * abs(x), 1e-12 * self.first)
        most = np.where(space.free, (space.high - space.low) / 2, np.inf)
        self.length = np.maximum(np.minimum(self.length * factor, most), least)
