"""Differences of tilted copies, which `Auto` takes for many draws and few parameters."""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import special, stats

import jaxmvd as mvd

from ..measure import (
    assert_gradient,
    assert_jacobian,
    assert_matches,
    differences,
    repeat,
)

KEY = jr.key(0)


def assert_tilted(loss, params):
    rows = mvd.explain(loss, jnp.asarray(params), KEY).rows
    assert any("tilted copies, since" in row.treatment for row in rows), rows


def cubed(p, key, paths=256):
    """A cubic in the number of heads, whose plain difference is a third too high."""

    def step(heads, key):
        return heads + jr.bernoulli(key, p, (16,)).sum(), 0.0

    chain = mvd.Chain(step, 0, lambda heads: (heads - 16.0) ** 3)
    return mvd.expect(chain, 4, key, paths=paths)


def mean_cubed(p):
    heads = np.arange(65)
    return stats.binom.pmf(heads, 64, p) @ (heads - 16.0) ** 3


def test_the_bias_of_a_difference_is_removed():
    assert_tilted(cubed, 0.25)
    assert_gradient(cubed, 0.25, differences(mean_cubed, 0.25))


@pytest.mark.slow
@pytest.mark.parametrize("paths", [64, 67])
def test_the_fewest_paths_and_an_odd_number_have_no_bias(paths):
    slopes = repeat(functools.partial(jax.grad(cubed), 0.25, paths=paths), 2000)
    exact = differences(mean_cubed, 0.25)
    error = slopes.std() / np.sqrt(len(slopes))
    assert abs(slopes.mean() - exact) < 5 * error < 0.02 * exact


def counting(draw, level, steps=12):
    """The square of how many of 8 draws a step pass a level, with a cost of t[0]."""

    def loss(t, key):
        def step(counts, key):
            return counts + (draw(t, key) > level), 0.0

        chain = mvd.Chain(step, jnp.zeros(8), lambda x: t[0] * x.sum() ** 2)
        return mvd.expect(chain, steps, key, paths=1024)

    return loss


LAWS = {
    "normal": (mvd.Normal, lambda a, b: stats.norm(a, b)),
    "lognormal": (mvd.LogNormal, lambda a, b: stats.lognorm(b, scale=np.exp(a))),
    "gumbel": (mvd.Gumbel, stats.gumbel_r),
    "laplace": (mvd.Laplace, stats.laplace),
    "one array twice": (
        lambda a, b: mvd.Normal(*[a + b] * 2),
        lambda a, b: stats.norm(a + b, a + b),
    ),
    "gamma": (
        lambda a, b: mvd.Gamma(2.0, a + b),
        lambda a, b: stats.gamma(2, scale=1 / (a + b)),
    ),
    "weibull": (
        lambda a, b: mvd.Weibull(a + b, 1.5),
        lambda a, b: stats.weibull_min(1.5, scale=a + b),
    ),
}


