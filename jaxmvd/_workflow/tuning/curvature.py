"""Second derivatives, from pairs of gradients under one key."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .runs import Sample
from .space import Mask, Vector

Matrix = Float[np.ndarray, "n n"]

# A curvature counts once it is this many standard errors above 0.
_SIGNIFICANT = 2.0
# Probes count less from this many radii away, and not at all if enough are nearer.
_NEAR, _ENOUGH = 2.0, 4
_LEAST_EIGENVALUE = 1e-6
# A side is flat if its curvature is below this share of that of both.
_FLAT = 0.1


class Curvature(NamedTuple):
    """The Hessian of the Lagrangian, and the standard error of each entry."""

    matrix: Matrix
    error: Matrix

    @property
    def known(self) -> Mask:
        return np.diag(self.matrix) > _SIGNIFICANT * np.diag(self.error)

    def metric(self, otherwise: Vector) -> Matrix:
        """Positive definite, and no flatter in any direction than the noise can show."""
        metric, known = np.diag(otherwise), np.ix_(self.known, self.known)
        if not self.known.any():
            return metric
        size = np.sqrt(np.diag(self.matrix[known]))
        size = np.outer(size, size)
        matrix, error = self.matrix[known] / size, self.error[known] / size
        doubt = np.minimum((error / np.maximum(abs(matrix), 1e-100)) ** 2, 1)
        np.fill_diagonal(doubt, 0)
        values, vectors = np.linalg.eigh(matrix * (1 - doubt))
        least = np.clip(np.linalg.norm(error, axis=1).mean(), _LEAST_EIGENVALUE, 1)
        metric[known] = size * (vectors * np.maximum(abs(values), least) @ vectors.T)
        return metric


class Probes:
    """Each moves one parameter, and so measures one column of the Hessian."""

    def __init__(self, n: int) -> None:
        self._columns: list[list[tuple[Vector, float, np.ndarray]]] = [
            [] for _ in range(n)
        ]
        self.radius = np.zeros(n)

    def add(self, column: int, base: Sample, moved: Sample) -> None:
        shift = moved.x[column] - base.x[column]
        self._columns[column].append(
            (base.x, shift, (moved.slopes - base.slopes) / shift)
        )

    def one_sided(self, x: Vector, prices: Vector) -> Mask:
        """Where the loss bends on one side of `x` alone."""
        both, *sides = (self.fit(x, prices, side) for side in (0, -1, 1))
        flat = [
            np.diag((one.matrix < _FLAT * both.matrix) & np.isfinite(one.error))
            for one in sides
        ]
        return both.known & (flat[0] | flat[1])

    def fit(self, x: Vector, prices: Vector, side: int = 0) -> Curvature:
        """A column with fewer than two probes is 0, with an infinite error.

        A `side` of 1 takes only the probes that go up, and -1 those that go down.
        """
        n = len(x)
        means, variances = np.zeros((n, n)), np.full((n, n), np.inf)
        for column, probes in enumerate(self._columns):
            probes = [one for one in probes if side * one[1] >= 0]
            if len(probes) < 2:
                continue
            places, shifts, rows = map(np.array, zip(*probes, strict=True))
            rows = np.append(1, prices) @ rows
            away = (places - x) / np.maximum(_NEAR * self.radius, 1e-100)
            away = np.minimum(abs(away).max(1), 1e30)
            # A long probe measures the curvature far from where it starts.
            lengths = abs(shifts) / self.radius[column]
            away = np.maximum(away, lengths / (2 * _NEAR))
            weights = np.minimum(lengths, 1) / (1 + away**2)
            weights = (weights / weights.max()) ** 2 + 1e-12
            if (away < 1).sum() >= _ENOUGH:
                weights = np.where(away < 1, weights, 0)
            weights /= weights.sum()
            means[:, column] = mean = weights @ rows
            spread = weights**2 @ (rows - mean) ** 2
            variances[:, column] = spread / max(1 - weights @ weights, 1e-12)
        return _symmetric(means, variances)


def _symmetric(means: Matrix, variances: Matrix) -> Curvature:
    """Each entry off the diagonal is measured twice. The two should agree."""
    seen = np.isfinite(variances)
    both, count = seen & seen.T, np.maximum(seen + 1.0 * seen.T, 1)
    variances = np.where(seen, variances, 0)
    pooled = (variances + variances.T) / count**2
    pooled = np.where(both, (pooled + (means - means.T) ** 2 / 4) / 2, pooled)
    np.fill_diagonal(pooled, np.diag(variances))
    error = np.where(seen | seen.T, np.sqrt(pooled), np.inf)
    return Curvature((means + means.T) / count, error)
