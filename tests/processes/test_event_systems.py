"""`EventSystem` against Markov chains on the phases of its clocks, and quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmvd as mvd
from jaxmvd import models

from .. import oracles
from ..measure import assert_matches, differences, methods

KEY = jax.random.key(0)
terminal_methods = methods(mvd.Auto(), mvd.SPA(), mvd.Dynkin())


def cycle_oracle(params, phases):
    """The first queue at t. Its server takes so many exponential phases."""
    first, second, t = params

    def moves(state):
        n, phase = state
        done = (n - 1, 0) if phase == phases - 1 else (n, phase + 1)
        return [(first * (n > 0), done), (second * (n < 3), (n + 1, phase))]

    states, matrix = oracles.generator((3, 0), moves)
    return oracles.at_time(matrix, t)[0] @ states[:, 0]


def test_the_oracle_gives_the_reference_figures():
    slope = differences(lambda x: cycle_oracle(x, 2), [2, 1.5, 2])[:2]
    np.testing.assert_allclose(slope, [-0.458693, 0.367562], 1e-5)
    np.testing.assert_allclose(cycle_oracle([1, 1.5, 2], 1), 2.182784, 1e-6)


@pytest.mark.parametrize(
    "phases, method",
    [
        pytest.param(n, method, marks=[pytest.mark.slow] * slow)
        for n in (1, 2)
        for method, slow in (
            (mvd.Auto(), n == 2),
            (mvd.Score(), True),
            (mvd.SPA(), n == 2),
            (mvd.Dynkin(), n == 2),
        )
    ],
    ids=repr,
)
def test_a_closed_network(phases, method):
    def loss(params, key):
        first = mvd.Exponential(params[0]) if phases == 1 else mvd.Gamma(2, params[0])
        network = models.ClosedNetwork(
            [first, mvd.Exponential(params[1])], (3, 0), t=params[2]
        )
        paths = 4096 if isinstance(method, mvd.Score) else 1024
        return network(key, paths=paths, method=method)[0]

    assert_matches(loss, [phases, 1.5, 2], lambda x: cycle_oracle(x, phases), cap=0.03)


def routing(p):
    return [[0, p, 1 - p], [0.5, 0, 0.5], [1, 0, 0]]


def routed_generator(rates, p):
    def moves(jobs):
        return [
            (
                rates[i] * routing(p)[i][j] * (jobs[i] > 0),
                tuple(jobs + unit[j] - unit[i]),
            )
            for i, j in np.ndindex(3, 3)
        ]

    unit = np.eye(3, dtype=int)
    return oracles.generator((3, 0, 0), moves)


@methods(mvd.Auto(), mvd.Score(), mvd.Phantom(continuous=True), mvd.SPA(), mvd.Dynkin())
@pytest.mark.slow
def test_three_nodes_with_random_routing(method):
    """`SPA` and `Dynkin` cannot differentiate the routing."""

    def chance(params):
        return 0.3 if isinstance(method, mvd.SPA | mvd.Dynkin) else params[3]

    def loss(params, key):
        services = list(map(mvd.Exponential, params[:3]))
        network = models.ClosedNetwork(services, (3, 0, 0), routing(chance(params)))
        return network(key, method=method)[1]

    def oracle(params):
        states, matrix = routed_generator(params, chance(params))
        return oracles.at_time(matrix, 2)[0] @ states[:, 1]

    assert_matches(loss, [2, 1, 1.5, 0.3], oracle, cap=0.03)


@terminal_methods
@pytest.mark.slow
def test_the_state_after_some_events(method):
    """Whether a Weibull clock runs out before the third of a Poisson stream."""

    def loss(params, key):
        clocks = mvd.Exponential(params[0]), mvd.Weibull(params[1], 2.0)
        system = mvd.EventSystem(
            clocks,
            lambda counts: [True, counts[1] == 0],
            lambda counts, event, _: counts + (jnp.arange(2) == event),
            jnp.zeros(2, int),
            terminal=lambda counts: counts[1],
        )
        return mvd.expect(system, 3, key, paths=2048, method=method)

    def oracle(params):
        times, weights = oracles.nodes(0, 12)
        density = stats.weibull_min.pdf(times, 2, scale=params[1])
        return weights @ (density * stats.poisson.cdf(2, params[0] * times))

    assert_matches(loss, [2, 1.3], oracle, cap=0.02)


def loss_queue(rates, key, **options):
    """Arrivals to a full queue are lost, and counted."""

    def fire(state, event, _):
        n, lost = state
        return jnp.minimum(n + 1 - 2 * event, 2), lost + ((event == 0) & (n == 2))

    clocks = list(map(mvd.Exponential, rates))
    active = lambda state: [True, state[0] > 0]  # noqa: E731
    system = mvd.EventSystem(
        clocks, active, fire, (0, 0), lambda x: x[0], lambda x: x[1]
    )
    return mvd.expect(system, mvd.Time(5), key, **options)


@methods(mvd.Auto(), mvd.Score())
@pytest.mark.slow
def test_a_loss_queue(method):
    def oracle(rates):
        n, matrix = oracles.generator(
            0, lambda n: [(rates[0] * (n < 2), n + 1), (rates[1] * (n > 0), n - 1)]
        )
        return oracles.at_time(matrix, 5)[1] @ (n + rates[0] * (n == 2))

    assert_matches(functools.partial(loss_queue, method=method), [1.5, 1], oracle)


@methods(mvd.Dynkin(), slow=[mvd.SPA()])
def test_a_loss_queue_is_refused_but_can_be_simulated(method):
    rates = jnp.array([1.5, 1])
    with pytest.raises(mvd.BiasError, match="order of two events(.|\n)*def fire"):
        jax.grad(loss_queue)(rates, KEY, method=method)
    np.testing.assert_allclose(
        loss_queue(rates, KEY, method=method), loss_queue(rates, KEY), rtol=1e-5
    )


@pytest.mark.slow
def test_a_race_between_failure_and_replacement():
    """The time until the first failure. A replacement restarts both clocks."""

    def loss(params, key, **options):
        age, scale = params
        life, plan = mvd.Weibull(scale, 2.0), mvd.Uniform(age - 0.1, age + 0.1)
        system = mvd.EventSystem(
            [life, plan, mvd.Exponential(10.0)],
            lambda x: [x == 2, x == 2, x == 1],
            lambda x, event, _: event,
            2,
            cost=lambda x: x == 2,
        )
        return mvd.expect(system, mvd.Until(lambda x: x == 0), key, **options)

    def oracle(params):
        ages, weights = oracles.nodes(params[0] - 0.1, params[0] + 0.1)
        lasts = (
            params[1]
            * np.sqrt(np.pi)
            * (stats.norm.cdf(ages / params[1] * 2**0.5) - 0.5)
        )
        return (weights @ lasts) / (weights @ -np.expm1(-((ages / params[1]) ** 2)))

    assert_matches(loss, [0.8, 1.2], oracle, cap=0.02)
    with pytest.raises(mvd.BiasError, match="order of two events"):
        jax.grad(loss)(jnp.array([0.8, 1.2]), KEY, method=mvd.Pathwise())


@pytest.mark.parametrize(
    "clock, exact",
    [
        (mvd.Normal(2.0, 0.5), stats.norm(2, 0.5)),
        (mvd.LogNormal(0.2, 0.5), stats.lognorm(0.5, scale=np.exp(0.2))),
        (mvd.Uniform(1.0, 3.0), stats.uniform(1, 2)),
        (mvd.Pareto(1.0, 3.0), stats.pareto(3)),
        (mvd.Beta(2.0, 3.0), stats.beta(2, 3)),
        (mvd.Empirical([1.0, 3.0, 2.0]), stats.uniform(1, 2)),
        (
            mvd.Mixture([0.5, 0.5], [mvd.Uniform(), mvd.Uniform(1, 2)]),
            stats.uniform(0, 2),
        ),
    ],
)
def test_survival(clock, exact):
    ages = np.array([-1, 0, 0.3, 1.7, 4])
    np.testing.assert_allclose(
        jax.jit(lambda: clock.survival(ages))(), exact.sf(ages), atol=1e-6
    )


@pytest.mark.parametrize(
    "clocks, active, match",
    [
        (mvd.Exponential(), [True], "`clocks` must be a list"),
        ([mvd.Poisson(1.0)], [True], "continuous"),
        ([mvd.Normal()], [True], "negative lifetime"),
        ([mvd.Exponential()], [True, True], "one entry for each"),
        ([mvd.Exponential()], [1], "booleans"),
    ],
)
def test_errors(clocks, active, match):
    with pytest.raises((TypeError, ValueError), match=match):
        system = mvd.EventSystem(clocks, lambda x: active, lambda x, *_: x, 0, abs)
        mvd.expect(system, 3, KEY)
