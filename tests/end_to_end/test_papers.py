"""The examples of the two papers on measure-valued differentiation.

Examples 7 and 8 of the finite-horizon paper, and section 5 of the smooth-stopping one,
are in `test_known_values` and `test_methods`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmvd as mvd
from examples import ruin

from .. import oracles
from ..measure import assert_matches, differences, methods
from ..models import once

pytestmark = pytest.mark.slow
WEAK = mvd.Phantom(continuous=True)


@methods(WEAK, mvd.Score())
def test_finite_horizon_1_an_exponential_rate(method):
    loss = once(lambda t, key: jnp.cos(mvd.Exponential(t).sample(key)), method=method)
    assert_matches(loss, 0.8, lambda t: t**2 / (1 + t**2))


@methods(WEAK, mvd.SingleRun())
def test_finite_horizon_2_the_end_of_a_uniform(method):
    loss = once(lambda t, key: mvd.Uniform(0, t).sample(key) ** 2, method=method)
    assert_matches(loss, 1.5, lambda t: t**2 / 3)


@methods(mvd.Auto(), mvd.SingleRun())
def test_finite_horizon_3_routing_in_a_network(method):
    """Two jobs go from a hub to one of two servers, and back. Time is uniformised."""
    rates = np.array([0.5, 0.3, 0.2])

    def loss(t, key):
        routing = [[0, 1 - t, t], [1, 0, 0], [1, 0, 0]]
        network = mvd.models.RoutingNetwork(rates, routing, (2, 0, 0), steps=10)
        return network(key, paths=4096, method=method)[2]

    def oracle(t):
        law, total = {(2, 0, 0): 1.0}, 0
        routes = [(0, 1, 1 - t), (0, 2, t), (1, 0, 1), (2, 0, 1)]
        for _ in range(10):
            before, law = law, {}
            for jobs, chance in before.items():
                for server, target, share in routes:
                    move = (np.eye(3)[target] - np.eye(3)[server]) * (jobs[server] > 0)
                    after = tuple(jobs + move)
                    law[after] = law.get(after, 0) + chance * share * rates[server]
            total += sum(jobs[2] * chance for jobs, chance in law.items())
        return total

    assert_matches(loss, 0.4, oracle, cap=0.03)


def test_finite_horizon_4_the_queue_length_of_mm1():
    def loss(service, key):
        def step(n, key):
            up = jnp.where(n == 0, 1, jnp.where(n == 5, 0, 1 / (1 + service)))
            n = n + 2 * mvd.Bernoulli(up).sample(key) - 1
            return n, n

        return mvd.expect(mvd.Chain(step, 0), 20, key)

    def oracle(service):
        up = np.array([1, *[1 / (1 + service)] * 4, 0])
        return oracles.walk(up, 6, 20, np.arange(6), np.zeros(6))

    assert_matches(loss, 1.5, oracle)


def lindley_moment(service_cdf, power, steps, gap=1.0, width=0.005):
    """E of a power of the last wait, on a lattice, with arrivals `gap` apart."""
    grid = np.arange(0, 40, width)
    service = np.diff(service_cdf(np.append(grid, 40) - width / 2))
    law, shift = np.eye(1, len(grid))[0], round(gap / width)
    for _ in range(steps):
        law = np.convolve(law, service)[: len(grid) + shift]
        law = np.append(law[: shift + 1].sum(), law[shift + 1 :])
    return law @ grid**power


def waits(service, power, method):
    def loss(t, key):
        def step(wait, key):
            return jnp.maximum(wait + service(t).sample(key) - 1, 0), 0

        chain = mvd.Chain(step, 0.0, lambda wait: wait**power)
        return mvd.expect(chain, 4, key, paths=8192, method=method)

    return loss


@methods(mvd.Auto(), mvd.SingleRun())
def test_finite_horizon_5_waits_under_mixed_service(method):
    def service(t):
        return mvd.Mixture([t, 1 - t], [mvd.Exponential(2.0), mvd.Gamma(2.0, 2.0)])

    def oracle(t):
        return lindley_moment(
            lambda x: t * stats.expon.cdf(2 * x) + (1 - t) * stats.gamma.cdf(2 * x, 2),
            1,
            4,
        )

    assert_matches(waits(service, 1, method), 0.4, oracle, cap=0.02)


@methods(mvd.Pathwise(), WEAK, mvd.Score())
def test_finite_horizon_6_the_second_moment_of_a_gim1_wait(method):
    def oracle(t):
        return lindley_moment(lambda x: stats.expon.cdf(t * x), 2, 4)

    assert_matches(waits(mvd.Exponential, 2, method), 1.3, oracle, cap=0.02)


stopping = methods(mvd.Auto(), mvd.GLR())


@stopping
def test_smooth_stopping_1_the_first_long_wait(method):
    """The same parameter moves the limit and the log-normal service."""

    def loss(t, key):
        def step(wait, key):
            service, arrival = jax.random.split(key)
            wait += mvd.LogNormal(-t, 0.5).sample(service)
            return jnp.maximum(wait - mvd.Exponential(2.0).sample(arrival), 0), 1

        until = mvd.Until(lambda wait: wait >= t)
        return mvd.expect(mvd.Chain(step, 0.0), until, key, paths=4096, method=method)

    def oracle(t):
        lapses, weights = oracles.nodes(0, 10, 120)
        weights = weights * 2 * np.exp(-2 * lapses)
        service = stats.lognorm(0.5, scale=np.exp(-t))

        def kernel(x, y):
            return service.pdf((y - x)[..., None] + lapses) @ weights

        def atom(x):
            return service.cdf(lapses - x[:, None]) @ weights

        return oracles.until_exit(kernel, np.ones_like, 0, 0, t, atom)

    assert_matches(loss, 0.6, oracle, cap=0.02)


@stopping
def test_smooth_stopping_2_a_basket(method):
    """The time until two log-normal assets are worth less than t, capped at 3."""

    def loss(t, key):
        return mvd.models.Basket(t, steps=3)(key, paths=4096, method=method)

    def oracle(t):
        # The basket's share of each asset, and its value above t.
        angle, angle_weights = oracles.nodes(-3.5, 3.5, 50)
        rise, rise_weights = oracles.nodes(0, 3, 40)
        value = np.log(t) + rise[:, None]
        logs = [(value - np.logaddexp(0, sign * angle)).ravel() for sign in (1, -1)]
        weights = np.outer(rise_weights, angle_weights).ravel()
        first = np.prod([stats.norm.pdf(x, 0, 0.4) for x in logs], 0) * weights
        moves = np.prod([stats.norm.pdf(x, x[:, None], 0.4) for x in logs], 0)
        return 1 + first.sum() + first @ moves @ weights

    assert_matches(loss, 1.8, oracle, cap=0.02)


@stopping
def test_smooth_stopping_3_the_time_of_an_insurers_ruin(method):
    """Claims outrun premiums, and Wald's identity gives the mean time."""

    def loss(params, key):
        return mvd.models.Insurer(*params)(key, paths=4096, method=method)["time"]

    assert_matches(loss, [0.8, 0.4], lambda p: (1 + p[0]) / (1 - p[1]), cap=0.02)


