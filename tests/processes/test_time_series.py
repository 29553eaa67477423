"""Rates that depend on the time, inputs by step, and results by step or by time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmvd as mvd

from ..measure import assert_jacobian, assert_matches, methods

KEY = jax.random.key(0)
slow = lambda method: pytest.param(method, marks=pytest.mark.slow)  # noqa: E731


def counter(rates, bound, cost=None):
    return mvd.JumpProcess(rates, lambda n, _: n + 1, 0, cost, abs, bound)


@methods(mvd.Auto(), slow(mvd.Score()))
def test_a_rate_that_rises(method):
    def loss(params, key):
        process = counter(lambda n, t: params[0] * t, lambda n: 2 * params[0])
        return mvd.expect(process, mvd.Time(params[1]), key, method=method)

    assert_matches(loss, [1.5, 2.0], lambda x: x[0] * x[1] ** 2 / 2, cap=0.02)


@pytest.mark.slow
def test_infinite_servers_under_a_schedule():
    times = np.array([0.5, 1.0, 2.5])

    def busy(params, key):
        process = mvd.JumpProcess(
            lambda n, t: [params[t.astype(int)], params[3] * n],
            lambda n, event: n + 1 - 2 * event,
            0,
            terminal=abs,
            bound=lambda n: [params[:3].max(), params[3] * n],
        )
        return mvd.expect(process, mvd.Time(times), key)

    def oracle(params):
        ages = np.maximum(times[:, None] - np.arange(4), 0)
        return np.diff(np.exp(-params[3] * ages)) @ params[:3] / params[3]

    assert_jacobian(busy, [3.0, 0.0, 2.0, 0.8], oracle)


@pytest.mark.slow
def test_a_schedule_whose_times_move():
    """The rate doubles at one time, and the count is paid for from another."""

    def loss(params, key):
        rates = lambda n, t: jnp.where(t < params[0], 1.0, 2.0)  # noqa: E731
        process = counter(rates, lambda n: 2.0, lambda n, t: n * (t > params[1]))
        return mvd.expect(process, mvd.Time(2.0), key)

    def oracle(params):
        rise, start = params
        return 4 - rise + (4 - start**2) / 2 + (2 - rise) ** 2 / 2

    assert_matches(loss, [1.2, 0.7], oracle, cap=0.02)


@pytest.mark.parametrize("kind", ["jumps", slow("clocks")])
def test_several_times_from_one_run(kind):
    """Pure death, with a cost and a terminal cost. The times move too."""

    def totals(params, key):
        rate, costs = params[0], (abs, lambda n: n**2)
        process = mvd.JumpProcess(lambda n: rate * n, lambda n, _: n - 1, 3, *costs)
        if kind == "clocks":
            lives = [mvd.Exponential(jnp.full(3, rate))]
            process = mvd.EventSystem(
                lives, lambda n: jnp.arange(3) < n, lambda n, *_: n - 1, 3, *costs
            )
        return mvd.expect(process, mvd.Time(params[1:]), key)

    def oracle(params):
        alive = np.exp(-params[0] * params[1:])
        return 3 * (1 - alive) / params[0] + 3 * alive + 6 * alive**2

    assert_jacobian(totals, [0.8, 0.5, 1.5], oracle)


@methods(mvd.Auto(), slow(mvd.Score()), slow(mvd.SingleRun()))
def test_inputs_and_results_by_step(method):
    """Whether a walk with a drift for each step is above 0, discounted."""

    def above(drifts, key):
        def step(x, key, drift):
            x += mvd.Normal(drift, 1.0).sample(key)
            return x, x > 0

        chain = mvd.Chain(step, 0.0, terminal=lambda x: x, xs=drifts)
        return mvd.expect(chain, mvd.Steps(3, 0.9, per_step=True), key, method=method)

    def oracle(drifts):
        chances = stats.norm.cdf(drifts.cumsum() / np.sqrt([1, 2, 3]))
        return 0.9 ** np.arange(3) * chances + [0, 0, 0.9**3 * drifts.sum()]

    assert_jacobian(above, [0.3, -0.5, 0.4], oracle, cap=0.03)


@pytest.mark.slow
def test_phantoms_pay_in_the_step_of_their_cost():
    """The chance that a coin of each step has yet come up."""

    def seen(chances, key):
        def step(seen, key, chance):
            return seen | (mvd.Bernoulli(chance).sample(key) == 1), seen

        chain = mvd.Chain(step, False, xs=chances)
        return mvd.expect(chain, mvd.Steps(4, per_step=True), key)

    oracle = lambda p: 1 - np.append(1, np.cumprod(1 - p)[:-1])  # noqa: E731
    assert_jacobian(seen, [0.3, 0.1, 0.4, 0.2], oracle)


def test_simulate_gives_the_totals_of_expect():
    process = counter(lambda n, t: t, lambda n: 3.0, lambda n, t: n * t)
    horizon = mvd.Time([1.0, 3.0], max_events=40)
    paths = mvd.simulate(process, horizon, KEY, paths=8)
    means = mvd.expect(process, horizon, KEY, paths=8)
    np.testing.assert_allclose(paths.total.mean(0), means, 1e-5)
    np.testing.assert_allclose(paths.costs.sum(1), paths.total, 1e-5)
    # The tries that `rates` turns down are not steps.
    counts = np.minimum(np.arange(paths.states.shape[1]), paths.length[:, None])
    np.testing.assert_array_equal(paths.states, counts)
    np.testing.assert_allclose(paths.times[:, -1], 3.0, 1e-6)


def test_simulate_by_step():
    chain = mvd.Chain(lambda n, key, x: (n + x, n), 0.0, abs, xs=[1.0, 2.0, 4.0])
    path = mvd.simulate(chain, mvd.Steps(3, per_step=True), KEY)
    np.testing.assert_array_equal(path.total, [[0, 1, 10]])


def test_a_rate_above_its_bound():
    process = counter(lambda n, t: t, lambda n: 1.0)
    with pytest.raises(ValueError, match=r"(?s)series.py:\d+.*above its `bound`"):
        mvd.expect(process, mvd.Time(2.0), KEY, paths=4)


def test_rates_of_the_time_need_a_bound():
    with pytest.raises(TypeError, match=r"`rates`.*pass `bound\(state\)`"):
        mvd.expect(counter(lambda n, t: t, None), mvd.Time(2.0), KEY)


@pytest.mark.parametrize("horizon", [4, mvd.Until(lambda x: x > 1)])
def test_too_few_inputs(horizon):
    chain = mvd.Chain(lambda n, key, x: (n + x, n), 0.0, xs=jnp.ones(3))
    with pytest.raises(ValueError, match="`xs` has 3 rows"):
        mvd.expect(chain, horizon, KEY)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_times_out_of_order(wrap):
    def total(times):
        return mvd.expect(counter(lambda n: 1.0, None), mvd.Time(times), KEY, paths=1)

    with pytest.raises(Exception, match="`t`.*increasing order"):
        wrap(total)(jnp.array([2.0, 1.0])).block_until_ready()
