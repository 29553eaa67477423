"""`JumpProcess` against matrix exponentials and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd
from jaxmvd import models

from .. import oracles
from ..measure import assert_jacobian, assert_matches, differences, methods

KEY = jax.random.key(0)


def repair_generator(failure, repair):
    return oracles.generator(
        0, lambda n: [(failure * (5 - n), n + 1), (repair * (n > 0), n - 1)]
    )


def repair_oracle(params):
    down, matrix = repair_generator(*params[:2])
    law, integral = oracles.at_time(matrix, params[2])
    return np.array([integral @ down, law @ down, params[0] * integral @ (5 - down)])


def test_the_oracle_gives_the_reference_figures():
    point = np.array([0.5, 1.5, 8])
    np.testing.assert_allclose(
        repair_oracle(point), [15.66211, 2.321109, 12.16894], 1e-6
    )
    slope = differences(lambda x: repair_oracle(x)[1], point)[:2]
    np.testing.assert_allclose(slope, [3.821768, -1.241897], 1e-6)


@methods(mvd.Auto(), mvd.Score(), mvd.SPA(), mvd.Dynkin())
def test_machine_repair(method):
    def totals(params, key):
        found = models.MachineRepair(*params[:2], t=params[2])(key, method=method)
        return jnp.array([found["downtime"], found["down"], found["failures"]])

    assert_jacobian(totals, [0.5, 1.5, 8], repair_oracle, cap=0.01)


def test_pathwise_serves_a_cumulative_cost_and_refuses_a_terminal_one():
    def totals(params, key):
        whole = models.MachineRepair(*params[:2]).process()
        process = mvd.JumpProcess(whole.rates, whole.jump, 0, whole.cost)
        found = mvd.expect(process, mvd.Time(params[2]), key, method=mvd.Pathwise())
        return jnp.array([found["downtime"], found["failures"]])

    assert_jacobian(totals, [0.5, 1.5, 8], lambda x: repair_oracle(x)[::2], cap=0.005)
    with pytest.raises(mvd.BiasError, match="terminal cost(.|\n)*Dynkin"):
        jax.grad(lambda x: models.MachineRepair(x)(KEY, method=mvd.Pathwise())["down"])(
            0.5
        )


@methods(mvd.Auto(), mvd.Score(), mvd.SPA(), mvd.Dynkin())
def test_the_state_after_some_events(method):
    def loss(rates, key):
        whole = models.MachineRepair(*rates).process()
        process = mvd.JumpProcess(whole.rates, whole.jump, 0, lambda n: n, jnp.square)
        return mvd.expect(process, mvd.Steps(5, 0.9), key, paths=4096, method=method)

    def oracle(rates):
        down, matrix = repair_generator(*rates)
        leaving = -np.diag(matrix)
        moves, value = np.eye(6) + matrix / leaving[:, None], down**2
        for _ in range(5):
            value = down / leaving + 0.9 * moves @ value
        return value[0]

    assert_matches(loss, [0.5, 1.5], oracle)


@methods(mvd.Auto(), mvd.Score())
@pytest.mark.slow
def test_the_time_until_a_stop(method):
    def loss(rates, key):
        whole = models.MachineRepair(*rates).process()
        process = mvd.JumpProcess(whole.rates, whole.jump, 0, lambda n: 1)
        return mvd.expect(process, mvd.Until(lambda n: n == 3), key, method=method)

    def oracle(rates):
        return np.linalg.solve(-repair_generator(*rates)[1][:3, :3], np.ones(3))[0]

    assert_matches(loss, [0.5, 1.5], oracle, cap=0.02)


@methods(mvd.Dynkin(), slow=[mvd.Auto(), mvd.Score(), mvd.SPA()])
def test_gene_expression(method):
    """To the time 30 for `Auto`. Translation does not commute with the last decay."""

    def loss(decay, key):
        network = models.ReactionNetwork.gene_expression([2, decay, 10, 1], t)
        return network(key, paths=64 if t == 30 else 256, method=method)[1]

    def oracle(decay):
        lag = (np.exp(-decay * t) - np.exp(-t)) / (1 - decay)
        return 20 / decay * (1 - np.exp(-t) - lag)

    t = 30 if isinstance(method, mvd.Auto) else 4
    if isinstance(method, mvd.SPA | mvd.Dynkin):
        with pytest.raises(mvd.BiasError, match="order of two events(.|\n)*Auto"):
            jax.grad(loss)(0.25, KEY)
    else:
        assert_matches(loss, 0.25, oracle, cap=0.03)


def births(rate, init=0):
    return mvd.JumpProcess(
        lambda n: rate, lambda n, _: n + 1, init, terminal=lambda n: n
    )


@methods(mvd.Score(), mvd.SPA(), mvd.Dynkin(), mvd.SingleRun(), slow=[mvd.Auto()])
def test_pure_birth(method):
    def loss(params, key):
        horizon = mvd.Time(params[1])
        return mvd.expect(births(params[0]), horizon, key, paths=8192, method=method)

    point = [1, 2] if isinstance(method, mvd.SingleRun) else [10, 5]
    assert_matches(loss, point, np.prod, cap=0.02)


@pytest.mark.slow
def test_a_rate_of_zero_and_a_random_start():
    def loss(params, key, **options):
        process = births(params[0], mvd.Poisson(params[1]).sample)
        return mvd.expect(process, mvd.Time(5), key, **options)

    assert_matches(loss, [0, 2], lambda p: 5 * p[0] + p[1])
    with pytest.raises(mvd.BiasError, match="rate is 0"):
        jax.grad(loss)(jnp.array([0.0, 2]), KEY, method=mvd.Score())


@pytest.mark.slow
def test_a_table_of_many_events_with_absorbing_states():
    """A gambler's ruin, which ends where no event is left."""

    def loss(up, key):
        table = (up * jnp.eye(13, k=1) + jnp.eye(13, k=-1)).at[::12].set(0)
        process = mvd.JumpProcess(
            lambda n: table[n], lambda _, n: n, 9, None, lambda n: n
        )
        return mvd.expect(process, mvd.Until(lambda n: n == 12), key, paths=256)

    assert_matches(loss, 1.2, lambda up: 12 * (1 - up**-9) / (1 - up**-12), cap=0.03)


