"""One element, or one interval of a search, stands for all, and masks add no bias."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmvd as mvd

from ..measure import assert_gradient, assert_matches, repeat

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


@pytest.mark.slow
@pytest.mark.parametrize("point", [(2.0, 1.0, 0.3), (0.8, 6.0, 0.3), (3.0, 3.0, 0.3)])
def test_the_widest_term_of_a_sum_is_searched(point):
    """A beta draw is a function of the difference of two logarithms."""

    def count(t, key):
        share = mvd.Beta(t[0], t[1]).sample(key)
        return share * jnp.exp(share) > t[2]

    def exact(t):
        return stats.beta.sf(special.lambertw(t[2]).real, t[0], t[1])

    assert_matches(counted(count), point, exact, cap=0.02)


def test_members_of_a_batch_may_differ_in_their_widest_term():
    def count(first, key):
        share = mvd.Beta(first, 3.0).sample(key)
        return share * jnp.exp(share) > 0.7

    def loss(firsts, key):
        return jax.vmap(counted(count), (0, None))(firsts, key).sum()

    def exact(firsts):
        return stats.beta.sf(special.lambertw(0.7).real, firsts, 3).sum()

    assert_matches(loss, [2.0, 5.0], exact, cap=0.02)


def test_a_vector_of_pivots_whose_law_moves():
    def loss(shape, key):
        def step(x, key):
            return x, 1.0 * (mvd.Gamma(shape, 1.0).sample(key, (3,)) > 1.5).sum()

        return mvd.expect(mvd.Chain(step, 0.0), 1, key)

    assert_matches(loss, 2.0, lambda shape: 3 * stats.gamma.sf(1.5, shape))


def test_a_term_that_cancels_does_not_stand_for_the_sum():
    def count(t, key):
        one, other, market = map(jax.random.normal, jax.random.split(key, 3))
        lead = (one + market) - (other + market)
        return lead + lead**3 > t

    assert_gradient(counted(count), 2.0, -stats.norm.pdf(1, scale=2**0.5) / 4)


@pytest.mark.slow
def test_elements_may_differ_in_their_widest_term():
    firsts, seconds = np.array([0.1, 20_000.0]), np.array([2.0, 3.0])

    def count(t, key):
        shares = mvd.Beta(firsts, seconds).sample(key)
        return (shares * jnp.exp(shares) > t).sum()

    def exact(t):
        return stats.beta.sf(special.lambertw(t).real, firsts, seconds).sum()

    assert_matches(counted(count), 0.3, exact)


def test_a_coarse_root_on_a_curve_has_no_steeper_side():
    def count(t, key):
        return mvd.Beta(20_000.0, 3.0).sample(key) > t

    level = float(np.float32(0.99985))
    assert_gradient(counted(count), level, -stats.beta.pdf(level, 20_000, 3), cap=1e-3)


def test_phantoms_start_close_to_a_coarse_root():
    def count(t, key):
        size = 3000 + jax.random.normal(key)
        return jnp.where(size > t, jnp.log(jnp.maximum(size - 3000, 1e-3)), 0)

    slopes = repeat(lambda key: jax.grad(counted(count))(3000.5, key))
    assert slopes.mean() == pytest.approx(np.log(2) * stats.norm.pdf(0.5), rel=3e-3)


@pytest.mark.parametrize(
    "law, level",
    [(stats.expon, 12.5), (stats.pareto(2), 400.0)],
    ids=["exponential", "Pareto"],
)
def test_a_root_just_short_of_the_end_of_an_inverse_transform(law, level):
    def count(t, key):
        left = 1 - jax.random.uniform(key)
        return (-jnp.log(left) if law is stats.expon else left**-0.5) > t

    slopes = repeat(lambda key: jax.grad(counted(count))(level, key), 4)
    assert slopes.mean() == pytest.approx(-law.pdf(level), rel=0.02)