def mean_square(t, chance, count=96):
    return t[0] * (count * chance * (1 - chance) + (count * chance) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_continuous_law(name):
    ours, theirs = LAWS[name]
    loss = counting(lambda t, key: ours(t[0], t[1]).sample(key, (8,)), 1.0)
    assert_tilted(loss, [0.4, 0.7])
    assert_matches(loss, [0.4, 0.7], lambda t: mean_square(t, theirs(*t).sf(1.0)))


@pytest.mark.slow
def test_a_law_by_hand_with_a_negative_scale():
    loss = counting(lambda t, key: t[0] - t[1] * jr.normal(key, (8,)), 1.0)
    assert_tilted(loss, [0.4, 0.7])
    assert_matches(loss, [0.4, 0.7], lambda t: mean_square(t, stats.norm.sf(1, *t)))


@pytest.mark.slow
@pytest.mark.parametrize("by_hand", [False, True])
def test_choices(by_hand):
    def draw(t, key):
        logits = jnp.array([0, t[0], -jnp.inf, t[1], t[0] + t[1]])
        if by_hand:
            return jnp.argmax(logits + jr.gumbel(key, (16, 5)), 1).reshape(8, 2).max(1)
        return jr.categorical(key, logits, shape=(8, 2)).max(1)

    def oracle(t):
        low = special.softmax([0, t[0], t[1], t[0] + t[1]])[:2].sum()
        return mean_square(t, 1 - low**2)

    assert_tilted(counting(draw, 1), [0.4, -0.7])
    assert_matches(counting(draw, 1), [0.4, -0.7], oracle)


@pytest.mark.slow
def test_counts_with_several_costs_and_a_parameter_that_moves_no_law():
    def loss(t, key):
        def step(n, key):
            keys = jr.split(key, 3)
            n = mvd.Binomial(n, t[0]).sample(keys[0]) + mvd.Poisson(t[1]).sample(
                keys[1]
            )
            n += mvd.Geometric(t[0]).sample(keys[2])
            return n, jnp.array([t[2] * n, n * n], float)

        return mvd.expect(mvd.Chain(step, 40), 10, key, paths=1024)

    def oracle(t):
        mean, variance, total, failures = 40, 0, 0, 1 / t[0] - 1
        for _ in range(10):
            variance = t[0] ** 2 * variance + t[0] * (1 - t[0]) * mean
            variance += t[1] + failures / t[0]
            mean = t[0] * mean + t[1] + failures
            total += np.array([t[2] * mean, variance + mean**2])
        return total

    assert_tilted(lambda t, key: loss(t, key).sum(), [0.8, 3.0, 2.0])
    assert_jacobian(loss, [0.8, 3.0, 2.0], oracle)


@pytest.mark.slow
def test_a_parameter_that_few_paths_meet():
    """Some pilots see no such path, and the others would tilt too far by their mean."""

    def loss(p, key):
        def step(state, key):
            on, heads = state
            return (
                on,
                heads + jr.bernoulli(key, jnp.where(on, p, 0.5), (16,)).sum(),
            ), 0.0

        def start(key):
            return jr.bernoulli(key, 0.01), 0

        chain = mvd.Chain(step, start, lambda x: x[0] * (x[1] - 16.0) ** 3)
        return mvd.expect(chain, 4, key, paths=64)

    slopes = repeat(functools.partial(jax.grad(loss), 0.25), 40_000)
    exact = 0.01 * differences(mean_cubed, 0.25)
    error = slopes.std() / np.sqrt(len(slopes))
    assert abs(slopes.mean() - exact) < 5 * error < 0.15 * exact


@pytest.mark.slow
def test_a_chance_that_a_moving_state_sets():
    """The state has a pathwise derivative, which the tilt of each draw follows."""

    def loss(t, key):
        def step(x, key):
            heads = jr.bernoulli(key, x, (16,)).mean()
            return t[0] * x + t[1] * heads, x * x

        return mvd.expect(mvd.Chain(step, 0.5), 8, key, paths=1024)

    def oracle(t):
        mean, square, total = 0.5, 0.25, 0
        for _ in range(8):
            total += square
            square = sum(t) ** 2 * square + t[1] ** 2 * (mean - square) / 16
            mean *= sum(t)
        return total

    assert_tilted(loss, [0.3, 0.65])
    assert_matches(loss, [0.3, 0.65], oracle)


@pytest.mark.slow
def test_a_law_need_make_no_sense_where_it_is_not_drawn():
    def draw(t, key):
        def wait():
            return mvd.Exponential(jnp.where(wanted, t[1], -1)).sample(keys[1], (8,))

        keys = jr.split(key)
        wanted = jr.bernoulli(keys[0], 0.5)
        return jax.lax.cond(wanted, wait, lambda: jnp.zeros(8))

    def oracle(t):
        chance = np.exp(-t[1])
        mean = 4 * chance
        variance = mean_square([1], chance, 8) / 2 - mean**2
        return t[0] * (12 * variance + (12 * mean) ** 2)

    assert_tilted(counting(draw, 1.0), [0.4, 0.7])
    assert_matches(counting(draw, 1.0), [0.4, 0.7], oracle)


@pytest.mark.slow
@pytest.mark.parametrize("by_hand", [False, True])
def test_noise_that_is_lost_in_rounding_is_refused(by_hand):
    def draw(t, key):
        loc, scale = t + jnp.ones(8), jnp.array([1e-9] + [1.0] * 7)
        if by_hand:
            return loc + scale * jr.normal(key, (8,))
        return mvd.Normal(loc, scale).sample(key)

    loss = counting(lambda t, key: draw(t[0], key), 1.0)
    assert_tilted(loss, [0.4])
    with pytest.raises(mvd.BiasError, match="edge"):
        jax.grad(loss)(jnp.array([0.4]), KEY)
