"""The best step of a quadratic model, within a box and linear constraints."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize

from .space import Vector

# The penalty on a constraint, in units in which the curvature is 1.
_STIFFNESS = 1e8
_TINY, _LEAST_SLACK = 1e-150, 1e-10
_PRECISE = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 200}


class Model(NamedTuple):
    """The loss changes by slope @ d + d @ metric @ d / 2, the constraints by normals @ d.

    A `metric` that is a vector stands for a diagonal matrix.
    """

    slope: Vector
    metric: Float[np.ndarray, "n ..."]
    excess: Float[np.ndarray, " constraints"]
    normals: Float[np.ndarray, "constraints n"]

    @property
    def diagonal(self) -> Vector:
        return self.metric if self.metric.ndim == 1 else np.diag(self.metric)

    def bend(self, step: Vector) -> Vector:
        """The change in the slope."""
        return self.metric * step if self.metric.ndim == 1 else self.metric @ step

    def change(self, step: Vector) -> float:
        return float(step @ (self.slope + self.bend(step) / 2))


def solve(model: Model, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """The step from `low` to `high`, and the price of each constraint.

    Constraints that are out of reach are only brought nearer.
    """
    free, step = low < high, np.clip(0.0, low, high)
    prices = np.zeros(len(model.excess))
    if not free.any():
        return step, prices
    slope, excess = model.slope + model.bend(step), model.excess + model.normals @ step
    unit = model.diagonal[free] ** -0.5
    slope, normals = slope[free] * unit, model.normals[:, free] * unit
    low, high = ((end - step)[free] / unit for end in (low, high))
    norms = np.linalg.norm(normals, axis=1)
    moved = norms > _TINY
    normals, excess = normals[moved] / norms[moved, None], excess[moved] / norms[moved]
    # One that is far out of reach would leave the others no digits.
    excess = np.minimum(excess, 4 * abs(normals) @ np.maximum(-low, high))
    excess = excess - _out_of_reach(excess, normals, low, high)
    size = max(abs(slope).max(), excess.max(initial=0), _TINY)
    scaled = slope / size, excess / size, normals, low / size, high / size
    if model.metric.ndim == 1:
        found, multipliers = _separable(*scaled)
    else:
        metric = model.metric[np.ix_(free, free)] * np.outer(unit, unit)
        found, multipliers = _dense(metric, *scaled)
    step[free] += np.clip(found * size, low, high) * unit
    prices[moved] = multipliers * size / norms[moved]
    return step, prices


def _out_of_reach(excess: Vector, normals: Vector, low: Vector, high: Vector) -> Vector:
    """What is left of each excess after the best step in most of the box."""
    size = excess.max(initial=0)
    if size <= 0:
        return np.zeros_like(excess)
    low, high = 0.8 * low / size, 0.8 * high / size

    def left(step: Vector) -> Vector:
        return np.maximum(excess / size + normals @ step, 0)

    def squares(step: Vector) -> tuple[float, Vector]:
        return float(left(step) @ left(step)) / 2, left(step) @ normals

    if len(excess) == 1:
        return left(np.where(normals[0] > 0, low, high)) * size
    box = optimize.Bounds(low, high)  # pyright: ignore[reportArgumentType]
    best = optimize.minimize(squares, 0 * low, jac=True, bounds=box, options=_PRECISE)
    return left(best.x) * size


def _separable(
    slope: Vector, excess: Vector, normals: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """By the dual, which has one variable for each constraint."""

    def step(prices: Vector) -> Vector:
        return np.clip(-slope - prices @ normals, low, high)

    def dual(prices: Vector) -> tuple[float, Vector]:
        d = step(prices)
        left = excess + normals @ d
        return -float(d @ (slope + d / 2) + prices @ left), -left

    prices = np.zeros(len(excess))
    if (dual(prices)[1] < 0).any():
        box = [(0, _STIFFNESS)] * len(excess)
        prices = optimize.minimize(
            dual, prices, jac=True, bounds=box, options=_PRECISE
        ).x
    return step(prices), prices


def _dense(
    metric: Vector,
    slope: Vector,
    excess: Vector,
    normals: Vector,
    low: Vector,
    high: Vector,
) -> tuple[Vector, Vector]:
    """As bounded least squares, with a slack for each constraint."""
    (m, n), weight = normals.shape, _STIFFNESS**0.5
    root = linalg.cholesky(metric)
    matrix = np.block([[root, np.zeros((n, m))], [weight * normals, np.eye(m)]])
    target = -np.append(linalg.solve_triangular(root, slope, trans=1), weight * excess)
    box = np.append(low, np.zeros(m)), np.append(high, np.full(m, np.inf))
    found = optimize.lsq_linear(matrix, target, box, "bvls", tol=1e-14, max_iter=500).x
    prices = _STIFFNESS * np.maximum(excess + normals @ found[:n], 0)
    return found[:n], np.where(found[n:] > _LEAST_SLACK, 0, prices)