@pytest.mark.slow
def test_a_parameter_in_the_jump_and_the_tape():
    def loss(params, key):
        process = mvd.JumpProcess(
            lambda x: params[:8].sum() * x, lambda x, _: x + params[8:].sum(), 1.0, abs
        )
        return mvd.expect(process, mvd.Time(1.0, max_events=200), key)

    def oracle(params):
        growth = params[:8].sum() * params[8:].sum()
        return np.expm1(growth) / growth

    assert_matches(loss, np.full(16, 0.125), oracle)


@pytest.mark.slow
def test_remark_7_4_on_a_scale_parameter():
    """Both methods are Qf(Z_t) times the integral of q' / q, path by path."""

    def process(theta):
        def rates(n):
            return theta ** (1 + n / 2) * jnp.array([0.5 * (5 - n), 1.5 * (n > 0)])

        return mvd.JumpProcess(rates, lambda n, e: n + 1 - 2 * e, 0, None, jnp.square)

    horizon = mvd.Time(2.0, max_events=100)
    paths = mvd.simulate(process(1.1), horizon, KEY, paths=50)
    last = paths.states[:, -1]
    up, down = jax.vmap(process(1.1).rates, out_axes=1)(last)
    integral = (np.diff(paths.times) * (1 + paths.states[:, :-1] / 2) / 1.1).sum(1)
    remark = ((up * (2 * last + 1) + down * (1 - 2 * last)) * integral).mean()
    for method in mvd.SPA(), mvd.Dynkin():
        slope = jax.grad(
            lambda x, m=method: mvd.expect(process(x), horizon, KEY, paths=50, method=m)
        )
        np.testing.assert_allclose(slope(1.1), remark, rtol=1e-4)


def test_explain_names_the_rates():
    (row,) = mvd.explain(lambda x, key: mvd.expect(births(x), 3, key), 1.0, KEY).rows
    assert row[1:] == ("rates [1]", "phantoms") and "test_jump_processes" in row.source


def test_simulate_gives_the_paths_of_expect():
    model = models.MachineRepair()
    paths = mvd.simulate(model.process(), mvd.Time(8, 100), KEY, paths=20)
    assert paths.times.shape == paths.states.shape == (20, 102)
    np.testing.assert_allclose(paths.times[:, [0, -1]], [[0, 8]] * 20, rtol=1e-6)
    np.testing.assert_array_equal(abs(np.diff(paths.states)).sum(1), paths.length)
    downtime = (np.diff(paths.times) * paths.states[:, :-1]).sum(1).mean()
    np.testing.assert_allclose(model(KEY, paths=20)["downtime"], downtime, rtol=1e-5)
    with pytest.raises(mvd.BiasError, match="simulate"):
        jax.grad(lambda x: mvd.simulate(births(x), 3, KEY).times.sum())(1.0)


@pytest.mark.parametrize("mode", [lambda f: f, lambda f: jax.jit(jax.grad(f))])
@pytest.mark.parametrize(
    "rates, horizon, match",
    [
        (lambda x, n: x - n, mvd.Time(9), "`rates`(.|\n)*negative"),
        (lambda x, n: x * (1 + n**2), mvd.Time(9, 500), "`max_events` = 500"),
        (lambda x, n: x * (n < 2), mvd.Steps(5), "infinite"),
    ],
)
def test_errors(mode, rates, horizon, match):
    def loss(x):
        process = mvd.JumpProcess(lambda n: rates(x, n), lambda n, _: n + 1, 0, abs)
        return mvd.expect(process, horizon, KEY, paths=16)

    with pytest.raises(Exception, match=match):
        mode(loss)(1.5)
