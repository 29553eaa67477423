"""The control variates of `Auto` lower the variance, and add no bias."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmvd as mvd
from jaxmvd._engine import rule
from jaxmvd._estimators.controls import regression

from .. import models, oracles
from ..measure import assert_mean, differences, repeat


def gradients(loss, point, repeats=64, **options):
    slope = jax.grad(functools.partial(loss, **options))
    return repeat(lambda key: slope(jnp.asarray(point), key), repeats)


def protein(rates, key, **options):
    return mvd.models.ReactionNetwork.gene_expression(rates, 3.0)(key, **options)[1]


def exact_protein(rates):
    make, decay, translate, loss = rates
    lag = (np.exp(-3 * decay) - np.exp(-3 * loss)) / (loss - decay)
    return make * translate / decay * (-np.expm1(-3 * loss) / loss - lag)


@pytest.mark.parametrize(
    "loss, point, oracle, gain",
    [
        (models.queue, 0.4, lambda p: oracles.queue(p, 100), 2),
        (models.ruin, 0.0, lambda x: oracles.ruin(x, 0.3, lambda x: 0.3 * x), 2),
        pytest.param(
            protein, [2, 0.25, 10, 1], exact_protein, 30, marks=pytest.mark.slow
        ),
    ],
    ids=["queue", "ruin", "genes"],
)
@pytest.mark.slow
def test_less_variance_than_plain_phantoms(loss, point, oracle, gain):
    repeats = 200 if gain < 10 else 40
    ours = gradients(loss, point, repeats)
    plain = gradients(loss, point, repeats, method=mvd.Phantom())
    assert_mean(ours, differences(oracle, point), cap=0.005)
    assert (gain * ours.var(0) < plain.var(0)).all()


def every_law(p, key, laws):
    """A walk with a draw of each law. In the branch not taken, they are invalid."""

    def step(x, key):
        coin, *keys = jax.random.split(key, 3)
        up = mvd.Bernoulli(p / (1 + x**2 / 9)).sample(coin)
        pairs = list(zip(laws, keys, strict=True))
        push = jax.lax.cond(
            x < 2,
            lambda: sum(law(2 - x).sample(k) for law, k in pairs) / 4,
            lambda: 0.0,
        )
        x = 0.6 * x + up + jax.lax.stop_gradient(push)
        return jax.lax.stop_gradient(x), x

    return mvd.expect(mvd.Chain(step, 0.0), mvd.Steps(12, 0.9), key, paths=4096)


def machines(p, key, horizon):
    whole = mvd.models.MachineRepair(p).process()
    start = mvd.Binomial(3, p).sample
    process = mvd.JumpProcess(whole.rates, whole.jump, start, lambda n: n)
    return mvd.expect(process, horizon, key, paths=5000)


def late_demand(p, key):
    """The comparison moves a step earlier, and its coin with it."""

    def step(x, key):
        first, second = jax.random.split(key)
        low = x - mvd.Bernoulli(0.5).sample(first) < p
        return jnp.where(low, 3.0, x) - mvd.Exponential(1.0).sample(second), x

    return mvd.expect(mvd.Chain(step, 3.0), 12, key, paths=4096)


def walk(*laws):
    return functools.partial(every_law, laws=laws)


CONTROLLED = {
    "counts": walk(mvd.Poisson, lambda x: mvd.Binomial(4, x / 2)),
    "waits": walk(lambda x: mvd.Gamma(x, 1.0), lambda x: mvd.Geometric(x / 4 + 0.5)),
    "tables": walk(
        lambda x: mvd.Categorical(logits=x * jnp.arange(3)), lambda x: mvd.Uniform(0, x)
    ),
    "time": functools.partial(machines, horizon=mvd.Time(2.0)),
    "events": functools.partial(machines, horizon=6),
    "stop": functools.partial(machines, horizon=mvd.Until(lambda n: n > 2)),
}


@pytest.fixture
def totals(monkeypatch):
    """The sum of each control over the lanes, for each call of `expect`."""
    found, explained = [], regression.explained

    def spy(sums):
        jax.debug.callback(found.append, sums.products[:, 0, 1:, 0].sum(0))
        return explained(sums)

    monkeypatch.setattr(regression, "explained", spy)
    monkeypatch.setattr(rule, "_compiled", rule._compiled.__wrapped__)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("loss", CONTROLLED.values(), ids=CONTROLLED)
def test_each_control_has_the_mean_0(loss, totals):
    """To within 1 part in 100 of its deviation on a lane."""
    gradients(loss, 0.5)
    jax.effects_barrier()
    sums = np.array(totals)
    deviation = sums.std(0, ddof=1)
    assert len(sums) == 64 and (deviation > 0).mean() >= 0.5
    assert (abs(sums.mean(0)) <= 5 * deviation / 8).all()


def test_noise_that_is_read_a_step_early_gives_no_control(totals):
    program = jax.make_jaxpr(jax.grad(late_demand))(0.5, jax.random.key(0))
    assert "debug_callback" not in str(program)
    program = jax.make_jaxpr(jax.grad(models.ruin))(0.5, jax.random.key(0))
    assert "debug_callback" in str(program)


def fitted(values, derivatives):
    """The mean of the derivatives, less what the controls explain."""
    counted = jnp.ones(len(values), bool)
    slopes = jnp.zeros((1, 1, len(values)))
    sums = regression.moments([derivatives[None]], values[None], slopes, counted)
    return derivatives.mean() - regression.explained(sums)[0, 0] / len(values)


def test_the_fit_is_unbiased_where_a_plain_regression_is_not():
    """That would be low by 1 / 128, which is 20 standard errors."""

    def estimate(key):
        waits = jax.random.exponential(key, (256,))
        return fitted(waits - 1, (waits - 1) ** 2 / 2)

    keys = jax.random.split(jax.random.key(0), 30_000)
    samples = np.asarray(jax.lax.map(estimate, keys, batch_size=500), float)
    assert_mean(samples[:, None], 0.5, cap=0.001)


@pytest.mark.parametrize(
    "control",
    [
        lambda z, u: jnp.sign(z) * u**-1.0,
        lambda z, u: ((u < 5e-4) - 5e-4) * abs(z),
        lambda z, u: jnp.where(u < 1e-3, jnp.nan, z * 1e30),
    ],
    ids=["heavy", "rare", "not finite"],
)
def test_a_wild_control_does_no_harm(control):
    def both(key):
        first, second = jax.random.split(key)
        z = jax.random.normal(first, (1024,))
        u = 1 - jax.random.uniform(second, (1024,))
        return fitted(control(z, u), abs(z)), abs(z).mean()

    ours, plain = jax.vmap(both)(jax.random.split(jax.random.key(0), 1000))
    assert ours.var() < 1.2 * plain.var()


def test_the_value_is_that_of_the_paths_alone():
    key = jax.random.key(0)
    value = jax.value_and_grad(models.queue)(0.4, key)[0]
    np.testing.assert_allclose(value, models.queue(0.4, key), rtol=1e-6)


def coins(weights, key, horizon, **options):
    """A fading count of heads. The step reads every weight, as a network would."""

    def step(x, key):
        chance = jax.nn.sigmoid(weights + 0 * x).mean()
        return 0.7 * x + mvd.Bernoulli(chance).sample(key), (x - 1.5) ** 2

    return mvd.expect(mvd.Chain(step, 1.5), horizon, key, **options)


@pytest.mark.parametrize("discount", [pytest.param(1.0, marks=pytest.mark.slow), 0.95])
def test_controls_serve_reverse_mode(discount):
    def oracle(weights):
        chance, n = special.expit(weights).mean(), np.arange(30)
        excess = (chance / 0.3 - 1.5) * (1 - 0.7**n)
        variance = chance * (1 - chance) * (1 - 0.49**n) / 0.51
        return discount**n @ (variance + excess**2)

    point, horizon = np.linspace(-1, 1, 20), mvd.Steps(30, discount)
    ours = gradients(coins, point, horizon=horizon)
    plain = gradients(coins, point, horizon=horizon, method=mvd.Phantom())
    assert_mean(ours, differences(oracle, point), cap=0.005)
    assert 2 * ours.var(0).sum() < plain.var(0).sum()


def test_the_noise_of_a_total_is_given_no_coefficient():
    real, idle, noise = jax.random.normal(jax.random.key(0), (3, 512))
    totals = (3000 * real + 1000 * noise)[None]
    found = regression.coefficients(totals, jnp.stack([real, idle]))
    np.testing.assert_allclose(found, [[3000, 0]], rtol=0.1)
