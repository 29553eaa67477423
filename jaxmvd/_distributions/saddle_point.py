"""Logs of masses and densities that stay accurate at large counts and concentrations.

The plain formulas subtract terms of size n log n. These have the saddle-point form, in
which every term is of the size of the result, and so is every term of the derivative.
Where the result is -inf, the derivative is 0.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from .laws import Reals

# log n! less Stirling's formula is the series with these terms in 1 / n, 1 / n^3, ...
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188
# Up to this (count - mean) / (count + mean), the deviance comes from its series.
_NEAR = 0.25


@jax.jit
def poisson(count: Reals, rate: Reals) -> Reals:
    return _term(count, count + 1, rate, count - rate)


@jax.jit
def gamma(value: Reals, concentration: Reals) -> Reals:
    """At the rate 1."""
    return _term(concentration - 1, concentration, value, concentration - value - 1)


@jax.jit
def binomial(successes: Reals, failures: Reals, p: Reals, q: Reals) -> Reals:
    """The counts may be reals, and `q` is 1 - `p`."""
    trials, excess = successes + failures, successes * q - failures * p
    return _flat_if_impossible(
        _term(successes, successes + 1, trials * p, excess)
        + _term(failures, failures + 1, trials * q, -excess)
        - _peak(trials)
    )


@jax.jit
def beta(value: Reals, first: Reals, second: Reals) -> Reals:
    total, excess = first + second, first * (1 - value) - second * value
    return _flat_if_impossible(
        _term(first - 1, first, total * value, excess - 1)
        + _term(second - 1, second, total * (1 - value), -excess - 1)
        + (jnp.log(total) - _peak(total))
    )


def _flat_if_impossible(log: Reals) -> Reals:
    with jax.named_scope("jaxmvd_continuous"):
        return jnp.where(log == -jnp.inf, -jnp.inf, log)


def _term(count: Reals, following: Reals, mean: Reals, excess: Reals) -> Reals:
    """log(mean^count exp(-mean) / count!), for a real count above -1.

    `following` is count + 1 and `excess` is count - mean. The caller can give them
    with less rounding.
    """
    with jax.named_scope("jaxmvd_continuous"):
        large, positive = _is_large(count), mean > 0
        log_mean = jnp.log(jnp.where(positive, mean, 1))
        # At a pole the slope is infinite too. A score must not pass for finite there.
        log_pole = jnp.where(~positive & (count < 0), -jnp.inf, log_mean)
        plain = count * log_pole - mean - lax.lgamma(jnp.where(large, 1, following))

        size = jnp.where(large, count, 1)
        near = large & (abs(excess) < _NEAR * (size + mean))
        deviance = jnp.where(
            near,
            _near_deviance(size, jnp.where(near, excess, 0)),
            size * (jnp.log(size) - log_mean) - excess,
        )
        log = jnp.where(large, _stirling(size) - deviance, plain)
        return jnp.where(~positive & (count > 0), -jnp.inf, log)


def _peak(count: Reals) -> Reals:
    """`_term` at a mean of `count`."""
    with jax.named_scope("jaxmvd_continuous"):
        large = _is_large(count)
        small = jnp.where(large, 1, count)
        log = jnp.log(jnp.where(small > 0, small, 1))
        plain = small * log - small - lax.lgamma(small + 1)
        return jnp.where(large, _stirling(jnp.where(large, count, 1)), plain)


def _is_large(count: Reals) -> Reals:
    return count >= (16 if count.dtype == jnp.float64 else 4)


def _stirling(count: Reals) -> Reals:
    """`_peak` for a large count."""
    inverse, series = 1 / count, 0
    for coefficient in reversed(_STIRLING):
        series = coefficient + series * inverse**2
    return -0.5 * jnp.log(2 * math.pi * count) - series * inverse


def _near_deviance(count: Reals, excess: Reals) -> Reals:
    """count log(count / mean) - excess, by the series of the inverse of tanh."""
    ratio, series = excess / (2 * count - excess), 0
    for order in range(27 if ratio.dtype == jnp.float64 else 13, 1, -2):
        series = (1 / order + series) * ratio**2
    return ratio * (excess + 2 * count * series)