@stopping
def test_smooth_stopping_6_a_defective_uniform_kernel(method):
    def loss(t, key):
        chain = mvd.Chain(lambda x, key: (mvd.Uniform().sample(key), x**2), 0.0)
        return mvd.expect(
            chain, mvd.Until(lambda x: x > t), key, paths=4096, method=method
        )

    assert_matches(loss, 0.6, lambda t: t**3 / 3 / (1 - t), cap=0.02)


@stopping
def test_smooth_stopping_section_5_with_a_cap(method):
    def loss(params, key):
        def step(x, key):
            return jnp.minimum(
                0.7 * x + mvd.Normal(0.1).sample(key), params[1]
            ), 0.3 * x

        until = mvd.Until(lambda x: x <= -params[0])
        return mvd.expect(mvd.Chain(step, 0.3), until, key, paths=4096, method=method)

    def oracle(params):
        # Mirrored, so that the atom is at the lower end.
        return oracles.until_exit(
            lambda x, y: stats.norm.pdf(y - 0.7 * x + 0.1),
            lambda x: -0.3 * x,
            -0.3,
            -params[1],
            params[0],
            atom=lambda x: stats.norm.cdf(0.1 - params[1] - 0.7 * x),
        )

    assert_matches(loss, [0.0, 1.0], oracle, cap=0.02)


def test_the_example_of_table_1():
    row = ruin.table_row(0.9, 2**17)
    exact = differences(lambda t: oracles.ruin(t, 0.9, lambda x: 0.9 * x), 0.0)
    assert row["exact"] == f"{exact:.4f}"
    for name in "GLR", "Phantom":
        mean, error = map(float, row[name].split("+-"))
        assert error < 0.02 and abs(mean - exact) < 5 * error
