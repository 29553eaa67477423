"""The fitted score and tilted pairs, which `Auto` takes on large models."""

import functools
import itertools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import special, stats

import jaxmvd as mvd
from benchmarks.workloads import WORKLOADS
from jaxmvd._engine import rule
from jaxmvd._estimators.scores import values
from jaxmvd._methods import auto

from ..measure import (
    assert_gradient,
    assert_jacobian,
    assert_matches,
    differences,
    repeat,
)
from ..oracles import normal_mean

KEY = jr.key(0)


def assert_scored(loss, params):
    rows = mvd.explain(loss, jnp.asarray(params), KEY).rows
    assert any(", since" in row.treatment for row in rows), rows


@pytest.fixture(params=["fitted", "as chosen"])
def both(request, monkeypatch):
    """For a model on which `Auto` takes tilted pairs."""
    if request.param == "fitted":
        monkeypatch.setattr(auto, "suits_pairs", lambda *_: False)
    rule._compiled.cache_clear()
    yield
    rule._compiled.cache_clear()


def spreading(p, key, horizon=5, paths=2048, **options):
    """Each of 16 cells stays on once it is. The cost is the square of their number."""

    def step(on, key):
        on = on | jr.bernoulli(key, p, (16,))
        return on, 1.0 * on.sum() ** 2

    chain = mvd.Chain(step, jnp.zeros(16, bool))
    return mvd.expect(chain, horizon, key, paths=paths, **options)


def spread(p, discount=1.0, steps=5):
    on = 1 - (1 - np.broadcast_to(p, 16)) ** np.arange(1, steps + 1)[:, None]
    squares = on.sum(1) ** 2 + (on * (1 - on)).sum(1)
    return (squares * discount ** np.arange(steps)).sum()


@pytest.mark.slow
def test_many_coins(both):
    assert_scored(spreading, 0.1)
    assert_matches(spreading, 0.1, spread)


