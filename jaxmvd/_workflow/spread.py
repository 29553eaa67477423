"""The spread of numbers over repeats, and whether it can bear an error bar."""

import numpy as np
from jaxtyping import Bool, Float

Numbers = Float[np.ndarray, " numbers"]
Flags = Bool[np.ndarray, " numbers"]

# Numbers within this many roundings of each other count as the same.
_ROUNDINGS = 4
# Repeats are few if they are fewer than this number, and than this share of all.
_FEW, _FEW_SHARE = 10, 0.2


class Spread:
    """Running sums of the distances from a typical row, so that no rows are kept."""

    def __init__(self, rows: Float[np.ndarray, "repeats numbers"]) -> None:
        self.typical = np.quantile(rows.astype(float), 0.5, axis=0, method="lower")
        self.rounding = _ROUNDINGS * np.finfo(rows.dtype).eps * abs(self.typical)
        self.count = 0
        self._sum, self._sizes, self._squares, self._largest = np.zeros(
            (4, rows.shape[1])
        )
        self.add(rows)

    def add(self, rows: Float[np.ndarray, "repeats numbers"]) -> None:
        distances = rows - self.typical
        self.count += len(rows)
        self._sum += distances.sum(0)
        self._sizes += abs(distances).sum(0)
        self._squares += (distances**2).sum(0)
        self._largest = np.maximum(self._largest, abs(distances).max(0))

    @property
    def mean(self) -> Numbers:
        return self.typical + self._sum / self.count

    @property
    def error(self) -> Numbers:
        squares = np.maximum(self._squares - self._sum**2 / self.count, 0)
        return np.sqrt(squares / (self.count - 1) / self.count)

    @property
    def constant(self) -> Flags:
        return self._largest <= self.rounding

    @property
    def sparse(self) -> Flags:
        """Whether a few repeats carry the spread.

        The square of the sum of the distances, over the sum of their squares, is k if
        k repeats stand out alike. Under normal noise it is 0.64 of all the repeats.
        """
        few = min(_FEW, _FEW_SHARE * self.count)
        return ~self.constant & (self._sizes**2 < few * self._squares)
