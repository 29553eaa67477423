"""The standard normal between two bounds, accurate however far out they lie."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from .bisection import bisect
from .laws import Reals

_LOG_ROOT = math.log(2 * math.pi) / 2
# So many standard deviations beyond the peak, no float holds the probability left.
BEYOND = 40


class Window(NamedTuple):
    """The law of `sign` * Z, where the sign makes the window lean to the lower tail.

    Attributes:
        log_low, log_high: The log of the normal distribution function at each end.
    """

    sign: Reals
    low: Reals
    high: Reals
    log_low: Reals
    log_high: Reals

    @property
    def share(self) -> Reals:
        """The part of the probability below `high` that lies above `low`."""
        return -jnp.expm1(self.log_low - self.log_high)

    def log_density(self, point: Reals) -> Reals:
        return -(point**2) / 2 - _LOG_ROOT - self.log_high - jnp.log(self.share)

    def density(self, point: Reals) -> Reals:
        return jnp.exp(self.log_density(point))

    def tails(self, point: Reals) -> tuple[Reals, Reals]:
        """The probabilities below and above a point of the window."""
        log = log_cdf(point)
        below = -jnp.exp(log - self.log_high) * jnp.expm1(self.log_low - log)
        return below / self.share, -jnp.expm1(log - self.log_high) / self.share

    def quantile(self, level: Reals) -> Reals:
        fraction = jnp.exp(self.log_low - self.log_high) + level * self.share
        # A fraction that has rounded to 1 must not give an infinite point.
        margin = jnp.finfo(level.dtype).eps
        return log_quantile(self.log_high + (jnp.log(fraction) - margin))

    def moments(self) -> tuple[Reals, Reals]:
        """The mean and the variance, by quadrature: the formulas cancel far in a tail."""
        nodes, weights = (
            jnp.asarray(x, self.low.dtype) for x in np.polynomial.legendre.leggauss(64)
        )
        peak = jnp.minimum(self.high, 0)[..., None]
        reach = 81 / (jnp.sqrt(peak**2 + 81) - peak)
        low = jnp.maximum(self.low[..., None] - peak, -reach)
        high = jnp.minimum(self.high[..., None] - peak, reach)
        offsets = low + (high - low) * (nodes + 1) / 2
        weights = weights * jnp.exp(-offsets * (peak + offsets / 2))
        weights = weights / weights.sum(-1, keepdims=True)
        mean = (weights * offsets).sum(-1, keepdims=True)
        return (peak + mean)[..., 0], (weights * (offsets - mean) ** 2).sum(-1)

    def second_moment(self) -> Reals:
        ends = [end * self.density(end) for end in (self.low, self.high)]
        return 1 + ends[0] - ends[1]


def window(low: Reals, high: Reals) -> Window:
    """For finite bounds. Call it where comparisons are declared continuous."""
    mirrored = low + high > 0
    low, high = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
    sign = jnp.where(mirrored, -1, 1).astype(low.dtype)
    return Window(sign, low, high, log_cdf(low), log_cdf(high))


def recentre(window: Window, first: Reals, second: Reals) -> tuple[Reals, Reals]:
    """A mean near the window and a random cut, from two uniforms.

    A unit normal of that mean, between the cut and `window.high`, has the window's law.
    The two densities differ by the factor exp(-mean * point), and the cut is a step of
    slice sampling on that factor. The mean leaves 0 as a square, since the slope of the
    cut has a variance like mean'² / mean.
    """
    distance = jnp.maximum(-window.high, 0)
    rate = distance * jnp.minimum(distance, 1)
    return -rate, window.quantile(first) + jnp.log(second) / jnp.maximum(rate, 1e-12)


def between(low: Reals, high: Reals, uniform: Reals) -> Reals:
    """The standard normal between bounds near 0. A small uniform gives a large value.

    The ends are drawn in by more than rounding can add. A clip would leave the result
    with no slope in `uniform` on a few paths.
    """
    eps = float(jnp.finfo(uniform.dtype).eps)

    def end(bound: Reals, inward: int) -> Reals:
        level = lax.erf((bound + inward * 16 * eps * abs(bound)) * math.sqrt(0.5))
        return level + inward * 4 * eps * abs(level)

    bottom = end(low, 1)
    top = jnp.maximum(end(high, -1), bottom)
    width = jnp.maximum((top - bottom) * (1 - 4 * eps), eps**2)
    return math.sqrt(2) * lax.erf_inv(top - uniform / (1 / width))


@jax.jit
def squared_quantile(window: Window, level: Reals) -> Reals:
    """The quantile under the window's density times the square of the point."""

    def gathered(point: Reals) -> Reals:
        return window.tails(point)[0] - point * window.density(point)

    target = gathered(window.low) + level * window.second_moment()
    low = jnp.maximum(window.low, jnp.minimum(window.high, 0) - 12)
    high = jnp.broadcast_to(jnp.minimum(window.high, 12), target.shape)
    return bisect(lambda point: gathered(point) - target, low, high)


def _far(like: Reals) -> float:
    """From this distance on the series is exact, and soon after `erfc` underflows."""
    return 30.0 if like.dtype == jnp.float64 else 8.0


def _log_mills(square: Reals) -> Reals:
    """log(P(Z > z) / exp(-z² / 2)), by the asymptotic series in 1 / z²."""
    series = jnp.ones_like(square)
    for odd in range(13, 0, -2):
        series = 1 - odd * series / square
    return jnp.log(series) - jnp.log(square) / 2 - _LOG_ROOT


@jax.jit
def log_cdf(point: Reals) -> Reals:
    """JAX's `log_ndtr` has a slope that is too coarse far in the lower tail."""
    far = point < -_far(point)
    square = jnp.where(far, point, _far(point)) ** 2
    near = jnp.where(far, 0, point)
    tail = lax.erfc(jnp.where(near < 0, -near, near) * math.sqrt(0.5)) / 2
    lower = jnp.log(jnp.where(near < 0, tail, 1))
    middle = jnp.where(near < 0, lower, jnp.log1p(-tail))
    return jnp.where(far, _log_mills(square) - square / 2, middle)


@jax.custom_jvp
def _log_quantile(log: Reals) -> Reals:
    """The inverse of `log_cdf`."""
    edge = -(_far(log) ** 2) / 2 - 5
    deep = jnp.minimum(log, edge)
    square = -2 * deep
    for _ in range(5):
        square = 2 * (_log_mills(square) - deep)
    below, above = jnp.exp(jnp.maximum(log, edge)), -jnp.expm1(log)
    middle = ndtri(jnp.minimum(below, above))
    middle = jnp.where(below < above, middle, -middle)
    return jnp.where(log < edge, -jnp.sqrt(square), middle)


@_log_quantile.defjvp
def _log_quantile_jvp(operands: Any, tangents: Any) -> tuple[Reals, Reals]:
    point = log_quantile(*operands)
    _, slope = jax.jvp(log_cdf, (point,), (jnp.ones_like(point),))
    return point, tangents[0] / slope


# Under `jit` every trace holds the same rule, so a model with it is compiled once.
log_quantile = jax.jit(_log_quantile)
