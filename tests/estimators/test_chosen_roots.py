"""One element, or one interval of a search, stands for all, and masks add no bias."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmvd as mvd

from ..measure import assert_gradient, assert_matches

STEPS = 12
CENTRES = np.linspace(-2.0, 2.5, 10)


def counted(count):
    """The sum of `count(t, key)` over all steps but the last, each paid a step later."""

    def loss(t, key):
        chain = mvd.Chain(lambda x, key: (1.0 * count(t, key), x), 0.0)
        return mvd.expect(chain, STEPS, key, paths=256, method=mvd.Phantom()) / (
            STEPS - 1
        )

    return loss


@pytest.mark.parametrize("width", [3, 10])
def test_masked_elements(width):
    centres, worth = CENTRES[:width], np.arange(1.0, width + 1)

    def count(t, key):
        keys = jax.random.split(key)
        shown = jnp.arange(width) < jax.random.randint(keys[0], (), 0, width + 1)
        return ((abs(centres - jax.random.normal(keys[1])) < t) & shown) @ worth

    def exact(t):
        inside = stats.norm.cdf(centres + t) - stats.norm.cdf(centres - t)
        return (inside * worth * (width - np.arange(width))).sum() / (width + 1)

    assert_matches(counted(count), 0.4, exact)


@pytest.mark.parametrize("level", [0.2, 1.24])
def test_searched_intervals(level):
    """At the higher level two roots lie close together, beside a peak."""

    def height(x, numpy):
        return numpy.sin(2 * x) + 0.3 * x

    def count(t, key):
        return height(jax.random.normal(key), jnp) > t

    x = np.linspace(-7, 7, 1_400_001)
    roots = x[:-1][np.diff(height(x, np) > level)]
    exact = -(stats.norm.pdf(roots) / abs(2 * np.cos(2 * roots) + 0.3)).sum()
    assert_gradient(counted(count), level, exact)


@pytest.mark.parametrize("point", [(2.0, 1.0, 0.3), (0.8, 6.0, 0.3), (3.0, 3.0, 0.3)])
def test_the_widest_term_of_a_sum_is_searched(point):
    """A beta draw is a function of the difference of two logarithms."""

    def count(t, key):
        share = mvd.Beta(t[0], t[1]).sample(key)
        return share * jnp.exp(share) > t[2]

    def exact(t):
        return stats.beta.sf(special.lambertw(t[2]).real, t[0], t[1])

    assert_matches(counted(count), point, exact, cap=0.02)
