"""Constant clocks, speeds, arrays of clocks and laws that change, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmvd as mvd
from benchmarks.workloads import WORKLOADS

from ..measure import STANDARD_ERRORS, assert_jacobian, assert_matches, repeat

KEY = jax.random.key(0)


def md1(arrival, service, start=0, **costs):
    return mvd.EventSystem(
        [mvd.Exponential(arrival), service],
        lambda n: [True, n > 0],
        lambda n, event, _: n + 1 - 2 * event,
        start,
        **costs,
    )


@pytest.mark.slow
def test_md1_in_the_long_run():
    def loss(params, key):
        horizon = mvd.SteadyState(30, 20, tolerance=np.inf)
        return mvd.expect(md1(*params, cost=lambda n: n), horizon, key, paths=256)

    def oracle(params):
        load = params.prod()
        return load + load**2 / (2 * (1 - load))

    assert_matches(loss, [0.5, 0.8], oracle, cap=0.03)


@pytest.mark.slow
def test_md1_has_times_that_can_move():
    """The integral of its length, in a queue that is never empty before the horizon."""

    def loss(params, key):
        system = md1(*params, start=9, cost=lambda n: n)
        return mvd.expect(system, mvd.Time(2.0), key, method=mvd.Pathwise())

    def oracle(params):
        return 18 + 2 * params[0] - (2 - params[1]) - (2 - 2 * params[1])

    assert_matches(loss, [0.5, 0.8], oracle)


@pytest.mark.slow
def test_age_replacement_at_a_fixed_age():
    """The time until the first failure. A replacement restarts both clocks."""

    def loss(params, key):
        system = mvd.EventSystem(
            [mvd.Weibull(params[1], 2.0), params[0], mvd.Exponential(10.0)],
            lambda x: [x == 2, x == 2, x == 1],
            lambda x, event, _: event,
            2,
            cost=lambda x: x == 2,
        )
        return mvd.expect(system, mvd.Until(lambda x: x == 0), key)

    def oracle(params):
        ratio = params[0] / params[1]
        lasts = params[1] * np.sqrt(np.pi) / 2 * special.erf(ratio)
        return lasts / -np.expm1(-(ratio**2))

    assert_matches(loss, [0.8, 1.2], oracle, cap=0.02)


@pytest.mark.slow
def test_processor_sharing():
    """With room for 3 jobs, the law of their number depends on the load alone."""

    def loss(params, key):
        def fire(held, event, _):
            places = jnp.arange(3)
            joins = (event == 0) & (places == jnp.argmin(held))
            return (held | joins) & (places != event - 1)

        system = mvd.EventSystem(
            [mvd.Exponential(params[0]), jnp.full(3, params[1])],
            lambda held: [True, held],
            fire,
            jnp.zeros(3, bool),
            cost=jnp.sum,
            speeds=lambda held: [1.0, held * params[2] / jnp.maximum(held.sum(), 1)],
        )
        horizon = mvd.SteadyState(20, 12, tolerance=np.inf)
        return mvd.expect(system, horizon, key, paths=128)

    def oracle(params):
        weights = (params[0] * params[1] / params[2]) ** np.arange(4)
        return weights @ np.arange(4) / weights.sum()

    assert_matches(loss, [1.0, 1.2, 1.5], oracle, cap=0.03)


def job(params, key):
    """The time to finish some work, on a machine that fails and is mended."""
    work, failure, repair, speed = params
    system = mvd.EventSystem(
        [work, mvd.Exponential(failure), mvd.Uniform(0.0, 2 * repair)],
        lambda x: [True, x == 2, x == 1],
        lambda x, event, _: event,
        2,
        cost=lambda x: 1.0,
        speeds=lambda x: [speed * (x == 2), 1.0, 1.0],
    )
    return mvd.expect(system, mvd.Until(lambda x: x == 0), key)


@pytest.mark.slow
def test_a_job_that_resumes():
    def oracle(params):
        return params[0] / params[3] * (1 + params[1] * params[2])

    assert_matches(job, [2.0, 0.7, 0.6, 1.3], oracle, cap=0.03)


@pytest.mark.slow
def test_laws_that_read_the_state_and_the_time():
    """A random wait and a constant one take turns, and the times grow linearly."""

    def waits(params, key):
        def clocks(n, t):
            return [mvd.Gamma(2.0, 2 / (params[0] + params[1] * t)), params[2] * n]

        active = lambda n: [n % 2 == 0, n % 2 == 1]  # noqa: E731
        system = mvd.EventSystem(clocks, active, lambda n, *_: n + 1, 0, lambda n: 1.0)
        return mvd.expect(system, mvd.Steps(4, per_step=True), key)

    def oracle(params):
        a, b, c = params
        return np.array([a, c, a + b * (a + c), 3 * c])

    assert_jacobian(waits, [1.0, 0.5, 0.7], oracle)


@pytest.mark.slow
def test_the_production_line():
    model, point, _, slope, error = WORKLOADS["production_line"]
    gradient = jax.grad(lambda x, key: mvd.expect(*model(x), key, paths=512))
    samples = repeat(functools.partial(gradient, jnp.asarray(point)))
    own = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert (own < 0.02 * abs(slope)).all()
    assert (abs(samples.mean(0) - slope) < STANDARD_ERRORS * np.hypot(own, error)).all()


def test_ties_go_to_the_lowest_event_and_then_to_the_horizon():
    """Three times 0.1 is not 0.3 in floating point."""
    system = mvd.EventSystem(
        [0.3, jnp.array([0.1, 0.3])],
        lambda _: [True] * 3,
        lambda _, event, key: event,
        -1,
    )
    path = mvd.simulate(system, mvd.Time(0.3, max_events=8), KEY)
    assert path.length == 5
    np.testing.assert_array_equal(path.states[0, 1:6], [1, 1, 0, 1, 2])
    np.testing.assert_allclose(path.times[0, 1:6], [0.1, 0.2, 0.3, 0.3, 0.3], 1e-6)


@pytest.mark.slow
def test_a_race_of_constants_that_matters_is_refused():
    def served(patience):
        system = mvd.EventSystem(
            [mvd.Exponential(1.0), 1.0, patience],
            lambda x: [x == 0, x == 1, x < 2],
            lambda x, event, _: event + 1,
            0,
            terminal=lambda x: x == 2,
        )
        return mvd.expect(system, mvd.Until(lambda x: x >= 2), KEY, paths=64)

    with pytest.raises(mvd.BiasError, match=r"(?s)test_agenda.py:\d+.*order matters"):
        jax.grad(served)(2.0)


@pytest.mark.slow
def test_events_that_cross_the_horizon_together_are_refused():
    """The first of the two leaves the terminal cost as it is."""

    def finished(service):
        system = mvd.EventSystem(
            [mvd.Exponential(2.0), service, 0.0],
            lambda x: x == jnp.arange(3),
            lambda x, *_: x + 1,
            0,
            terminal=lambda x: x == 3,
        )
        return mvd.expect(system, mvd.Time(1.5), KEY, paths=64)

    with pytest.raises(mvd.BiasError, match="order matters"):
        jax.grad(finished)(0.7)


@pytest.mark.slow
def test_the_score_refuses_times_that_move():
    def loss(service):
        system = md1(0.5, service, cost=lambda n: n)
        return mvd.expect(system, mvd.Time(3.0), KEY, paths=64, method=mvd.Score())

    with pytest.raises(mvd.BiasError, match="times of events move"):
        jax.grad(loss)(0.8)


@pytest.mark.parametrize(
    "clock, speed, match",
    [
        (1.0, -1.0, "`speeds`(.|\n)*negative"),
        (-1.0, 1.0, r"`clocks\[0\]` must be"),
        (1.0, jnp.ones(2), "`speeds` must return a vector"),
        (jnp.ones((1, 1)), 1.0, r"`clocks\[0\]` must be"),
    ],
)
def test_errors_under_jit(clock, speed, match):
    @jax.jit
    def total(clock, speed):
        system = mvd.EventSystem(
            [clock], lambda x: [True], lambda x, *_: x, 0, abs, speeds=lambda x: speed
        )
        return mvd.expect(system, 3, KEY, paths=1)

    with pytest.raises(Exception, match=match):
        total(clock, speed).block_until_ready()
