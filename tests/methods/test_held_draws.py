"""Held draws that round to an end, and draws that must not be held."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmvd as mvd

from ..measure import assert_matches, methods, named

# A draw, a point, and the chance that it exceeds 0.3.
ROUNDED = {
    "beta near 1": (lambda k, t: mvd.Beta(1.0, t).sample(k), 0.12, lambda t: 0.7**t),
    "beta near both": (
        lambda k, t: mvd.Beta(t, 2 * t).sample(k),
        0.02,
        lambda t: stats.beta.sf(0.3, t, 2 * t),
    ),
    "gamma": (
        lambda k, t: mvd.Gamma(t, 2.0).sample(k),
        0.02,
        lambda t: stats.gamma.sf(0.6, t),
    ),
    "weibull": (
        lambda k, t: mvd.Weibull(2.0, t).sample(k),
        0.02,
        lambda t: np.exp(-(0.15**t)),
    ),
    "mapped": (
        lambda k, t: jax.vmap(lambda k, b: mvd.Beta(1.0, b).sample(k))(
            jax.random.split(k), t * jnp.array([1.0, 2.0])
        )[1],
        0.06,
        lambda t: 0.7 ** (2 * t),
    ),
}


@methods(mvd.Score(), slow=[mvd.Phantom(continuous=True)])
@named("draw, point, chance", ROUNDED, slow=())
def test_a_held_draw_that_rounds_to_an_end(draw, point, chance, method):
    def loss(t, key):
        chain = mvd.Chain(lambda x, key: (x, draw(key, t) > 0.3), 0)
        return mvd.expect(chain, 1, key, paths=16384, method=method)

    assert_matches(loss, point, chance, cap=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("masked", [True, False])
def test_auto_does_not_hold_a_draw_whose_scale_can_be_0(masked):
    """Either way the first number alone has noise, and the second is t at the end."""

    def loss(t, key):
        def step(x, key):
            scale = np.array([1.0, 0.0]) if masked else jnp.maximum(x[1], 0)
            y = x[0] + t / 2 + scale * jax.random.normal(key, (2,))
            return (y, x[1]), y.sum() > 1

        start = jnp.zeros(2), jnp.array([1.0, -1.0])
        return mvd.expect(mvd.Chain(step, start), 2, key, paths=4096)

    def oracle(t):
        return stats.norm.sf(1, t) + stats.norm.sf(1, 2 * t, np.sqrt(2))

    assert_matches(loss, 0.4, oracle)
