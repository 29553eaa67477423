"""Quantile functions of counts. Each is monotone in its uniform and its parameters."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Reals = Float[Array, "*shape"]
Counts = Int[Array, "*shape"]

_TERMS_A_PASS = 6
_MOST_UNROLLED = 32


def normal_quantile(uniform: Reals) -> Reals:
    """The normal value that is exceeded with probability `uniform`."""
    edge = 1 - jnp.finfo(uniform.dtype).epsneg
    return math.sqrt(2) * lax.erf_inv(jnp.minimum(1 - 2 * uniform, edge))


def total(weights: Float[Array, "*shape k"]) -> Reals:
    """The sum over the last axis. A short one is unrolled, as in `pick`."""
    if weights.shape[-1] > _MOST_UNROLLED:
        return weights.sum(-1)
    return functools.reduce(
        jnp.add, (weights[..., k] for k in reversed(range(weights.shape[-1])))
    )


def one_hot(
    index: Counts, weights: Float[Array, "*shape k"]
) -> Bool[Array, "*shape k"]:
    return index[..., None] == jnp.arange(weights.shape[-1])


def entry(weights: Float[Array, "*shape k"], index: Counts) -> Reals:
    """The entry at `index` on the last axis, or 0 if there is none."""
    size = weights.shape[-1]
    if size > _MOST_UNROLLED:
        weights = jnp.broadcast_to(
            weights, (*jnp.broadcast_shapes(index.shape, weights.shape[:-1]), size)
        )
        place = jnp.broadcast_to(index, weights.shape[:-1])[..., None]
        found = jnp.take_along_axis(weights, place, -1, mode="clip")[..., 0]
        return jnp.where((index >= 0) & (index < size), found, 0)
    terms = (jnp.where(index == k, weights[..., k], 0) for k in range(size))
    return functools.reduce(jnp.add, terms)


def pick(uniform: Reals, weights: Float[Array, "*shape k"]) -> Counts:
    """An index drawn in proportion to `weights`, and never one of weight 0."""
    size = weights.shape[-1]
    if size <= _MOST_UNROLLED:
        # Unrolled, so that the work stays element-wise across paths.
        running = [weights[..., -1]]
        for column in reversed(range(size - 1)):
            running.append(running[-1] + weights[..., column])
        level = uniform * running[-1]
        passed = ((tail > level) | (tail == running[-1]) for tail in running[:-1])
        return sum(passed, jnp.zeros(uniform.shape, jnp.int32))
    tails = lax.associative_scan(jnp.add, weights, reverse=True, axis=weights.ndim - 1)
    level = uniform * tails[..., 0]
    eligible = (weights > 0) & (tails >= level[..., None])
    return jnp.where(eligible, jnp.arange(size, dtype=jnp.int32), 0).max(-1)


def poisson(uniform: Reals, rate: Reals) -> Counts:
    # The search for a cell tries rates that no path has, which must not overflow.
    rate = jnp.minimum(rate, 2e9)
    small = rate < _largest_searched_mean(rate)
    searched = _search(uniform, small, rate, -rate, lambda count: rate / count)
    expanded = _expand(uniform, rate, (rate,) * 5)
    return jnp.where(small, searched, expanded)


def binomial(uniform: Reals, trials: Counts, probs: Reals) -> Counts:
    # Counting the rarer result keeps the first term of the search from underflowing.
    mirrored = probs > 0.5
    probs = jnp.where(mirrored, 1 - probs, probs)
    uniform = jnp.where(mirrored, 1 - uniform, uniform)
    size = trials.astype(probs.dtype)
    mean, odds = size * probs, probs / (1 - probs)
    small = mean < _largest_searched_mean(mean)
    searched = _search(
        uniform,
        small,
        mean,
        size * jnp.log1p(-probs),
        lambda count: odds * jnp.maximum(size - count + 1, 0) / count,
    )
    spread, skew = probs * (1 - probs), 1 - 2 * probs
    ratios = (
        1,
        skew,
        1 - 6 * spread,
        skew * (1 - 12 * spread),
        1 - 30 * spread * (1 - 4 * spread),
    )
    expanded = _expand(uniform, mean, tuple(size * spread * r for r in ratios))
    count = jnp.minimum(jnp.where(small, searched, expanded), trials)
    return jnp.where(mirrored, trials - count, count)


def _largest_searched_mean(like: Array) -> float:
    return 300.0 if like.dtype == jnp.float64 else 50.0


def _search(
    uniform: Reals,
    wanted: Bool[Array, "*shape"],
    mean: Reals,
    log_first: Reals,
    ratio: Callable[[Array], Reals],
) -> Counts:
    """Walk up from 0 while P(N > count) exceeds `uniform`.

    `ratio(count)` is P(N = count) / P(N = count - 1). All elements walk together.
    """
    tail = -jnp.expm1(log_first)
    # Rounding can leave a remainder in the tail that no term would ever use up.
    negligible = tail * (jnp.finfo(uniform.dtype).eps / 16)

    def walk(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        position, count, term, excess = carry
        for _ in range(_TERMS_A_PASS):
            position = position + 1
            count = count + (excess > 0)
            term = term * ratio(position)
            spent = (term <= negligible) & (position > mean)
            excess = jnp.where(spent, 0, excess - term)
        return position, count, term, excess

    start = (
        jnp.zeros((), uniform.dtype),
        jnp.zeros(uniform.shape, int),
        jnp.exp(log_first),
        jnp.where(wanted & (mean > 0), tail - uniform, 0),
    )
    return lax.while_loop(lambda carry: jnp.any(carry[3] > 0), walk, start)[1]


def _expand(uniform: Reals, mean: Reals, cumulants: tuple[Reals, ...]) -> Counts:
    """The Cornish-Fisher expansion in the cumulants of order 2 to 6.

    Sheppard's corrections give the cumulants of a smooth law that rounds to the
    lattice one. The error in the distribution function falls as variance^(-5/2).
    """
    second, third, fourth, fifth, sixth = cumulants
    variance = jnp.maximum(second - 1 / 12, 1)
    deviation = jnp.sqrt(variance)
    a = third / variance / deviation
    b = (fourth + 1 / 120) / variance / variance
    c = fifth / variance / variance / deviation
    d = (sixth - 1 / 252) / variance / variance / variance
    z = normal_quantile(uniform)
    y = z * z
    even = (
        a * (y - 1) / 6
        + c * ((y - 6) * y + 3) / 120
        - a * b * ((y - 5) * y + 2) / 24
        + a**3 * ((12 * y - 53) * y + 17) / 324
    )
    odd = (
        b * (y - 3) / 24
        - a**2 * (2 * y - 5) / 36
        + d * ((y - 10) * y + 15) / 720
        - a * c * ((2 * y - 17) * y + 21) / 180
        - b**2 * ((3 * y - 24) * y + 29) / 384
        + a**2 * b * ((14 * y - 103) * y + 107) / 288
        - a**4 * ((252 * y - 1688) * y + 1511) / 7776
    )
    # The whole part stays apart, since float32 cannot hold it beside the fraction.
    whole = jnp.floor(mean)
    offset = jnp.floor(mean - whole + 0.5 + deviation * (z + even + z * odd))
    return jnp.maximum(whole.astype(int) + offset.astype(int), 0)
