"""Quotients whose two sides reach 0 together: each is right, or refused."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from jax.nn import relu
from scipy import integrate, stats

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
