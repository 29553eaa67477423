"""The incomplete gamma and beta functions. In float32 JAX's fail for large counts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import saddle_point
from .gamma import LogGammaLaw
from .laws import Reals


def half_line_rule(dtype: Any) -> tuple[Reals, Reals]:
    """The double exponential nodes and weights, for an integrand like exp(-x) on x > 0."""
    spacing, steps = (1 / 16, 64) if dtype == jnp.float64 else (1 / 8, 32)
    grid = spacing * np.arange(-steps, steps + 1)
    nodes = np.exp(grid - np.exp(-grid))
    weights = spacing * nodes * (1 + np.exp(-grid))
    return jnp.asarray(nodes, dtype), jnp.asarray(weights, dtype)


def gamma_tails(value: Reals, shape: Reals) -> tuple[Reals, Reals]:
    """P(G <= value) and P(G > value), for a gamma variable of rate 1."""
    with jax.named_scope("jaxmvd_continuous"):
        outside = (value <= 0) | (value == jnp.inf)
        safe = jnp.where(outside, shape, value)
        near = abs(safe - shape) < shape / 2
        log = jnp.log1p(jnp.where(near, safe - shape, 0) / shape)
        log = jnp.where(near, log, jnp.log(safe) - jnp.log(shape))
        # At 0 itself the slope of the expansion is 0 / 0.
        below, above = LogGammaLaw().tails(jnp.where(log == 0, log + 1e-15, log), shape)
        return jnp.where(outside, value > 0, below), jnp.where(
            outside, value <= 0, above
        )


def beta_cdf(x: Reals, y: Reals, a: Reals, b: Reals) -> Reals:
    """P(Beta(a, b) <= x), where y is 1 - x."""
    with jax.named_scope("jaxmvd_continuous"):
        x, y, a, b = jnp.broadcast_arrays(x, y, a, b)
        outside, end = (x <= 0) | (y <= 0), x > 0
        x, y = jnp.where(outside, 0.5, x), jnp.where(outside, 0.5, y)
        # Two steps of the recurrence leave a density with no long tail.
        steps = _density(x, y, a, b) / a - _density(x, y, a + 1, b) / b
        lower = x * (b + 1) < y * (a + 1)
        pairs = (x, y), (y, x), (a + 1, b + 1), (b + 1, a + 1)
        tail = _lower_tail(*(jnp.where(lower, *pair) for pair in pairs))
        below = jnp.where(lower, tail + steps, 1 - (tail - steps))
        return jnp.where(outside, end, below)


def _density(x: Reals, y: Reals, a: Reals, b: Reals) -> Reals:
    """That of the log-odds of a beta variable."""
    return jnp.exp(saddle_point.binomial(a, b, x, y)) * a * (b / (a + b))


def _lower_tail(x: Reals, y: Reals, a: Reals, b: Reals) -> Reals:
    """For x below the mean, by quadrature over the log-odds."""
    nodes, weights = half_line_rule(x.dtype)
    reach = 1 / (a * y - b * x + jnp.sqrt((a + b) * x * y))
    # Written in the less of x and y, the log of the density does not cancel.
    small, size, sign = (
        jnp.where(x < y, *pair)[..., None] for pair in ((x, y), (a, b), (-1, 1))
    )
    shift = sign * reach[..., None] * nodes
    log = size * shift - (a + b)[..., None] * jnp.log1p(small * jnp.expm1(shift))
    return _density(x, y, a, b) * reach * (weights * jnp.exp(log)).sum(-1)
