"""Thresholds that a draw of an earlier step decides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from scipy import signal, stats

import jaxmvd as mvd

from ..measure import assert_matches, assert_refused, methods
from ..models import walk
from ..oracles import nodes, until_exit


def surplus(t, u, key):
    """A premium in every period, and a claim in some."""
    premium, chance, mean = t[:3]
    one, other = jr.split(key)
    u += premium - jr.bernoulli(one, chance) * mean * jr.exponential(other)
    return u, 1.0 * (u < 0)


def periods_in_debt(t):
    premium, chance, mean = t[:3]
    n, k = np.tril_indices(10)
    debt = stats.gamma.sf(1 + premium * (n + 1), k + 1, scale=mean)
    return (stats.binom.pmf(k + 1, n + 1, chance) * debt).sum()


@methods(mvd.Auto(), slow=[mvd.Phantom(slots=2)])
def test_a_drift_between_claims(method):
    loss = walk(surplus, 1.0, 10, method=method)
    assert_matches(loss, [0.5, 0.4, 1.5], periods_in_debt)


@pytest.mark.slow
def test_reverse_mode():
    loss = walk(surplus, 1.0, 10)
    assert_matches(loss, [0.5, 0.4, 1.5] + [0.0] * 10, periods_in_debt)


@pytest.mark.slow
def test_a_stock_that_leaks_until_it_runs_out():
    def loss(t, key):
        def step(x, key):
            one, other = jr.split(key)
            return x - t[0] + jr.bernoulli(one, 0.2) * t[1] * jr.exponential(other), 1.0

        horizon = mvd.Until(lambda x: x < 0)
        return mvd.expect(mvd.Chain(step, 2.3), horizon, key, paths=8192)

    def oracle(t):
        width = t[0] / 400
        x = (np.arange(40_000) + 0.5) * width
        jump = -np.diff(np.exp(-np.append(0, x) / t[1]))
        mass, atom, start, total = np.zeros_like(x), 1.0, 2.3, 0.0
        for _ in range(150):
            total += atom + mass.sum()
            start -= t[0]
            mass = 0.8 * mass + 0.2 * signal.fftconvolve(mass, jump)[: len(x)]
            edges = np.maximum(np.arange(len(x) + 1) * width - start, 0)
            mass = np.append(mass[400:], np.zeros(400))
            mass += 0.2 * atom * -np.diff(np.exp(-edges / t[1]))
            atom *= 0.8 * (start > 0)
        return total

    assert_matches(loss, [1.0, 1.5], oracle, cap=0.02)


def test_noise_in_the_first_state_alone():
    def step(t, x, key):
        return x * t[1], 1.0 * (x * t[1] > t[0])

    def oracle(t):
        return np.maximum(1 - t[0] / t[1] ** np.arange(1, 11), 0).sum()

    assert_matches(walk(step, jr.uniform, 10), [0.5, 0.9], oracle)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (
            lambda a: mvd.LogNormal(0.1, a),
            lambda a: stats.lognorm(a, scale=np.exp(0.1)),
        ),
        (lambda a: mvd.Gamma(2 * a, 1.5), lambda a: stats.gamma(2 * a, scale=1 / 1.5)),
        (lambda a: mvd.Weibull(1.0, 2 * a), lambda a: stats.weibull_min(2 * a)),
    ],
    ids=["lognormal", "gamma", "weibull"],
)
def test_a_law_and_a_growth_that_move(law, exact):
    def step(t, state, key):
        x, i = state
        x = t[1] * jnp.where(i == 0, law(t[0]).sample(key), x) - t[2]
        return (x, i + 1), 1.0 * (x > 2)

    def oracle(t):
        growth = t[1] ** np.arange(1, 7)
        return exact(t[0]).sf((2 + t[2] * (growth - 1) / (t[1] - 1)) / growth).sum()

    assert_matches(walk(step, (0.0, 0), 6), [0.8, 1.2, 0.1], oracle)


def clipped(x, growth):
    return jnp.maximum(x * growth, 0)


def guarded(x, growth):
    return jnp.where(x > 0, x * growth, 0)


def sized(x, growth):
    return jnp.where(x > 0, abs(x) * growth, 0)


@pytest.mark.parametrize(
    "grow",
    [clipped, *(pytest.param(x, marks=pytest.mark.slow) for x in (guarded, sized))],
)
def test_a_fund_that_is_spent_before_it_grows(grow):
    def step(spent, fund, key):
        return grow(fund - spent, jnp.exp(0.3 * jr.normal(key))), 0.0

    def oracle(spent):
        z, weights = nodes(np.log(spent / (10 - spent)) / 0.3, 9)
        left = (10 - spent) * np.exp(0.3 * z) - spent
        return 1 - weights @ (
            stats.norm.pdf(z) * stats.norm.sf(np.log(spent / left) / 0.3)
        )

    assert_matches(walk(step, 10.0, 3, lambda _, fund: 1.0 * (fund <= 0)), 3.2, oracle)


@pytest.mark.slow
def test_a_level_that_is_met_again_counts_once():
    def step(t, state, key):
        x, i = state
        x = jnp.where(i == 0, jr.normal(key), x) + t[1] * (-1.0) ** i
        return (x, i + 1), (i + 1.0) * (x > t[0])

    def oracle(t):
        return 9 * stats.norm.sf(t[0] - t[1]) + 12 * stats.norm.sf(t[0])

    assert_matches(walk(step, (0.0, 0), 6), [0.4, 0.7], oracle)


@pytest.mark.slow
def test_two_levels_that_are_equal_by_chance_are_refused():
    def step(t, state, key):
        x, i = state
        x = jnp.where(i == 0, jr.normal(key), x) + t[i % 2]
        return (x, i + 1), 1.0 * (x > 0.3 + t[2])

    loss = walk(step, (0.0, 0), 3)
    assert_refused(loss, jnp.array([1.0, -1.0, 0.0]), "round numbers")

    def oracle(t):
        return stats.norm.sf(0.3 + t[2] - np.cumsum(t[[0, 1, 0]])).sum()

    assert_matches(loss, [1.0, -0.99, 0.0], oracle)


@pytest.mark.slow
def test_several_funds_are_refused_with_a_remedy():
    def growth(key):
        return jnp.exp(0.3 * jr.normal(key, (6,)))

    def step(spent, funds, key):
        return sized(funds - spent, growth(key)), 0.0

    start = jnp.full(6, 10.0)
    assert_refused(walk(step, start, 2, lambda _, x: 1.0 * (x <= 0).sum()), 4.8, "gone")

    def remedied(spent, state, key):
        funds, gone = state
        return (sized(funds - spent, growth(key)), gone | (funds - spent <= 0)), 0.0

    loss = walk(remedied, (start, jnp.zeros(6, bool)), 2, lambda _, x: 1.0 * x[1].sum())
    assert_matches(loss, 4.8, lambda s: 6 * stats.norm.cdf(np.log(s / (10 - s)) / 0.3))


def test_explain_says_that_the_draw_may_be_old():
    rows = mvd.explain(walk(surplus, 1.0, 10), jnp.ones(3) / 2, jax.random.key(0)).rows
    assert "an earlier one" in next(x for x in rows if x.kind == "comparison").treatment


@pytest.mark.slow
def test_a_running_maximum_is_right_on_every_key():
    def loss(level, key):
        def step(state, key):
            x = state[0] + 0.1 + jr.normal(key)
            return (x, jnp.maximum(state[1], x)), 1.0

        horizon = mvd.Until(lambda state: state[1] > level)
        return mvd.expect(mvd.Chain(step, (0.0, 0.0)), horizon, key, paths=1024)

    def oracle(level):
        return until_exit(
            lambda x, y: stats.norm.pdf(y - x - 0.1), np.ones_like, 0, -70, level
        )

    assert_matches(loss, 3.0, oracle, cap=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("decay", "start"), [(0.2, 0.0), (1.0, 1e5)])
def test_other_numbers_on_the_line_blur_no_root(decay, start):
    def step(t, state, key):
        u, debt = surplus(t, state[0], key)
        total = decay * state[1] + 1 + u - state[0]
        return (u, jnp.minimum(total, jnp.inf)), debt + 1e-12 * total

    assert_matches(walk(step, (1.0, start), 10), [0.05, 0.1, 1.5], periods_in_debt)


@pytest.mark.slow
def test_a_drift_that_rounding_blurs_is_refused():
    def step(t, u, key):
        u = surplus(t, u, key)[0]
        return u, 1.0 * (u < 5000)

    loss, point = walk(step, 5001.0, 10), [0.02, 0.1, 1.5]
    assert_refused(loss, jnp.array(point), "float64")
    with jax.enable_x64():
        assert_matches(loss, point, periods_in_debt)


@pytest.mark.slow
def test_a_tie_on_the_few_paths_that_have_a_claim_is_refused():
    def claim(key):
        return jr.bernoulli(jr.fold_in(key, 0), 0.001) * jr.exponential(key)

    def step(excess, owed, key):
        one, other = map(claim, jr.split(key))
        return jnp.maximum(one - excess, 0), 1.0 * (owed + other > 0)

    assert_refused(walk(step, 0.0, 10, paths=16384), 0.5, "round numbers")


@pytest.mark.slow
def test_a_price_that_is_seldom_drawn_anew():
    def step(level, x, key):
        coin, shock = jr.split(key)
        x = jnp.where(jr.bernoulli(coin, 0.3), price(shock), x)
        return x, 1.0 * (x > level)

    def price(key):
        return jnp.exp(0.6 * jr.normal(key) + 0.8 * jr.normal(jr.fold_in(key, 1)))

    assert_matches(walk(step, price, 5), 1.3, lambda t: 5 * stats.norm.sf(np.log(t)))


@pytest.mark.slow
def test_a_draw_is_not_held_if_the_state_can_scale_it_by_zero():
    def step(spent, fund, key):
        fund = jnp.maximum(fund * (1.05 + 0.2 * jr.normal(key)) - spent, 0)
        return fund, 1.0 * (fund <= 0)

    def oracle(spent):
        z, weights = nodes((spent / 10 - 1.05) / 0.2, 9)
        left = 10 * (1.05 + 0.2 * z) - spent
        lasts = stats.norm.sf((spent / left - 1.05) / 0.2)
        return 2 - weights @ (stats.norm.pdf(z) * (1 + lasts))

    assert_matches(walk(step, 10.0, 2), 6.0, oracle)
