"""`quantile` and `cvar`, against the laws of totals that are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxmvd as mvd

from ..measure import assert_gradient

KEY, COUNTS = jax.random.key(0), np.arange(100)
both = pytest.mark.parametrize("risk", [mvd.quantile, mvd.cvar])


def assert_risk(loss, point, exact):
    slope = (exact(point + 1e-4) - exact(point - 1e-4)) / 2e-4
    assert_gradient(loss, point, slope, cap=0.02, value=exact(point))


def claims(rate, steps):
    """Its total is a Poisson plus a standard normal."""

    def step(state, key):
        count, noise = jax.random.split(key)
        cost = mvd.Poisson(rate / steps).sample(count)
        return state, cost + mvd.Normal(0, steps**-0.5).sample(noise)

    return mvd.Chain(step, 0)


def exact_claims(risk, rate):
    chances = stats.poisson.pmf(COUNTS, rate)
    q = optimize.brentq(lambda x: chances @ stats.norm.cdf(x - COUNTS) - 0.95, 0, 50)
    gaps = COUNTS - q
    beyond = chances @ (gaps * stats.norm.cdf(gaps) + stats.norm.pdf(gaps))
    return q if risk is mvd.quantile else q + beyond / 0.05


@both
@pytest.mark.parametrize("steps", [1, pytest.param(50, marks=pytest.mark.slow)])
def test_a_poisson_plus_a_normal(risk, steps):
    def loss(rate, key):
        return risk(claims(rate, steps), steps, key, level=0.95, paths=4096)

    assert_risk(loss, 5.0, functools.partial(exact_claims, risk))


@pytest.mark.slow
def test_a_discount_and_a_terminal_cost():
    chain = mvd.Chain(lambda x, key: (x, jax.random.normal(key)), 0, lambda x: 2.0)
    assert_risk(
        lambda d, key: mvd.quantile(chain, mvd.Steps(3, d), key, level=0.9, paths=4096),
        0.8,
        lambda d: stats.norm.ppf(0.9) * np.sqrt(1 + d**2 + d**4) + 2 * d**3,
    )


def births(rate):
    """The cost is the time to the third."""
    return mvd.JumpProcess(
        lambda n: rate, lambda n, _: n + 1, 0, lambda n: 1.0 * (n < 3)
    )


@pytest.mark.slow
def test_a_stopping_time_in_continuous_time():
    until = mvd.Until(lambda n: n >= 3)
    assert_risk(
        lambda rate, key: mvd.quantile(births(rate), until, key, level=0.9, paths=4096),
        2.0,
        lambda rate: stats.gamma.ppf(0.9, 3) / rate,
    )


@pytest.mark.slow
def test_an_event_system_for_a_length_of_time():
    def loss(rate, key):
        clocks, fire = [mvd.Exponential(rate)], lambda n, event, key: n + 1
        system = mvd.EventSystem(clocks, lambda n: [True], fire, 0, births(rate).cost)
        return mvd.cvar(system, mvd.Time(2.5), key, level=0.5)

    def exact(rate):
        law = stats.gamma(3, scale=1 / rate)
        return law.median() + 2 * integrate.quad(law.sf, law.median(), 2.5)[0]

    assert_risk(loss, 2.0, exact)


def count(risk, rate, key):
    chain = mvd.Chain(lambda x, key: (x, mvd.Poisson(rate).sample(key)), 0)
    return risk(chain, 1, key, level=0.9, paths=4096)


@pytest.mark.slow
def test_a_count_has_a_slope_in_cvar_alone():
    def exact(rate):
        return 8 + stats.poisson.pmf(COUNTS, rate) @ np.maximum(COUNTS - 8, 0) / 0.1

    assert_risk(functools.partial(count, mvd.cvar), 5.0, exact)
    loss = functools.partial(count, mvd.quantile)
    assert loss(5.0, KEY) == 8
    with pytest.raises(mvd.BiasError, match="staircase.*cvar"):
        mvd.estimate(loss, 5.0, KEY, repeats=2)


def tail_mean(law, level):
    """The mean of the worst counts."""
    edge = law.ppf(level)
    return edge + law.pmf(COUNTS) @ np.maximum(COUNTS - edge, 0) / (1 - level)


MOVING_ATOMS = {
    "a cap": (lambda c, key: jnp.minimum(jax.random.exponential(key), c), 1, 1.0),
    "a constant": (lambda c, _: c, 3000, 3000.0),
    "a price": (
        lambda c, key: c * mvd.Bernoulli(0.1).sample(key),
        30,
        tail_mean(stats.binom(30, 0.1), 0.9),
    ),
}


@pytest.mark.parametrize("name", MOVING_ATOMS)
@pytest.mark.slow
def test_cvar_at_an_atom_that_moves(name):
    cost, steps, slope = MOVING_ATOMS[name]

    def loss(c, key):
        chain = mvd.Chain(lambda x, key: (x, cost(c, key)), 0)
        return mvd.cvar(chain, steps, key, level=0.9, paths=4096)

    assert_gradient(loss, 1.1, slope)


def rare_loss(scale, key):
    first, second = jax.random.split(key)
    body = mvd.Normal(100, scale).sample(first)
    return body + 1e6 * mvd.Bernoulli(0.01).sample(second)


def claim(p, key):
    first, second = jax.random.split(key)
    return mvd.Bernoulli(p).sample(first) * mvd.Exponential(0.001).sample(second)


EDGE = stats.norm.isf(0.09 / 0.99)
UNEVEN = {
    "cvar beside a rare loss": (mvd.cvar, rare_loss, 1.0, 9.9 * stats.norm.pdf(EDGE)),
    "quantile beside a rare loss": (mvd.quantile, rare_loss, 1.0, EDGE),
    "quantile above an atom": (mvd.quantile, claim, 0.11, 1000 / 0.11),
    "quantile below a cap": (
        mvd.quantile,
        lambda m, key: jnp.minimum(m * jax.random.exponential(key), 25),
        10.0,
        np.log(10),
    ),
    "cvar of a count with an offset": (
        mvd.cvar,
        lambda rate, key: 1e6 + mvd.Poisson(rate).sample(key),
        4.0,
        stats.poisson.sf(6, 4) / 0.1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNEVEN)
def test_a_total_of_uneven_density(name):
    risk, cost, point, slope = UNEVEN[name]

    def loss(t, key):
        chain = mvd.Chain(lambda x, key: (x, cost(t, key)), 0)
        return risk(chain, 1, key, level=0.9, paths=8192)

    assert_gradient(loss, point, slope, cap=0.02)


@pytest.mark.slow
def test_an_atom_that_rounds_in_many_ways():
    def loss(rate, key):
        chain = mvd.Chain(lambda x, key: (x, 0.1 * mvd.Poisson(rate).sample(key)), 0)
        return mvd.quantile(chain, 100, key, level=0.9, paths=4096)

    with pytest.raises(mvd.BiasError, match="staircase"):
        mvd.estimate(loss, 2.0, KEY, repeats=2)


def test_a_length_of_time_has_no_slope():
    def loss(t):
        return mvd.cvar(births(2.0), mvd.Time(t), KEY, level=0.5)

    assert jax.eval_shape(loss, 1.0).shape == ()
    with pytest.raises(mvd.BiasError, match="`t` of `Time`"):
        jax.eval_shape(jax.grad(loss), 1.0)


@both
@pytest.mark.parametrize(
    "option",
    [
        {"level": 1},
        {"level": "high"},
        {"level": np.array([0.5, 0.9])},
        {"paths": 20},
        {"horizon": mvd.SteadyState(100)},
        {"process": mvd.Chain(lambda x, key: (x, jnp.ones(2)), 0)},
        {"process": None},
        {"method": mvd.Dynkin()},
    ],
)
def test_bad_options(risk, option):
    options = {"process": claims(5.0, 1), "horizon": 1, "level": 0.9} | option
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(option))}`"):
        jax.eval_shape(lambda key: risk(key=key, **options), KEY)


def test_a_traced_level():
    with pytest.raises(TypeError, match="`level`"):
        jax.jit(lambda level: mvd.cvar(claims(5.0, 1), 1, KEY, level=level))(0.9)


def test_a_cost_that_depends_on_the_time_is_refused():
    def worst(cost):
        process = mvd.JumpProcess(
            lambda x, t: x / (1 + t), lambda x, _: 0, 1, cost, bound=lambda x: 1.0
        )
        return jax.eval_shape(lambda: mvd.cvar(process, mvd.Time(3.0), KEY, level=0.9))

    assert worst(lambda x, t: 1.0 * x).shape == ()
    with pytest.raises(TypeError, match="depends on the time"):
        worst(lambda x, t: x * jnp.exp(-t))
