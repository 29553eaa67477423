"""Models as people first write them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from scipy import special, stats

import jaxmvd as mvd

from ..measure import assert_gradient, assert_matches, assert_refused
from ..models import normal, once, walk
from ..oracles import normal_mean

cdf = stats.norm.cdf
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "draw",
    [
        lambda m, key: mvd.Exponential(1 / m).sample(key),
        slow(lambda m, key: m * jr.exponential(key)),
    ],
    ids=["ours", "by hand"],
)
def test_a_timer_in_the_state(draw):
    def step(m, state, key):
        due, i = state
        due = jnp.where(i == 0, draw(m, key), due)
        return (due, i + 1), due > i

    assert_matches(
        walk(step, (0.0, 0), 15), 4.0, lambda m: np.exp(-np.arange(15) / m).sum()
    )


def test_a_clipped_action():
    def step(m, x, key):
        x += jnp.clip(m + jr.normal(key), -1, 1)
        return x, x > 1.5

    def oracle(m):
        edges = (np.arange(-1000, 1000) + 0.5) / 1000
        one = np.diff(cdf(edges - m), prepend=0, append=1)
        two = np.convolve(one, one)
        tails = (
            x[n * 1000 + 1500 :] for n, x in ((2, two), (3, np.convolve(two, one)))
        )
        return sum(tail.sum() - tail[0] / 2 for tail in tails)

    assert_matches(walk(step, 0.0, 3), 0.3, oracle)


@pytest.mark.slow
@pytest.mark.parametrize("width", [2, 12])
def test_a_window(width):
    def step(c, w, key):
        w = jnp.append(w[1:], jr.normal(key))
        return w, (w > c).all()

    level = 1.0 if width == 2 else -1.5

    def oracle(c):
        filled = np.minimum(np.arange(1, 16), width)
        return (cdf(-c) ** filled * ((filled == width) | (c < 0))).sum()

    assert_matches(walk(step, jnp.zeros(width), 15), level, oracle)


@pytest.mark.slow
def test_a_window_with_a_level_for_each_place():
    def step(c, w, key):
        w = jnp.roll(w, -1).at[-1].set(jr.normal(key))
        return w, (w > c).all()

    loss = walk(step, jnp.full(3, -9.0), 6)
    assert_matches(loss, [0.0, -0.5, 0.0], lambda c: 4 * cdf(-c).prod())


def test_a_delay_line():
    def step(c, line, key):
        line = jnp.append(line[1:], jr.normal(key))
        return line, line[0] > c

    assert_matches(walk(step, jnp.zeros(3), 6), 1.0, lambda c: 4 * cdf(-c))


@pytest.mark.parametrize("traced", [False, slow(True)])
def test_noise_in_some_elements(traced):
    def loss(c, key):
        scales = jnp.arange(2.0) if traced else np.array([0.0, 1.0])

        def step(x, key):
            x += scales * normal(key, 2)
            return x, x[1] > c

        return mvd.expect(mvd.Chain(step, jnp.zeros(2)), 5, key, paths=4096)

    assert_matches(loss, 0.3, lambda c: cdf(-c / np.sqrt(np.arange(1, 6))).sum())


@pytest.mark.slow
def test_a_position_whose_speed_has_the_noise():
    def step(c, x, key):
        x = jnp.array([[1.0, 1], [0, 1]]) @ x + jnp.array([0.0, 1]) * normal(key)
        return x, x[0] > c

    spreads = np.sqrt(np.cumsum(np.arange(1, 4) ** 2))
    assert_matches(walk(step, jnp.zeros(2), 4), 0.5, lambda c: cdf(-c / spreads).sum())


def between(roots):
    """That a normal lies between the first two roots, or the next two, and so on."""
    return np.diff(cdf(np.sort(roots)))[::2].sum()


def early_exercise(s, key):
    y = 40 - s * jnp.exp(0.2 * jr.normal(key))
    return y > 3 + 0.3 * y + 0.03 * y**2


def waves(t):
    turns = 2 * np.pi * np.arange(-9, 10)
    return between(
        np.append(np.pi - np.arcsin(t) + turns, np.arcsin(t) + turns + 2 * np.pi) / 5
    )


ROOTS = [
    pytest.param(
        early_exercise,
        38.0,
        lambda s: between(np.log((40 - np.roots([0.03, -0.7, 3])) / s) / 0.2),
        id="a quadratic of an exponential",
    ),
    slow(
        lambda t, key: (z := normal(key)) ** 3 - 2 * z > t,
        0.4,
        lambda t: between([*np.roots([1, 0, -2, -t]), np.inf]),
        id="a cubic",
    ),
    slow(
        lambda c, key: abs((u := 5 * jr.uniform(key)) - c) < 0.3 * abs(u - 4),
        2.0,
        lambda c: ((c + 1.2) / 1.3 - (c - 1.2) / 0.7) / 5,
        id="two distances",
    ),
    slow(lambda t, key: jnp.sin(5 * normal(key)) < t, 0.4, waves, id="a wave"),
    slow(
        lambda t, key: jnp.cosh(normal(key) - 0.5) < 1 + t**2,
        0.1,
        lambda t: between(0.5 + np.arccosh(1 + t**2) * np.array([-1, 1])),
        id="roots that are close",
    ),
]


@pytest.mark.parametrize("cost, point, oracle", ROOTS)
def test_a_guard_with_a_few_roots(cost, point, oracle):
    assert_matches(once(cost), point, oracle, cap=0.02)


EDGES = np.array([-0.5, 0.2, 0.2, 1.0], np.float32)
STAIRS = {
    "floor": lambda xp, x: xp.floor(x) ** 2,
    "ceil": lambda xp, x: xp.ceil(x) ** 2,
    "round": lambda xp, x: xp.round(x) ** 2,
    "trunc": lambda xp, x: xp.trunc(x) ** 2,
    "a cast": lambda xp, x: xp.asarray(x).astype(int) ** 2,
    "%": lambda xp, x: (x % 4) ** 2,
    "fmod": lambda xp, x: xp.fmod(x, 2.0) ** 2,
    "//": lambda xp, x: (x // 1.5) ** 2,
    "searchsorted": lambda xp, x: xp.searchsorted(EDGES, x) ** 2,
    "digitize": lambda xp, x: xp.digitize(x, EDGES) ** 2,
    "copysign": lambda xp, x: xp.copysign(2 + x**2, x),
    "arctan2": lambda xp, x: xp.arctan2(x, -1.0),
    "floor and a level between": lambda xp, x: xp.floor(x) * (x > 0.5),
}


@pytest.mark.parametrize("name", [x if x == "floor" else slow(x) for x in STAIRS])
def test_a_staircase(name):
    x = (np.arange(-80_000, 80_000) + 0.5) * 1e-4
    values = STAIRS[name](np, x) * 1e-4
    loss = once(lambda t, key: STAIRS[name](jnp, t + normal(key)), paths=16384)
    assert_matches(loss, 0.3, lambda t: values @ stats.norm.pdf(x - t))


def test_randomised_rounding():
    assert_matches(
        once(lambda q, key: jnp.floor(q + jr.uniform(key))), 2.3, lambda q: q
    )


@pytest.mark.slow
def test_a_staircase_of_the_incoming_state():
    def step(t, x, key):
        return t + normal(key), jnp.floor(x) * (x > 0.5)

    assert_matches(
        walk(step, 0.0, 3), 0.3, lambda t: 2 * cdf(t - np.arange(1, 9)).sum()
    )


def test_binomial_thinning():
    def step(p, n, key):
        return n - jr.binomial(key, n, p), 0

    assert_matches(walk(step, 10, 2, lambda _, n: n), 0.3, lambda p: 10 * (1 - p) ** 2)


def simplex(p):
    return jnp.array([p, 0.2, 0.8 - p])


SAMPLERS = {
    "poisson": (lambda t, key: jr.poisson(key, t) ** 2, lambda t: t + t**2),
    "geometric": (lambda t, key: jr.geometric(key, t), lambda t: 1 / t),
    "choice": (
        lambda t, key: jr.choice(key, 3, p=simplex(t)) ** 2,
        lambda t: 3.4 - 4 * t,
    ),
    "categorical": (
        lambda t, key: jr.categorical(key, jnp.log(simplex(t)), shape=(2,)).prod(),
        lambda t: (1.8 - 2 * t) ** 2,
    ),
    "multinomial": (
        lambda t, key: jr.multinomial(key, 5, simplex(t))[:2].prod(),
        lambda t: 4 * t,
    ),
    "binomials under vmap": (
        lambda t, key: jax.vmap(lambda k: jr.binomial(k, 4, t))(jr.split(key)).prod(),
        lambda t: 16 * t**2,
    ),
    "gamma": (
        lambda t, key: jr.gamma(key, 2 + t) < 5 * t,
        lambda t: special.gammainc(2 + t, 5 * t),
    ),
    "beta": (
        lambda t, key: jr.beta(key, 2.0, 1 + t) < t,
        lambda t: special.betainc(2, 1 + t, t),
    ),
    "t": (lambda t, key: jr.t(key, 3 + t) < t, lambda t: stats.t.cdf(t, 3 + t)),
}


@pytest.mark.parametrize("name", [x if x == "poisson" else slow(x) for x in SAMPLERS])
def test_the_samplers_of_jax(name):
    cost, oracle = SAMPLERS[name]
    assert_matches(once(cost), 0.4, oracle)


def test_a_guard_that_no_small_change_flips():
    def step(rate, n, key):
        r = rate * (n > 0)
        return n + 1, jnp.where(r > 0, jr.exponential(key) / jnp.where(r > 0, r, 1), 0)

    assert_matches(walk(step, 0, 3), 1.0, lambda rate: 2 / rate)
    assert_refused(walk(step, 0, 3), 0.0, "parameter that is 0")


@pytest.mark.slow
def test_a_drawdown_from_a_running_peak():
    def step(depth, state, key):
        price = state[0] * jnp.exp(0.3 * jr.normal(key))
        peak = jnp.maximum(state[1], price)
        return (price, peak), 1 - price / peak > depth

    def oracle(depth):
        fall = np.log(1 - depth) / 0.3
        return cdf(fall) + normal_mean(lambda z: cdf(fall - min(z, 0)), 0)

    assert_matches(walk(step, (1.0, 1.0), 2), 0.2, oracle)


@pytest.mark.parametrize(
    "bill",
    [
        lambda x, t: (x - t) * jnp.where(x - t < 0, 1.0, 3.0) + t,
        lambda x, t: jnp.where(x <= t, x, t + 3 * (x - t)),
        lambda x, t: x + 2 * (x > t) * (x - t),
        lambda x, t: x + 2 * jnp.maximum(x - t, 0) + 1e-9 * (x > t) * (x - t) ** 2,
    ],
)
def test_a_tariff_on_a_count_has_no_jump(bill):
    counts = np.arange(60)
    assert_matches(
        once(lambda t, key: bill(1.0 * jr.poisson(key, 3.0), t)),
        2.5,
        lambda t: (
            stats.poisson.pmf(counts, 3) @ (counts + 2 * np.maximum(counts - t, 0))
        ),
    )


@pytest.mark.parametrize(
    "bill",
    [
        lambda x, t: jnp.where(x <= t, x, 3 * x),
        lambda x, t: jnp.where(x > t, (x - t) / (x - t), 0),
        lambda x, t: jnp.exp(1.0 * (x > t)),
    ],
)
def test_a_tariff_that_jumps_is_a_staircase(bill):
    loss = once(lambda t, key: bill(1.0 * jr.poisson(key, 3.0), t))
    assert_refused(loss, 2.5, "staircase")


@pytest.mark.slow
def test_a_t_test_is_right_on_every_key():
    def rejects(level, key):
        x = 0.3 + normal(key, (10,))
        return x.mean() / x.std(ddof=1) * 10**0.5 > level

    assert_matches(once(rejects), 2.2, stats.nct(9, 0.3 * 10**0.5).sf, cap=0.02)


@pytest.mark.slow
def test_a_root_far_in_the_tail_of_an_inverse_transform():
    def step(t, x, key):
        x = 0.25 * x + jr.weibull_min(key, 0.51, 2.6 + t) - 1
        return x, jnp.where(x > 0, jnp.sqrt(x), 0) + x

    def oracle(t):
        random, x, total = np.random.default_rng(0), 0.0, 0.0
        for _ in range(4):
            x = 0.25 * x + 0.51 * random.exponential(size=10**6) ** (1 / (2.6 + t)) - 1
            total += np.mean(np.sqrt(np.maximum(x, 0)) + x)
        return total

    slope = (oracle(0.32) - oracle(0.28)) / 0.04
    assert_gradient(walk(step, 0.0, 4, paths=256), 0.3, slope, cap=0.1)
