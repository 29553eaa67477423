"""A user's distribution works with each method that its methods support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd

from ..measure import assert_matches
from ..models import once


class Sampled(mvd.Distribution):
    """The larger of two uniforms on (0, `top`)."""

    top: float

    def sample(self, key, shape=()):
        return self.top * jnp.sqrt(jax.random.uniform(key, shape))


class Top(mvd.Distribution):
    top: float

    def sample(self, key, shape=()):
        return jnp.full(shape, self.top)


class WithTriple(Sampled):
    def weak_derivative(self, name):
        return 2 / self.top, Top(self.top), self


class WithDensity(Sampled):
    def log_prob(self, value):
        return jnp.where(value <= self.top, jnp.log(2 * value / self.top**2), -jnp.inf)


def tail(law, method):
    return once(lambda top, key: law(top).sample(key) > 1, 16384, method=method)


@pytest.mark.parametrize(
    "law, method",
    [
        (Sampled, mvd.Auto()),
        (Sampled, mvd.GLR()),
        (WithTriple, mvd.Phantom(continuous=True)),
    ],
)
def test_supported(law, method):
    assert_matches(tail(law, method), 2.0, lambda top: 1 - top**-2.0)


def test_auto_takes_the_triple_where_it_must():
    def whole(x):
        return jax.lax.while_loop(lambda n: n + 1 <= x, lambda n: n + 1, 0)

    loss = once(lambda top, key: whole(WithTriple(top).sample(key)))
    assert_matches(loss, 2.5, lambda top: (1 - (np.arange(1, 3) / top) ** 2).sum())


@pytest.mark.parametrize("law", [Sampled, WithTriple, WithDensity])
def test_the_score_needs_a_density_whose_support_stays_put(law):
    with pytest.raises(mvd.BiasError, match="support of this draw"):
        jax.grad(tail(law, mvd.Score()))(2.0, jax.random.key(0))
