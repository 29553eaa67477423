"""Each way to write a jump that must be differentiated rightly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special as jspecial
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxmvd as mvd
from examples.inventory_exact import exact_cost

from .. import oracles
from ..measure import assert_gradient, assert_matches, named
from ..models import once

cdf, mean = stats.norm.cdf, oracles.normal_mean


def normal(key, shape=()):
    return mvd.Normal().sample(key, shape)


def jumped(t, z):
    return jnp.where(z < t, z + 1, z) < 0.8 + t


# Name: the cost of a parameter t and a standard normal z, and its exact mean.
ONE_DRAW = {
    "twice": (lambda t, z: 1 * (z < t) + 2 * (z < t), lambda t: 3 * cdf(t)),
    "negation": (lambda t, z: 3 * (z < t) + (z >= t), lambda t: 1 + 2 * cdf(t)),
    "twin in another form": (lambda t, z: (z < t) & (jnp.exp(z) <= jnp.exp(t)), cdf),
    "band": (lambda t, z: (z > t) & (z < 3 * t), lambda t: cdf(3 * t) - cdf(t)),
    "or, not": (lambda t, z: (z < -t) | ~(z < t), lambda t: 2 * cdf(-t)),
    "after a jump": (jumped, lambda t: cdf(t - 0.2) + cdf(t + 0.8) - cdf(t)),
    "again after a jump": (lambda t, z: jnp.where(z < t, z - 1, z) < t, cdf),
    "a fixed twin": (
        lambda t, z: 1 * (z < t) + 5 * (z < 0.4),
        lambda t: cdf(t) + 5 * cdf(0.4),
    ),
    "a fixed floor": (
        lambda t, z: (z < t) + jnp.floor(z / 0.4) + 2,
        lambda t: cdf(t) + 1.5,
    ),
    "abs": (lambda t, z: abs(z - 1) < t, lambda t: cdf(1 + t) - cdf(1 - t)),
    "square": (lambda t, z: z**2 < t, lambda t: 2 * cdf(np.sqrt(t)) - 1),
    "a quadratic": (
        lambda t, z: z * (z - 1) < t,
        lambda t: cdf(0.5 + np.sqrt(0.25 + t)) - cdf(0.5 - np.sqrt(0.25 + t)),
    ),
    "on an atom": (lambda t, z: jnp.maximum(z + t, 0) > 0, cdf),
    "equal to an atom": (lambda t, z: jnp.clip(z + t, 0, 1) == 1, lambda t: cdf(t - 1)),
    "a pole": (lambda t, z: 1 / (z + t) > 2, lambda t: cdf(0.5 - t) - cdf(-t)),
    "no closed form": (lambda t, z: z + z**3 < t + t**3, cdf),
    "many levels": (
        lambda t, z: (z > t * jnp.arange(1, 4)).sum(),
        lambda t: cdf(-t * np.arange(1, 4)).sum(),
    ),
    "equal levels": (
        lambda t, z: (z > t * jnp.ones(3)).sum() ** 2,
        lambda t: 9 * cdf(-t),
    ),
    "sign": (lambda t, z: jnp.sign(z + t), lambda t: 2 * cdf(t) - 1),
    "heaviside": (lambda t, z: jnp.heaviside(z + t, 0.5), cdf),
    "jit": (jax.jit(jumped), lambda t: cdf(t - 0.2) + cdf(t + 0.8) - cdf(t)),
    "checkpoint": (jax.checkpoint(lambda t, z: 1.0 * (z < t)), cdf),
    "a branch that is NaN elsewhere": (
        lambda t, z: lax.cond(z > t, lambda: 1 + jnp.sqrt(z - t) ** 3, lambda: 0.0),
        lambda t: mean(lambda z: (z > t) * (1 + abs(z - t) ** 1.5), t),
    ),
    "through softplus": (
        lambda t, z: jax.nn.softplus(z) < t,
        lambda t: cdf(np.log(np.expm1(t))),
    ),
    "through ndtr": (lambda t, z: jspecial.ndtr(z) < t, lambda t: t),
}


@named("cost, oracle", ONE_DRAW, slow=["through ndtr", "through softplus"])
def test_comparisons_on_one_draw(cost, oracle):
    assert_matches(once(lambda t, key: cost(t, normal(key))), 0.4, oracle)


def with_keys(cost):
    return once(lambda t, key: cost(t, *jax.random.split(key)), paths=8192)


def coin_and_threshold(t, first, second):
    z = normal(first)
    return z + mvd.Bernoulli(logits=z + t).sample(second) > t


def count_and_threshold(t, first, second):
    z = normal(first)
    return z + mvd.Poisson(jnp.exp(z / 2 + t)).sample(second) > 2 - t


def count_oracle(t):
    counts = np.arange(15)

    def given(z):
        return stats.poisson.sf(np.floor(2 - t - z), np.exp(z / 2 + t))

    return mean(given, *(2 - t - counts[:10]))


def switch(t, first, second):
    branches = [
        lambda: 1.0 * (normal(second) < t),
        lambda: 2.0 * mvd.Bernoulli(t).sample(second),
        lambda: 1.0 * mvd.Poisson(t).sample(second),
    ]
    return lax.switch(
        mvd.Categorical(jnp.array([t, 0.3, 0.7 - t])).sample(first), branches
    )


def inner_loop(t, first, second):
    def body(i, count):
        return count + (normal(jax.random.fold_in(first, i)) < t)

    return lax.fori_loop(0, 5, body, 0) ** 2


def guarded_rate(t, first, second):
    z = normal(first)
    return lax.cond(z > t, lambda: 1 + mvd.Poisson(z - t).sample(second), lambda: 0)


def twins(t, first, second):
    """The first comparison is best solved for one draw, and the second for both."""
    z = normal(first)
    gap = z + 0 * (z > 1) - normal(second)
    return jnp.where(gap < t, gap - 1, gap) < t


def basket_oracle(t):
    return mean(
        lambda z: cdf(np.log(np.maximum(5 * t - np.exp(z), 1e-300))), np.log(5 * t)
    )


def least_oracle(t, others):
    return mean(lambda z: cdf(-z - t) ** others)


SEVERAL_DRAWS = {
    "a random threshold": (
        lambda t, a, b: normal(a) < mvd.Normal(t, 2).sample(b),
        lambda t: cdf(t / np.sqrt(5)),
    ),
    "twins whose draws push opposite ways": (twins, lambda t: cdf(t / np.sqrt(2))),
    "a faint last draw": (lambda t, a, b: normal(a) + 1e-4 * normal(b) < t, cdf),
    "any": (lambda t, a, b: (normal(a, 4) > t).any(), lambda t: 1 - cdf(t) ** 4),
    "all": (lambda t, a, b: (normal(a, (2, 2)) > -t).all(), lambda t: cdf(t) ** 4),
    "vmap": (
        lambda t, a, b: jax.vmap(lambda k: normal(k) < t)(jax.random.split(a, 3)).all(),
        lambda t: cdf(t) ** 3,
    ),
    "a sum": (lambda t, a, b: normal(a, 9).sum() < t, lambda t: cdf(t / 3)),
    "a sum of assets": (
        lambda t, a, b: mvd.LogNormal().sample(a, 2).sum() < 5 * t,
        basket_oracle,
    ),
    "a norm": (
        lambda t, a, b: jnp.linalg.norm(normal(a, 3) + jnp.array([t, 0, 0])) < 4 * t,
        lambda t: stats.ncx2.cdf(16 * t**2, 3, t**2),
    ),
    "a maximum": (lambda t, a, b: normal(a, 3).max() < t, lambda t: cdf(t) ** 3),
    "argmin": (
        lambda t, a, b: jnp.argmin(normal(a, 3).at[1].add(t)) == 1,
        lambda t: least_oracle(t, 2),
    ),
    "a long argmax": (
        lambda t, a, b: jnp.argmax(-normal(a, 8).at[5].add(t)) == 5,
        lambda t: least_oracle(t, 7),
    ),
    "argsort": (
        lambda t, a, b: jnp.argsort(normal(a, 3).at[1].add(t))[0] == 1,
        lambda t: least_oracle(t, 2),
    ),
    "switch": (switch, lambda t: t * cdf(t) + 0.6 * t + (0.7 - t) * t),
    "an inner loop": (inner_loop, lambda t: 5 * cdf(t) + 20 * cdf(t) ** 2),
    "a coin on the tested draw": (
        coin_and_threshold,
        lambda t: mean(
            lambda z: (z > t) + (t - 1 < z <= t) * special.expit(z + t), t - 1, t
        ),
    ),
    "a count on the tested draw": (count_and_threshold, count_oracle),
    "a rate that is negative elsewhere": (
        guarded_rate,
        lambda t: mean(lambda z: (z > t) * (1 + z - t), t),
    ),
    "jax.random.uniform": (
        lambda t, a, b: jax.random.uniform(a, maxval=2) < t,
        lambda t: t / 2,
    ),
    "jax.random.laplace": (
        lambda t, a, b: jax.random.laplace(a) < t,
        stats.laplace.cdf,
    ),
    "jax.random.bernoulli": (lambda t, a, b: jax.random.bernoulli(a, t), lambda t: t),
    "jax.random.categorical": (
        lambda t, a, b: jax.random.categorical(a, jnp.array([0, 3 * t])),
        lambda t: special.expit(3 * t),
    ),
}


@named(
    "cost, oracle",
    SEVERAL_DRAWS,
    slow=[
        "a count on the tested draw",
        "a long argmax",
        "a maximum",
        "a norm",
        "a sum of assets",
        "argsort",
        "switch",
        "twins whose draws push opposite ways",
    ],
)
def test_several_draws(cost, oracle):
    assert_matches(with_keys(cost), 0.4, oracle)


def test_order_first_and_then_demand():
    def loss(policy, key):
        def step(stock, key):
            order = stock < policy[0]
            left = jnp.where(order, policy[1], stock) - mvd.Exponential(0.1).sample(key)
            return left, jnp.maximum(left, 0) + 5 * jnp.maximum(-left, 0) + 30 * order

        chain = mvd.Chain(step, policy[1], lambda stock: 30 * (stock < policy[0]))
        return mvd.expect(chain, 20, key, paths=4096)

    assert_matches(loss, [10, 40], functools.partial(exact_cost, periods=20))


def test_a_comparison_three_steps_after_its_noise():
    def loss(t, key):
        def step(line, key):
            return (*line[1:], normal(key)), line[0] < t

        return mvd.expect(mvd.Chain(step, (9.0, 9.0, 9.0)), 5, key)

    assert_matches(loss, 0.4, lambda t: 2 * cdf(t))


@pytest.mark.parametrize("reorders", [True, False])
@pytest.mark.slow
def test_demand_that_is_often_zero(reorders):
    """Without reorders, one crossing counts again on each step that has no demand."""

    def loss(s, key):
        def step(stock, key):
            coin, size = jax.random.split(key)
            left = stock - mvd.Bernoulli(0.3).sample(coin) * mvd.Exponential().sample(
                size
            )
            low = left < s
            return jnp.where(low & reorders, 2.0, left), low

        return mvd.expect(mvd.Chain(step, 2.0), 10, key, paths=4096)

    def oracle(s):
        counts = np.arange(11)
        if not reorders:
            low = stats.poisson.cdf(counts - 1, 2 - s)
            return sum(stats.binom.pmf(counts, n, 0.3) @ low for n in range(1, 11))
        orders = [1.0]
        for _ in range(10):
            cycle = stats.poisson.pmf(np.arange(len(orders)), 2 - s)
            orders.append(cycle @ orders[::-1])
        return stats.binom.pmf(counts, 10, 0.3) @ (np.cumsum(orders) - 1)

    assert_matches(loss, 0.4, oracle)


def test_a_barrier_on_a_running_maximum():
    def loss(barrier, key):
        def step(state, key):
            x = state[0] + normal(key)
            return (x, jnp.maximum(state[1], x)), 0

        chain = mvd.Chain(step, (0.0, 0.0), lambda state: state[1] > barrier)
        return mvd.expect(chain, 2, key, paths=4096)

    assert_matches(loss, 0.7, lambda b: 1 - mean(lambda z: (z < b) * cdf(b - z), b))


def test_which_component_brings_a_network_down():
    """Glasserman and Gong, section 3: part 0 in series with two parts in parallel."""

    def cost(rates, key):
        lives = mvd.Exponential(rates).sample(key)
        order = jnp.argsort(lives)
        failed = jnp.cumsum(jax.nn.one_hot(order, 3, dtype=int), axis=0) > 0
        down = failed[:, 0] | (failed[:, 1] & failed[:, 2])
        return order[jnp.argmax(down)] == 1

    def oracle(rates):
        return rates[2] / rates.sum() * rates[1] / (rates[0] + rates[1])

    assert_matches(once(cost, paths=8192), [0.5, 1, 2], oracle)


KNOTS = np.array([-1.0, 0.0, 2.0])
CONTINUOUS = {
    "jax.nn": lambda x: sum(
        f(x)
        for f in (
            jax.nn.elu,
            jax.nn.gelu,
            jax.nn.leaky_relu,
            jax.nn.relu,
            jax.nn.hard_tanh,
        )
    ),
    "special": lambda x: jspecial.ndtri(jspecial.ndtr(x / 2)) + jspecial.log_ndtr(x),
    "stats": lambda x: (
        jstats.norm.cdf(x) + jstats.gamma.cdf(x**2, 2) + jstats.expon.sf(x)
    ),
    "interp": lambda x: jnp.interp(x, KNOTS, KNOTS**2),
    "norm": lambda x: jnp.linalg.norm(x + KNOTS) + jax.nn.logsumexp(x * KNOTS),
    "declared": mvd.continuous(lambda x: jnp.where(x > 0, x**2, jnp.floor(x) * 0 + x)),
}


@pytest.mark.parametrize("function", CONTINUOUS.values(), ids=CONTINUOUS)
def test_continuous_functions_need_no_site(function):
    """On an integer, where a site would be refused as a staircase."""
    loss = once(lambda t, key: function(t + mvd.Bernoulli(0.5).sample(key) - 1))
    exact = (jax.grad(function)(0.4) + jax.grad(function)(-0.6)) / 2
    assert_gradient(loss, 0.4, np.asarray(exact))


def test_a_comparison_that_no_parameter_reaches_costs_nothing():
    def size(compare):
        def cost(t, key):
            return t * compare(normal(key))

        closed = jax.make_jaxpr(jax.grad(once(cost)))(0.4, jax.random.key(0))
        return str(closed).count(" = ")

    assert size(lambda z: z > 1) <= size(lambda z: z - 1) + 4


def test_any_sampler_of_jax_random():
    def cost(t, key):
        keys = jax.random.split(key, 5)
        return mvd.Bernoulli(t).sample(keys[0]) * (
            jax.random.poisson(keys[1], 2.0)
            + jax.random.gamma(keys[2], 1 + t)
            + jax.random.randint(keys[3], (), 0, 5)
            + jax.random.permutation(keys[4], 3)[0]
        )

    assert_matches(once(cost), 0.4, lambda t: t * (6 + t))
