"""The law of log(G / a), where G is a gamma variable of concentration a.

On this scale the density is bounded and nothing underflows, however small a is, and
float32 resolves the draw however large a is.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import special

from .._core import bits
from . import counts
from .laws import ContinuousLaw, Reals, StandardNormal, unless_rare

# Below this log G, the distribution function is G^a / Gamma(a + 1) to rounding.
_LOG_TINY = -40.0


class LogGammaLaw(ContinuousLaw):
    noise_operands = 2

    def noise(self, words: bits.Words, dtype: Any) -> tuple[Array, ...]:
        return words

    def draw(self, *operands: Array) -> Reals:
        """Marsaglia and Tsang's rejection method, on all elements together."""
        first, second, shape = operands
        boosted = shape < 1
        height = jnp.where(boosted, shape + 1, shape) - 1 / 3

        def uniform(attempt: Any, use: int) -> Reals:
            words = bits.threefry((first, second), attempt, use)
            return bits.uniform(words, shape.dtype)

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            number, pending, log_cube = carry
            normal = counts.normal_quantile(uniform(number, 0))
            offset = normal / jnp.sqrt(9 * height)
            proposal = 3 * jnp.log1p(offset)
            bound = normal**2 / 2 - height * _exp_remainder(proposal)
            accepted = (offset > -1) & (jnp.log(uniform(number, 1)) < bound)
            log_cube = jnp.where(pending, proposal, log_cube)
            return number + 1, pending & ~accepted, log_cube

        valid = (shape > 0) & jnp.isfinite(shape)
        start = jnp.uint32(0), valid, jnp.zeros_like(shape)
        *_, log_cube = lax.while_loop(lambda carry: carry[1].any(), attempt, start)
        boost = jnp.log(height / shape) + jnp.log(uniform(0, 2)) / shape
        return log_cube + jnp.where(boosted, boost, jnp.log1p(-1 / (3 * shape)))

    def surprise(self, value: Array, *operands: Array) -> Reals:
        return unless_rare(jnp.expm1(value), operands[-1])

    def density(self, value: Reals, *parameters: Reals) -> Reals:
        (shape,) = parameters
        direct = shape * (jnp.log(shape) - 1) - lax.lgamma(shape)
        series = (1 / 12 - (1 / 360 - 1 / (1260 * shape**2)) / shape**2) / shape
        stirling = 0.5 * jnp.log(shape / (2 * math.pi)) - series
        peak = jnp.where(shape < 20, direct, stirling)
        return jnp.exp(peak - shape * _exp_remainder(value))

    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        shape, value = jnp.broadcast_arrays(parameters[0], value)
        large, modest, log_draw = _regimes(value, shape)
        draw = jnp.exp(jnp.maximum(log_draw, _LOG_TINY))
        log_tiny = modest * log_draw - lax.lgamma(modest + 1)
        tiny = log_draw < _LOG_TINY
        below = jnp.where(tiny, jnp.exp(log_tiny), lax.igamma(modest, draw))
        above = jnp.where(tiny, -jnp.expm1(log_tiny), lax.igammac(modest, draw))

        # The first term of Temme's uniform expansion.
        eta, root = _eta(value), jnp.sqrt(shape)
        normal = StandardNormal()
        lower, upper = normal.tails(eta * root)
        shift = normal.density(eta * root) / root * (1 / 3 - eta / 12 + eta**2 / 67.5)
        return (
            jnp.where(large, lower + shift, below),
            jnp.where(large, upper - shift, above),
        )

    def support(self, *parameters: Reals) -> tuple[Reals, Reals]:
        (shape,) = parameters
        reach = 50 / shape + 10 * lax.rsqrt(shape)
        return -reach, jnp.log1p(reach)

    def quantiles(self, levels: np.ndarray, *parameters: Reals) -> Reals:
        """The greater of the limit for small draws, and Wilson and Hilferty's cube."""
        (shape,) = parameters
        small = (np.log(levels) + lax.lgamma(shape + 1)) / shape - jnp.log(shape)
        root = 1 - 1 / (9 * shape) + special.ndtri(levels) / (3 * jnp.sqrt(shape))
        return jnp.maximum(small, 3 * jnp.log(jnp.maximum(root, 0)))

    def spread(self, *parameters: Reals) -> Reals:
        (shape,) = parameters
        return jnp.maximum(1 / shape, lax.rsqrt(shape))

    def drift(self, value: Reals, parameter: Reals) -> Reals:
        large, modest, log_draw = _regimes(value, parameter)
        draw = jnp.exp(jnp.maximum(log_draw, _LOG_TINY))
        exact = jnp.where(
            log_draw < _LOG_TINY,
            (lax.digamma(modest + 1) - log_draw) / modest,
            lax.random_gamma_grad(modest, draw) / draw,  # pyright: ignore[reportCallIssue]
        )

        # Temme's inversion: eta = z / sqrt(a) + (eta / 36 - 1 / 3) / a + ...
        eta = _eta(value)
        rate = (
            -eta / 2 + (1 / 6 - eta / 36 + 0.0213 / parameter) / parameter
        ) / parameter
        stretch = jnp.where(value == 0, 1, eta / jnp.expm1(value))
        return jnp.where(large, stretch * rate, exact - 1 / modest)


def _regimes(value: Reals, shape: Reals) -> tuple[Array, Reals, Reals]:
    """Where the expansions take over, and arguments that are quick for the rest."""
    large = shape > (1e4 if shape.dtype == jnp.float64 else 100)
    modest = jnp.where(large, 1, shape)
    return large, modest, jnp.where(large, 0, value + jnp.log(shape))


def _exp_remainder(value: Reals) -> Reals:
    """exp(value) - 1 - value, without cancellation."""
    series = jnp.ones_like(value)
    for order in range(10, 2, -1):
        series = 1 + series * value / order
    return jnp.where(abs(value) < 0.1, series * value**2 / 2, jnp.expm1(value) - value)


def _eta(value: Reals) -> Reals:
    return jnp.sign(value) * jnp.sqrt(2 * _exp_remainder(value))
