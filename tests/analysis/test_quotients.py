"""Quotients whose two sides reach 0 together: each is right, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from jax.nn import relu
from scipy import integrate, stats

import jaxmvd as mvd
from jaxmvd._graph.nodes import Graph

from ..measure import assert_matches, assert_refused, named
from ..models import normal, once


def model(function):
    """`function` of a normal demand and an exponential supply."""

    def cost(t, key):
        first, second = jr.split(key)
        return function(t + normal(first), jr.exponential(second))

    return once(cost)


def filled(x):
    """The mean share of a demand `x` that the supply meets."""
    return -np.expm1(-x) / x if x > 0 else 0.0


def share(part, total):
    return jnp.nan_to_num(part / total)


RIGHT = {
    "a fill rate": (lambda x, s: share(jnp.minimum(relu(x), s), relu(x)), filled),
    "a clipped numerator": (lambda x, s: share(jnp.clip(x, 0, s), relu(x)), filled),
    "a guarded fill rate": (
        lambda x, s: jnp.where(relu(x) > 0, jnp.minimum(relu(x), s) / relu(x), 0),
        filled,
    ),
    "a guard and a floor": (
        lambda x, s: jnp.where(
            relu(x) > 0, jnp.minimum(relu(x), s) / jnp.maximum(relu(x), 1e-30), 0
        ),
        filled,
    ),
    "a share that is lost": (
        lambda x, s: jnp.where(x > 0, relu(x - s) / x, 0),
        lambda x: (x > 0) - filled(x),
    ),
    "expm1": (lambda x, _: jnp.where(x > 0, -jnp.expm1(-x) / x, 0), filled),
    "a share of gains": (lambda x, _: relu(x) / (relu(x) + relu(-x)), lambda x: x > 0),
    "a curve": (lambda x, _: jnp.tanh(x) / abs(x), lambda x: np.tanh(x) / abs(x)),
    "a reciprocal": (lambda x, _: x * (1 / abs(x)), np.sign),
    "a reciprocal root": (lambda x, _: x * lax.rsqrt(x * x), np.sign),
    "a negative power": (lambda x, _: x * abs(x) ** -1.0, np.sign),
    "a norm of one number": (
        lambda x, _: (x / jnp.linalg.norm(x[None])).sum(),
        np.sign,
    ),
    "two zeros apart": (
        lambda x, _: jnp.arctan((x - 0.5) / abs(1 - x)),
        lambda x: np.arctan2(x - 0.5, abs(1 - x)),
    ),
    "a zero with no jump": (
        lambda x, _: (x - 1) ** 2 / abs(1 - x),
        lambda x: abs(x - 1),
    ),
}
QUICK = "a fill rate", "a share of gains", "a reciprocal root", "a zero with no jump"


@named("function, mean", RIGHT, slow=RIGHT.keys() - QUICK)
def test_two_limits_at_0(function, mean):
    def exact(t):
        def weighted(x):
            return mean(x) * stats.norm.pdf(x - t)

        return sum(integrate.quad(weighted, *ends)[0] for ends in ((-9, 0), (0, 9)))

    assert_matches(model(function), 0.3, exact, 0.03)


def behind_two_guards(x, _):
    safe = jnp.where(x > 0, x, 1)
    return jnp.where(x > 0, jnp.log(1 + safe) / safe, 1)


REFUSED = {
    "a sum of parts": (lambda x, s: share(relu(x), relu(x) + relu(x - s)), "0 / 0"),
    "a reciprocal": (lambda x, _: jnp.nan_to_num(relu(x) * (1 / relu(x))), "0 / 0"),
    "an annuity": (lambda x, _: jnp.where(x > 0, (1 - jnp.exp(-x)) / x, 1), "expm1"),
    "two guards": (behind_two_guards, "log1p"),
    "a size": (lambda x, _: (jnp.exp(x) - 1) / abs(x), "expm1"),
    "sales from stocks": (
        lambda x, s: jnp.where(x > 0, (s - relu(s - x)) / x, 1),
        "minimum",
    ),
}


@named(
    "function, remedy", REFUSED, slow=REFUSED.keys() - {"a sum of parts", "an annuity"}
)
def test_a_jump_whose_size_cannot_be_read_is_refused(function, remedy):
    assert_refused(model(function), 0.3, remedy)


def test_a_difference_that_stays_away_from_0():
    def function(x, _):
        rate = 6 + 0.5 * x
        return jnp.where(rate > 0, (1 - jnp.exp(-rate)) / rate, 1)

    def exact(t):
        return stats.norm.expect(lambda x: filled(6 + 0.5 * x), loc=t, lb=-9, ub=9)

    assert_matches(model(function), 0.3, exact)


MEETINGS = {
    "mirrored": lambda x, s: (x - s) / abs(s - x),
    "a factor": lambda x, _: (x**2 - 1) / abs(x - 1),
    "a root": lambda x, s: (2 * x - 2 * s) / jnp.sqrt((x - s) ** 2),
    "a reciprocal root": lambda x, s: (s - x) * lax.rsqrt((x - s) ** 2),
    "a kink above": lambda x, s: abs(x - s) / (s - x),
    "two parts": lambda x, s: relu(x - s) / (relu(x - s) + relu(s - x)),
    "a range": lambda x, s: (
        (jnp.maximum(x, s) - s) / (jnp.maximum(x, s) - jnp.minimum(x, s))
    ),
    "a vector": lambda x, s: (
        (jnp.stack([x, 2 * x]) - s) / abs(s - jnp.stack([x, 2 * x]))
    ).sum(),
}


@pytest.mark.parametrize("function", MEETINGS.values(), ids=MEETINGS)
def test_zeros_that_meet_under_two_spellings_are_refused(function):
    assert_refused(model(function), 0.3, "difference once")


def chain(step, init, steps=2, shape=()):
    """`step(state, x)` of a normal `x`. A function as `init` takes such an `x` too."""

    def loss(t, key):
        def drawn(key):
            return t + jr.normal(key, shape)

        first = (lambda key: init(drawn(key))) if callable(init) else init
        process = mvd.Chain(lambda state, key: step(state, drawn(key)), first)
        return mvd.expect(process, steps, key, paths=4096)

    return loss


def adagrad(v, g, constant=0.0):
    v = v + g * g
    return v, (g / (jnp.sqrt(v) + constant if constant else jnp.sqrt(v))).sum()


def adam(state, g, constant=0.0):
    m, v = 0.9 * state[0] + 0.1 * g, 0.99 * state[1] + 0.01 * g * g
    return (m, v), m * lax.rsqrt(v + constant if constant else v)


def unit(v):
    return (v / jnp.linalg.norm(v))[0]


def scaled(v):
    return ((v - v.min()) / (v.max() - v.min()))[0]


def of_draws(function, size):
    return chain(lambda s, v: (s, function(v.at[0].mul(2))), 0.0, 1, (size,))


CONSTANT, EARLIER = "small constant to the divisor", "step that draws"
VANISHING = {
    "AdaGrad from 0": (chain(adagrad, 0.0, 1), CONSTANT),
    "AdaGrad of a vector": (chain(adagrad, np.zeros(3), 2, (3,)), CONSTANT),
    "Adam with no constant": (chain(adam, (0.0, 0.0)), CONSTANT),
    "a term that rests": (
        model(lambda x, s: x / jnp.sqrt(x**2 + relu(s - 1) ** 2)),
        CONSTANT,
    ),
    "hypot": (model(lambda x, s: x / jnp.hypot(x, relu(s - 1))), CONSTANT),
    "a multiple of a vector": (model(lambda x, _: unit(x * np.arange(1, 4))), CONSTANT),
    "a stack": (model(lambda x, _: unit(jnp.stack([x, 2 * x]))), CONSTANT),
    "the state": (chain(lambda s, y: ((y, abs(y)), s[0] / s[1]), (1.0, 1.0)), EARLIER),
    "two parts in the state": (
        chain(lambda s, y: ((relu(y), relu(-y)), s[0] / (s[0] + s[1])), (1.0, 1.0)),
        EARLIER,
    ),
    "a guard on one side": (
        chain(
            lambda s, y: ((y, abs(y)), jnp.where(s[0] > 0, s[0] / s[1], 0)), (1.0, 1.0)
        ),
        EARLIER,
    ),
    "a delay": (
        chain(lambda s, y: ((y, y * y, *s[:2]), s[2] / jnp.sqrt(s[3])), (1.0,) * 4, 3),
        EARLIER,
    ),
    "the first state": (
        chain(lambda s, y: (s, y * s[0] / s[1]), lambda y: (y, abs(y))),
        EARLIER,
    ),
    "a range of two": (of_draws(scaled, 2), "difference once"),
}


@named("loss, remedy", VANISHING, slow=VANISHING.keys() - {"AdaGrad from 0"})
def test_one_value_that_takes_both_sides_to_0_is_refused(loss, remedy):
    assert_refused(loss, 0.3, remedy)


ORDINARY = {
    "Adam": (chain(lambda s, g: adam(s, g, 1e-8), (0.0, 0.0)), False),
    "AdaGrad": (chain(lambda s, g: adagrad(s, g, 1e-8), 0.0), False),
    "a layer norm": (
        of_draws(lambda v: ((v - v.mean()) / jnp.sqrt(v.var() + 1e-5))[0], 4),
        False,
    ),
    "a z-score": (of_draws(lambda v: ((v - v.mean()) / v.std())[0], 4), False),
    "a unit vector": (of_draws(unit, 3), False),
    "a direction": (model(lambda x, s: x / jnp.hypot(x, s)), False),
    "a range of four": (of_draws(scaled, 4), False),
    "weights": (of_draws(lambda v: (abs(v) / abs(v).sum())[0], 3), False),
    "a running mean": (
        chain(lambda s, y: ((s[0] + y, s[1] + 1), s[0] / s[1]), (0.0, 1.0)),
        False,
    ),
    "returns": (
        chain(lambda s, y: ((s[0] * jnp.exp(y), s[0]), s[0] / s[1]), (1.0, 1.0)),
        False,
    ),
    "sides of two steps": (chain(lambda s, y: (y, s / jnp.hypot(s, y)), 1.0), False),
    "the sign of a leaf": (chain(lambda s, y: (y, s / abs(s)), 1.0), False),
    "AdaGrad from 1": (chain(adagrad, 1.0), True),
    "no jump in a sum": (model(lambda x, s: x * x / jnp.hypot(x, relu(s - 1))), True),
    "no jump in the state": (
        chain(lambda s, y: ((y * y, abs(y)), s[0] / s[1]), (1.0, 1.0)),
        True,
    ),
}


@named("loss, probed", ORDINARY, slow=ORDINARY)
def test_ordinary_quotients_pass_and_most_need_no_probe(loss, probed, monkeypatch):
    added, add = set(), Graph.add

    def recording(self, op, *args, **options):
        added.add(op)
        return add(self, op, *args, **options)

    monkeypatch.setattr(Graph, "add", recording)
    assert np.isfinite(jax.grad(loss)(0.3, jr.key(0)))
    assert probed or "vanishing" not in added


@pytest.mark.slow
def test_the_remedies_give_the_gradient():
    def softened(t):
        return stats.norm.expect(
            lambda x: x / (abs(x) + 1e-3), loc=t, points=[0], lb=-9, ub=9
        )

    assert_matches(chain(lambda v, g: adagrad(v, g, 1e-3), 0.0, 1), 0.3, softened, 0.1)
    divided = chain(lambda s, y: (y / abs(y), s), 0.0)
    assert_matches(divided, 0.3, lambda t: 2 * stats.norm.cdf(t) - 1, 0.03)
