"""Clocks whose parameters lie on an edge, or whose lifetimes round to an end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxmvd as mvd

from ..measure import assert_gradient, assert_matches, assert_refused, methods, named

SHORT, LONG = mvd.Uniform(0.0, 1.0), mvd.Uniform(2.0, 3.0)


def life(clocks, method=None, paths=4096):
    """The time until the first of `clocks(t)` fires."""

    def loss(t, key):
        own = clocks(t)
        active = lambda up: [up] * len(own)  # noqa: E731
        system = mvd.EventSystem(
            own, active, lambda *_: False, True, lambda up: 1.0 * up
        )
        return mvd.expect(
            system, mvd.Time(5.0), key, paths=paths, method=method or mvd.Auto()
        )

    return loss


def mixture(p, *laws):
    return mvd.Mixture(jnp.array([1 - p, p]), laws)


# A law, a point, and the slope of its mean.
EDGES = {
    "mode on high": (lambda t: mvd.Triangular(0.0, t, t), 1.0, 2 / 3),
    "mode on low": (lambda t: mvd.Triangular(t, t, 2.0), 1.0, 2 / 3),
    "mode alone": (lambda t: mvd.Triangular(1.0, t, 2.0), 1.0, 1 / 3),
    "weight 0": (lambda p: mixture(p, SHORT, LONG), 0.0, 2.0),
    "weight 1": (lambda p: mixture(p, SHORT, LONG), 1.0, 2.0),
    "categorical": (
        lambda p: mvd.Mixture(mvd.Categorical(jnp.array([1 - p, p])), [SHORT, LONG]),
        0.0,
        2.0,
    ),
    "nested weight": (lambda p: mixture(0.5, SHORT, mixture(p, SHORT, LONG)), 0.0, 1.0),
    "nested mode": (
        lambda t: mixture(0.5, LONG, mvd.Triangular(0.0, t, t)),
        1.0,
        1 / 3,
    ),
}


@pytest.mark.slow
@named("law, point, slope", EDGES, slow=())
def test_a_parameter_on_an_edge(law, point, slope):
    assert_gradient(life(lambda t: [law(t), 4.0]), point, slope)


@pytest.mark.slow
def test_an_edge_in_laws_that_are_a_function():
    def loss(t, key):
        system = mvd.EventSystem(
            lambda *_: [mixture(t[0], mvd.Triangular(0.0, t[1], t[1]), LONG)],
            lambda up: [up],
            lambda *_: False,
            True,
            lambda up: 1.0 * up,
        )
        return mvd.expect(system, mvd.Time(5.0), key, paths=2048)

    assert_gradient(loss, jnp.array([0.0, 1.0]), [2.5 - 2 / 3, 2 / 3])


@pytest.mark.slow
def test_the_score_serves_inside_the_range():
    law = lambda t: mixture(t, mvd.Triangular(0.0, t, 1.0), LONG)  # noqa: E731
    loss = life(lambda t: [law(t), 4.0], mvd.Score())
    assert_matches(loss, 0.5, lambda t: (1 - t) * (1 + t) / 3 + 2.5 * t)


@pytest.mark.parametrize("name", ["mode alone", "weight 0"])
def test_the_score_refuses_an_edge(name):
    law, point, _ = EDGES[name]
    assert_refused(
        life(lambda t: [law(t), 4.0], mvd.Score()), point, "mvd.(Auto|Phantom)"
    )


def fired(law, method, time, worth=lambda t: 1.0):
    def loss(t, key):
        system = mvd.EventSystem(
            [law(t)],
            lambda n: [n == 0],
            lambda *_: 1,
            0,
            terminal=lambda n: worth(t) * n,
        )
        return mvd.expect(system, mvd.Time(time), key, paths=4096, method=method)

    return loss


@methods(mvd.SPA(), mvd.Dynkin())
def test_hazards_with_the_mode_on_an_end(method):
    loss = fired(lambda t: mvd.Triangular(1.0, t, 2.0), method, jnp.array([0.5, 1.5]))
    assert_gradient(lambda t, key: loss(t, key).sum(), 1.0, -0.25, cap=0.02)


@methods(mvd.Auto(), mvd.Score())
@pytest.mark.parametrize(
    "law, survival",
    [
        (mvd.Gamma, special.gammaincc),
        (lambda a: mvd.Weibull(1.0, a), lambda a, x: np.exp(-(x**a))),
    ],
    ids=["gamma", "weibull"],
)
def test_lifetimes_that_underflow(law, survival, method):
    def loss(a, key):
        system = mvd.EventSystem(
            [law(a), 1.0],
            lambda up: [up, up],
            lambda *_: False,
            True,
            lambda up: 1.0 * up,
        )
        return mvd.expect(system, mvd.Time(5.0), key, paths=16384, method=method)

    mean = lambda a: integrate.quad(lambda x: survival(a, x), 0, 1)[0]  # noqa: E731
    assert_matches(loss, 0.02, mean, cap=0.05)


@pytest.mark.slow
def test_a_race_of_lifetimes_that_underflow_is_refused():
    loss = life(lambda a: [mvd.Gamma(a), mvd.Gamma(0.02), 1.0])
    assert_refused(loss, 0.02, "underflow")


@pytest.mark.slow
@pytest.mark.parametrize("time", [1.0, [1.0]], ids=["ranked", "arrays"])
def test_dynkin_refuses_lifetimes_that_underflow(time):
    loss = fired(mvd.Gamma, mvd.Dynkin(), jnp.asarray(time), worth=lambda t: t)
    assert_refused(lambda t, key: loss(t, key).sum(), 0.02, "underflows")


class Either(mvd.Distribution):
    p: jax.Array

    def sample(self, key, shape=()):
        return mixture(self.p, SHORT, LONG).sample(key, shape)

    def log_prob(self, value):
        return mixture(self.p, SHORT, LONG).log_prob(value)

    def survival(self, value):
        return mixture(self.p, SHORT, LONG).survival(value)


class Coin(Either):
    def sample(self, key, shape=()):
        one, other = jax.random.split(key)
        return SHORT.sample(one, shape) + 2 * jax.random.bernoulli(other, self.p)

    log_prob, survival = Either.log_prob, Either.survival


class NearOne(mvd.Distribution):
    b: jax.Array

    def sample(self, key, shape=()):
        return 1 - SHORT.sample(key, shape) ** (1 / self.b)

    def log_prob(self, value):
        return jnp.log(self.b) + (self.b - 1) * jnp.log1p(-value)

    def survival(self, value):
        return jnp.clip(1 - value, 0, 1) ** self.b


SINGULAR = {
    "scale": (lambda t: mvd.LogNormal(t, 0.0), 0.0),
    "width": (lambda t: mvd.Uniform(t, t), 1.0),
    "component": (lambda p: mixture(p, SHORT, mvd.Normal(2.0, 0.0)), 0.5),
    "own mixture": (Either, 0.0),
    "own coin": (Coin, 0.0),
    "own end": (NearOne, 0.1),
}


@named("law, point", SINGULAR, slow=("width", "component"))
def test_a_law_that_its_density_does_not_describe_is_refused(law, point):
    assert_refused(life(lambda t: [law(t), 4.0]), point, "does not describe")


@pytest.mark.parametrize(
    "law, point, slope", [(Either, 0.3, 2.0), (NearOne, 1.0, -0.25)]
)
def test_own_laws_serve_inside_their_ranges(law, point, slope):
    assert_gradient(life(lambda t: [law(t), 4.0]), point, slope, cap=0.02)


def test_a_still_law_with_no_width_is_a_constant():
    loss = life(lambda t: [mvd.Exponential(t), mvd.LogNormal(0.0, 0.0), 4.0])
    assert_matches(loss, 1.0, lambda t: -np.expm1(-t) / t)


def tariff(horizon):
    def loss(t, key):
        process = mvd.JumpProcess(
            lambda n, u: 1.0,
            lambda n, _: n + 1,
            0,
            cost=lambda n, u: n * (u > t),
            bound=lambda n: 2.0,
        )
        return mvd.expect(process, mvd.Time(horizon * t), key, paths=2048)

    return loss


@pytest.mark.slow
def test_a_tariff_and_a_horizon_that_both_move():
    assert_matches(tariff(2), 1.0, lambda t: 1.5 * t**2)


@pytest.mark.slow
def test_a_tariff_that_begins_at_the_horizon_is_refused():
    assert_refused(tariff(1), 1.0, "exactly at a time of the horizon")


@pytest.mark.slow
def test_a_gamma_clock_that_is_off_while_times_move():
    """Its stored law is then all 0, and many parameters take reverse mode through it."""

    def loss(parts, key):
        def clocks(*_):
            return [mvd.Uniform(0.0, parts.sum()), mvd.Gamma(2.0, 2.0)]

        system = mvd.EventSystem(
            clocks, lambda n: [n == 0, n == 1], lambda n, *_: n + 1, 0, lambda n: n < 2
        )
        return mvd.expect(system, mvd.Until(lambda n: n == 2), key, paths=4096)

    assert_gradient(loss, jnp.full(16, 0.1), np.full(16, 0.5), value=1.8)
