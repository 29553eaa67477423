"""The checks of arguments hold in compiled derivatives, which may not need the value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd
from jaxmvd import finite

from .. import models
from ..measure import assert_gradient

KEY = jax.random.key(0)
P, SKEW = [[0.9, 0.1], [0.4, 0.6]], [[0.9, 0.5], [0.3, 0.5]]
Q = [[-1.0, 1.0], [2.0, -2.0]]
# A good value, a bad one, and what the error says.
MATRIX, RATES = (P, SKEW, "sum to one"), (Q, SKEW, "sum to zero")
COST = [1.0, 2.0], [1.0, np.nan], "`cost`"
INIT = [0.5, 0.5], [3.0, -7.0], "`init`"

CALLS = {
    "expected_cost": (lambda *x: finite.expected_cost(*x, 5), MATRIX, COST, INIT),
    "one step": (lambda *x: finite.expected_cost(*x, 1), MATRIX, COST, INIT),
    "cost_until": (lambda *x: finite.cost_until(*x, np.arange(2) == 0), MATRIX, COST),
    "transient": (finite.transient, RATES, INIT, (1.0, -1.0, "`t`")),
    "weak_derivative": (lambda *x: finite.weak_derivative(*x).c, MATRIX, RATES),
    "stationary": (finite.stationary, MATRIX),
    "deviation": (finite.deviation, MATRIX),
    "spectral_gap": (finite.spectral_gap, MATRIX),
    "perron": (lambda A: finite.perron(A).value, (P, Q, "negative")),
    "chain": (
        lambda P, cost: mvd.expect(finite.chain(P, cost, 0), 2, KEY, paths=2),
        MATRIX,
        COST,
    ),
    "Normal": (
        lambda *x: mvd.Normal(*x).sample(KEY),
        (0.0, np.inf, "`loc`"),
        (1.0, -1.0, "`scale`"),
    ),
    "Uniform": (
        lambda *x: mvd.Uniform(*x).sample(KEY),
        (0.0, 2.0, "at least `low`"),
        (1.0, -1.0, "at least `low`"),
    ),
}


def cases():
    for name, (_, *arguments) in CALLS.items():
        ways = [(jax.jacrev, position) for position in range(len(arguments))]
        ways += [(jax.jacfwd, len(arguments) - 1)] * (len(arguments) > 1)
        for mode, position in ways:
            yield pytest.param(
                *(name, mode, position),
                marks=() if name in ("expected_cost", "Normal") else pytest.mark.slow,
                id=f"{name}-{mode.__name__}-{position}",
            )


@pytest.mark.parametrize("name, mode, position", list(cases()))
def test_a_derivative_in_one_argument_checks_them_all(name, mode, position):
    call, *arguments = CALLS[name]
    slope = jax.jit(mode(lambda *x: call(*x).ravel()[-1], position))
    good = [np.float32(argument[0]) for argument in arguments]
    assert np.isfinite(slope(*good)).all()
    for i, (_, bad, match) in enumerate(arguments):
        with pytest.raises(Exception, match=match):
            jax.block_until_ready(slope(*good[:i], np.float32(bad), *good[i + 1 :]))


def test_checked_derivatives_under_vmap():
    slopes = jax.jit(
        jax.vmap(jax.grad(lambda x: finite.expected_cost(P, COST[0], x, 2)))
    )
    np.testing.assert_allclose(slopes(jnp.eye(2)), [[2.1, 3.6]] * 2, 1e-6)
    with pytest.raises(Exception, match="`init`"):
        jax.block_until_ready(slopes(jnp.array(INIT[:2])))


@pytest.mark.slow
def test_a_checked_derivative_inside_a_step():
    def cost(scale, key):
        return jax.grad(lambda s: mvd.Normal(0.0, s).sample(key) ** 2)(scale)

    assert_gradient(models.once(cost), 1.5, 2.0, value=3.0)
    with pytest.raises(ValueError, match="^`scale` of `Normal`"):
        models.once(cost)(jnp.array(-1.0), KEY)