@pytest.mark.slow
def test_many_parameters_in_reverse():
    p = np.linspace(0.05, 0.3, 16)
    assert_scored(spreading, p)
    assert_matches(spreading, p, spread, cap=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("p", [0.0, 1e-6, 1.0])
def test_an_outcome_too_rare_for_a_score_is_left_to_phantoms(p, both):
    assert_gradient(spreading, p, differences(spread, p))


@pytest.mark.slow
def test_rare_and_common_outcomes_in_one_draw():
    assert_matches(spreading, np.tile([0, 0.2, 1e-5, 0.5], 4), spread, cap=0.03)


@pytest.mark.slow
def test_a_discount(both):
    loss = functools.partial(spreading, horizon=mvd.Steps(12, discount=0.8))
    assert_scored(loss, 0.1)
    assert_matches(loss, 0.1, functools.partial(spread, discount=0.8, steps=12))


@pytest.mark.slow
def test_the_fewest_paths_and_an_odd_number_have_no_bias(both):
    for paths in (64, 67):
        loss = functools.partial(spreading, paths=paths)
        slopes = repeat(functools.partial(jax.grad(loss), 0.1), 2000)
        exact = (spread(0.1001) - spread(0.0999)) / 2e-4
        error = slopes.std() / np.sqrt(len(slopes))
        assert abs(slopes.mean() - exact) < 5 * error < 0.02 * exact


def dying(t, key):
    """A population that shrinks and has arrivals, with two costs."""

    def step(n, key):
        keys = jr.split(key)
        n = mvd.Binomial(n, t[0]).sample(keys[0]) + mvd.Poisson(t[1]).sample(keys[1])
        return n, jnp.array([n, n * n], float)

    return mvd.expect(mvd.Chain(step, 40), 10, key, paths=2048)


@pytest.mark.slow
def test_counts_with_several_costs(both):
    def oracle(t):
        mean, variance, total = 40, 0, 0
        for _ in range(10):
            variance = t[0] ** 2 * variance + t[0] * (1 - t[0]) * mean + t[1]
            mean = t[0] * mean + t[1]
            total += np.array([mean, variance + mean**2])
        return total

    assert_scored(lambda t, key: dying(t, key).sum(), [0.8, 3.0])
    assert_jacobian(dying, [0.8, 3.0], oracle)


@pytest.mark.slow
def test_a_stop(both):
    def loss(p, key):
        def step(on, key):
            return on | (jr.uniform(key, (16,)) < p), 1.0

        chain = mvd.Chain(step, jnp.zeros(16, bool))
        return mvd.expect(chain, mvd.Until(jnp.all), key, paths=2048)

    assert_scored(loss, 0.2)
    assert_matches(
        loss, 0.2, lambda p: (1 - (1 - (1 - p) ** np.arange(400)) ** 16).sum()
    )


@pytest.mark.slow
def test_a_choice_by_gumbel_noise_with_stock():
    def loss(t, key):
        def step(stock, key):
            utility = jnp.where(stock > 0, -t + jr.gumbel(key, (8,)), -jnp.inf)
            chosen = jnp.argmax(utility)
            return stock.at[chosen].add(-1), t[chosen]

        return mvd.expect(mvd.Chain(step, jnp.ones(8, int)), 2, key, paths=4096)

    def oracle(t):
        p = special.softmax(-t)
        pairs = itertools.permutations(range(8), 2)
        return sum(p[i] * p[j] / (1 - p[i]) * (t[i] + t[j]) for i, j in pairs)

    t = np.linspace(0, 2, 8)
    assert_scored(loss, t)
    assert_matches(loss, t, oracle)


@pytest.mark.slow
@pytest.mark.parametrize("point", [[0.4, 0.7], [0.4, 0.7, 1.0]])
def test_a_threshold_that_feeds_back(point):
    def loss(t, key):
        level = t[2] if len(t) > 2 else 1

        def step(x, key):
            x = x + t[0] + t[1] * jr.normal(key, (4,))
            return jnp.where(level >= x, x, 0), t[0] * (x > level).sum()

        return mvd.expect(mvd.Chain(step, jnp.zeros(4)), 2, key, paths=4096)

    def oracle(t):
        level = t[2] if len(t) > 2 else 1

        def above(x):
            return stats.norm.sf(level, x + t[0], t[1])

        def second(z):
            return above(x if (x := t[0] + t[1] * z) <= level else 0)

        return 4 * t[0] * (above(0) + normal_mean(second, (level - t[0]) / t[1]))

    assert_scored(loss, point)
    assert_matches(loss, point, oracle)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "paths", "cap"),
    [
        ("call_centre", 512, 0.02),
        ("particle_filter", 2048, 0.06),
        ("production_line", 512, 0.01),
        ("ambulance", 16, 0.3),
    ],
)
def test_a_workload(name, paths, cap):
    model, point, _, known, error = WORKLOADS[name]
    slope = jax.grad(lambda t, key: mvd.expect(*model(t), key, paths=paths))
    samples = repeat(functools.partial(slope, jnp.asarray(point)), 32)
    ours, largest = samples.std(0, ddof=1) / np.sqrt(32), abs(known).max()
    assert (ours < cap * largest).all(), ours
    gap = abs(samples.mean(0) - known)
    assert (gap < 5 * np.hypot(ours, error) + 0.03 * largest).all(), gap


@pytest.mark.slow
def test_the_least_element_by_its_index():
    def loss(t, key):
        def step(state, key):
            x = jr.exponential(key, (20,))
            return state, x[jnp.argmin(x)] > t

        return mvd.expect(mvd.Chain(step, 0), 1, key, paths=4096)

    assert_gradient(loss, 0.05, -20 * np.exp(-1), cap=0.03)


@pytest.mark.slow
def test_a_basket_is_refused_on_no_key():
    """The effects of its assets' shocks can cancel, as if they could not cross it."""

    def loss(strike, key):
        def step(x, key):
            return x + 0.1 * jr.normal(key, (8,)), 0.0

        chain = mvd.Chain(
            step, jnp.ones(8), lambda x: jnp.log(jnp.exp(x.mean())) > strike
        )
        return mvd.expect(chain, 8, key, paths=1024)

    assert_matches(loss, 1.05, lambda strike: stats.norm.sf(strike, 1, 0.1), cap=0.02)


