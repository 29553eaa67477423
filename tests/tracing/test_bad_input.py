"""Bad input gets an error that names it, at once or under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd

from .. import models

KEY = jax.random.key(0)
MODES = {
    "eager": lambda f: f,
    "jit": jax.jit,
    "grad": jax.grad,
    "jit-grad": lambda f: jax.jit(jax.grad(f)),
}
modes = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)


def fails(function, value, match):
    with pytest.raises((ValueError, RuntimeError), match=f"(?s){match}"):
        jax.block_until_ready(function(value))


def drawing(make):
    return lambda x: models.once(lambda x, key: make(x).sample(key), 8)(x, KEY)


@modes
@pytest.mark.parametrize(
    "make, value, name",
    [
        (mvd.Bernoulli, 1.5, "`probs` of `Bernoulli`"),
        (mvd.Exponential, -1.0, "`rate` of `Exponential`"),
        (lambda x: mvd.Normal(0, x), -1.0, "`scale` of `Normal`"),
        (mvd.Poisson, np.nan, "`rate` of `Poisson`"),
    ],
)
def test_a_parameter_out_of_range(mode, make, value, name):
    fails(mode(drawing(make)), value, name)


@pytest.mark.parametrize(
    "make, value, name",
    [
        (lambda x: mvd.Binomial(5, x), -0.1, "`probs` of `Binomial`"),
        (lambda x: mvd.Binomial(x, 0.5), 2.5, "`total_count` of `Binomial`"),
        (
            lambda x: mvd.Categorical(jnp.array([x, 0.5])),
            0.7,
            "`probs` of `Categorical`",
        ),
        (lambda x: mvd.Uniform(x, 1.0), 2.0, "`high` of `Uniform`"),
        (lambda x: mvd.Gamma(x), 0.0, "`concentration` of `Gamma`"),
        (mvd.Geometric, 0.0, "`probs` of `Geometric`"),
    ],
)
def test_other_ranges(make, value, name):
    fails(drawing(make), value, name)
    fails(jax.jit(drawing(make)), value, name)
    fails(jax.jit(lambda x: make(x).sample(KEY)), value, name)


@modes
def test_a_probability_that_the_state_pushes_out_of_range(mode):
    def loss(p):
        chain = mvd.Chain(lambda n, key: (n + 1, mvd.Bernoulli(p * n).sample(key)), 0)
        return mvd.expect(chain, 10, KEY, paths=8)

    fails(mode(loss), 0.2, r"`probs` of `Bernoulli`.*test_bad_input.py:\d+")


def test_an_error_under_vmap():
    fails(jax.vmap(jax.grad(drawing(mvd.Bernoulli))), jnp.array([0.5, 1.5]), "`probs`")


@modes
def test_a_nan_threshold(mode):
    loss = lambda s: models.inventory((s, 40.0), KEY, 5, paths=8)  # noqa: E731
    fails(mode(loss), np.nan, "A parameter is NaN.*position < self.s")


@modes
def test_a_nan_cost(mode):
    loss = models.once(lambda x, key: jnp.log(mvd.Normal(x).sample(key)), 64)
    fails(mode(lambda x: loss(x, KEY)), 0.0, "cost .* is NaN")


def test_a_nan_state_that_a_comparison_would_hide():
    def loss(x):
        return mvd.expect(mvd.Chain(lambda y, key: (jnp.log(y), y > 0), x), 5, KEY)

    fails(jax.jit(loss), 2.0, "state that `step` returns is NaN")


def test_missing_data_that_the_step_tests_for_is_no_error():
    data = jnp.array([1.0, np.nan, 2.0])
    chain = mvd.Chain(lambda t, key: (t + 1, jnp.nan_to_num(data[t])), 0)
    assert mvd.expect(chain, 3, KEY) == 3


def test_an_infinite_gradient():
    loss = models.once(lambda x, key: jnp.sqrt(x) * mvd.Exponential().sample(key), 8)
    fails(jax.jit(jax.grad(lambda x: loss(x, KEY))), 0.0, "NaN or infinite.*jnp.sqrt")


def test_an_infinite_gradient_names_the_steep_line_first():
    def step(stock, key, rate):
        stock = stock * jnp.exp(0.1 * rate * jax.random.normal(key))
        spread = jnp.sqrt(rate)
        return stock, stock + spread

    def loss(rate):
        return mvd.expect(mvd.Chain(lambda x, key: step(x, key, rate), 1.0), 3, KEY)

    fails(jax.grad(loss), 0.0, r"lines are:\s+\S+py:\d+\s+spread = jnp.sqrt")


def test_an_infinite_cost_names_its_line():
    def loss(p):
        def step(x, key):
            return x, jnp.where(mvd.Bernoulli(p).sample(key), jnp.inf, 0)

        return mvd.expect(mvd.Chain(step, 0.0), 3, KEY)

    fails(jax.grad(loss), 0.0, r"NaN or infinite.*jnp.where\(mvd.Bernoulli")


@modes
def test_a_path_reaches_max_steps(mode):
    def loss(level):
        chain = mvd.Chain(lambda x, key: (x + mvd.Uniform().sample(key), 1), 0.0)
        return mvd.expect(chain, mvd.Until(lambda x: x > level, 10), KEY, paths=8)

    fails(mode(loss), 20.0, "A path took `max_steps` = 10")


@pytest.mark.parametrize("mode", [MODES["grad"], MODES["jit-grad"]])
def test_a_phantom_reaches_max_steps(mode):
    def loss(p):
        chain = mvd.Chain(lambda x, key: (x | mvd.Bernoulli(p).sample(key), 1), 0)
        return mvd.expect(chain, mvd.Until(lambda x: x == 0, 10), KEY, paths=8)

    assert loss(0.0) == 1
    fails(mode(loss), 0.0, "A phantom took `max_steps` = 10")


@pytest.mark.parametrize("mode", [MODES["eager"], jax.jit])
@pytest.mark.parametrize(
    "step, match",
    [
        (lambda x, key: ({"a": jnp.zeros(2)}, 0), r"shape of the state at `\['a'\]`"),
        (lambda x, key: ((x, x), 0), "structure of `init`"),
        (lambda x, key: x, r"pair `\(state, cost\)`"),
        (lambda x, key: (x, mvd.Normal().sample(KEY)), "`key` of this draw"),
    ],
)
def test_a_step_that_breaks_its_contract(mode, step, match):
    with pytest.raises((TypeError, ValueError), match=match):
        mode(lambda x: mvd.expect(mvd.Chain(step, {"a": x}), 3, KEY))(0.0)


CHAIN = mvd.Chain(lambda x, key: (x, x), 1.0)


@pytest.mark.parametrize(
    "call, match",
    [
        (lambda: mvd.expect(CHAIN, 3, KEY, paths=0), "`paths` must be at least 1"),
        (lambda: mvd.simulate(CHAIN, 3, KEY, paths=-2), "`paths` must be at least 1"),
        (lambda: mvd.expect(CHAIN, 3, KEY, paths=2.5), "`paths` must be an integer"),
        (lambda: jax.jit(lambda n: mvd.expect(CHAIN, 3, KEY, paths=n))(4), "`paths`"),
        (lambda: mvd.expect(CHAIN, -1, KEY), "`horizon` must be at least 0"),
        (lambda: mvd.expect(CHAIN, 3, 0), "`key` must be a JAX random key"),
        (lambda: mvd.expect(CHAIN, 3, jax.random.split(KEY)), "`key` must be a single"),
        (lambda: mvd.expect(CHAIN.step, 3, KEY), "`process`"),
        (lambda: mvd.expect(CHAIN, 3, KEY, method="phantom"), "`method`"),
        (lambda: mvd.expect(CHAIN, mvd.Until(lambda x: x), KEY), "`stop` must return"),
        (lambda: mvd.Phantom(slots=0), "`slots`"),
        (lambda: mvd.Steps(3, discount=-1), "`discount`"),
    ],
)
def test_bad_arguments(call, match):
    with pytest.raises((TypeError, ValueError), match=match):
        call()


@pytest.mark.parametrize(
    "second",
    [
        lambda f: jax.grad(jax.grad(f)),
        jax.hessian,
        lambda f: jax.jacfwd(jax.jacfwd(f)),
        lambda f: jax.grad(jax.jit(jax.grad(f))),
    ],
)
def test_a_second_derivative_is_refused(second):
    with pytest.raises(mvd.BiasError, match="no second derivative"):
        second(drawing(mvd.Bernoulli))(0.5)