@pytest.mark.slow
def test_a_choice_with_a_masked_option():
    mask = np.array([0, 0, -np.inf] * 6)

    def loss(t, key):
        def step(state, key):
            utility = t * (np.arange(18) == 0) + mask + jr.gumbel(key, (18,))
            return state, jnp.argmax(utility) == 0

        return mvd.expect(mvd.Chain(step, 0), 3, key, paths=4096)

    assert_matches(loss, 0.5, lambda t: 3 * np.exp(t) / (np.exp(t) + 11), cap=0.02)


@pytest.mark.slow
def test_a_level_that_is_infinite_in_some_elements():
    far = np.array([0, np.inf] * 8)

    def loss(level, key):
        def step(on, key):
            on = on | (jr.normal(key, (16,)) > level + far)
            return on, 1.0 * on.sum()

        return mvd.expect(mvd.Chain(step, jnp.zeros(16, bool)), 3, key, paths=2048)

    def oracle(level):
        return 8 * sum(1 - stats.norm.cdf(level) ** n for n in (1, 2, 3))

    assert_matches(loss, 1.0, oracle, cap=0.02)


@pytest.mark.parametrize("count", [2, pytest.param(14, marks=pytest.mark.slow)])
def test_the_clocks_of_an_event_system(count):
    """A unit fails and is mended, and an inspection at each whole time counts it if up."""

    def loss(t, key):
        def fire(state, event, key):
            up, seen = state
            return up ^ (event < 2), seen + (up & (event == 2))

        clocks = [mvd.Exponential(t[::2].mean()), mvd.Exponential(t[1::2].mean()), 1.0]
        system = mvd.EventSystem(
            clocks,
            lambda state: jnp.array([state[0], ~state[0], True]),
            fire,
            (True, 0),
            terminal=lambda state: 1.0 * state[1],
        )
        return mvd.expect(system, mvd.Time(6.5), key, paths=1024)

    def oracle(t):
        fails, mends = t[::2].mean(), t[1::2].mean()
        fading = np.exp(-(fails + mends) * np.arange(1, 7))
        return ((mends + fails * fading) / (fails + mends)).sum()

    point = np.tile([0.4, 0.9], count // 2)
    assert_scored(loss, point)
    assert_matches(loss, point, oracle)


def test_an_event_that_the_fit_has_not_seen_gets_no_wild_weight():
    """Its surprise is a small hazard on every path but one, on which it fires."""
    rng, rows, lanes = np.random.default_rng(0), 4, 64
    costs = rng.normal(size=(rows, 1, lanes))
    surprises = -1e-4 * rng.uniform(size=(rows, 1, lanes))
    surprises[-1, 0, 1] = 1
    tape = values.Rows(*map(jnp.asarray, (np.ones_like(costs), surprises, costs)))
    start, counted = jnp.zeros((1, lanes)), jnp.ones(lanes, bool)
    weights = values.weigh(tape, start, jnp.asarray(rows), counted, lanes, rows)
    assert abs(weights.rows).max() < 2 * abs(costs).sum(0).max()


@pytest.mark.parametrize("read, scored", [(0, True), (1, False)])
def test_a_count_is_scored_if_the_random_state_sets_its_size(read, scored):
    """A rate that follows the time alone leaves pairs that meet."""

    def loss(rate, key):
        def step(state, key):
            served = mvd.Poisson(rate * (1 + state[read] % 3)).sample(key)
            return (jnp.maximum(state[0] + 2 - served, 0), state[1] + 1), 1.0 * state[0]

        return mvd.expect(mvd.Chain(step, (0, 0)), 40, key)

    assert ("sets the size" in str(mvd.explain(loss, 1.2, jr.key(0)))) == scored
