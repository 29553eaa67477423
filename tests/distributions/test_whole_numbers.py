"""`Rounded`, and histories of whole numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmvd as mvd

from .. import models
from ..measure import assert_matches, assert_refused, methods

KEY = jax.random.key(0)
SALES = np.random.default_rng(0).negative_binomial(2, 0.4, 200)


def between(function, x):
    """The straight line between the values at the whole numbers around x."""
    below = np.floor(x)
    return function(below) + (x - below) * (function(below + 1) - function(below))


@methods(mvd.Auto(), mvd.Score())
def test_a_rounded_threshold(method):
    def cost(s, key):
        demand, level = jax.random.split(key)
        return mvd.Poisson(4.0).sample(demand) < mvd.Rounded(s).sample(level)

    exact = lambda s: between(lambda n: stats.poisson.cdf(n - 1, 4), s)  # noqa: E731
    assert_matches(models.once(cost, method=method), 3.3, exact, cap=0.03)


def test_the_slope_at_a_whole_number_is_upwards():
    loss = models.once(lambda x, key: mvd.Rounded(x).sample(key) ** 2)
    np.testing.assert_allclose(jax.value_and_grad(loss)(-3.0, KEY), (9, -5), 1e-5)


def test_rounding_a_value_that_noise_moves():
    def cost(x, key):
        noise, coin = jax.random.split(key)
        return mvd.Rounded(mvd.Normal(x, 0.2).sample(noise)).sample(coin) ** 2

    grid = np.linspace(-8, 8, 160_001)
    exact = lambda x: np.average(  # noqa: E731
        between(np.square, x + 0.2 * grid), weights=stats.norm.pdf(grid)
    )
    assert_matches(models.once(cost), 1.9, exact)


def test_the_law_of_rounded():
    law = mvd.Rounded([-0.25, 2.0])
    draws = law.sample(KEY, 1000)
    assert law.batch_shape == (2,) and draws.dtype == jnp.result_type(int)
    assert set(draws[:, 0].tolist()) == {-1, 0} and set(draws[:, 1].tolist()) == {2}
    np.testing.assert_allclose([law.mean, law.variance], [[-0.25, 2], [3 / 16, 0]])
    np.testing.assert_allclose(jnp.exp(law.log_prob(-1)), [0.25, 0])
    np.testing.assert_allclose([law.cdf(-0.5), law.cdf(2)], [[0.25, 0], [1, 1]])
    np.testing.assert_allclose([law.icdf(0.25), law.icdf(1.0)], [[-1, 2], [0, 2]])
    c, plus, minus = law.weak_derivative("x")
    np.testing.assert_allclose(c * (plus.sample(KEY) - minus.sample(KEY)), 1)
    with pytest.raises(ValueError, match="`x` of `Rounded`"):
        mvd.Rounded(np.nan)
    with pytest.raises(Exception, match="`x` of `Rounded`"):
        jax.jit(lambda x: mvd.Rounded(x).sample(KEY))(jnp.inf).block_until_ready()


def test_a_threshold_on_a_count_names_rounded():
    loss = models.once(lambda s, key: mvd.Poisson(4.0).sample(key) < s)
    assert_refused(loss, 3.3, "mvd.Rounded")


def spread_out(sales):
    values, counts = np.unique(sales, return_counts=True)
    runs = zip(values, counts, strict=True)
    return np.concatenate(
        [x + (x != 0) * ((np.arange(n) + 0.5) / n - 0.5) for x, n in runs]
    )


def test_a_threshold_on_the_sum_of_sales_with_repeats_and_zeros():
    def loss(s, key):
        def step(stock, key):
            stock -= mvd.Empirical(SALES).sample(key)
            return stock, stock < s

        return mvd.expect(mvd.Chain(step, 10.0), 2, key)

    knots, levels = spread_out(SALES), np.linspace(0, 1, SALES.size)
    first = np.interp((np.arange(400_000) + 0.5) / 400_000, levels, knots)
    tail = lambda x: 1 - np.interp(x, knots, levels, left=0)  # noqa: E731
    # Windows of 0.002 hold enough points of the quadrature for a slope.
    at = lambda s: tail(10 - s) + tail(10 - s - first).mean()  # noqa: E731
    line = lambda s: at(4.8) + (s - 4.8) * (at(4.801) - at(4.799)) / 0.002  # noqa: E731
    assert (SALES == 0).sum() > 20
    assert_matches(loss, 4.8, line, cap=0.02)


def test_the_law_of_a_history():
    levels = np.linspace(0, 1, 100_001)
    for law, knots in [
        (mvd.Empirical(SALES.tolist()), spread_out(SALES)),
        (mvd.Empirical(SALES.astype(float)), spread_out(SALES)),
        (mvd.Empirical(SALES, spread=False), SALES),
        (mvd.Empirical(SALES / 2), SALES / 2),
    ]:
        quantiles = np.quantile(knots, levels)
        np.testing.assert_allclose(law.icdf(levels), quantiles, atol=1e-3)
        moments = quantiles.mean(), quantiles.var()
        np.testing.assert_allclose([law.mean, law.variance], moments, 1e-3)
        np.testing.assert_allclose(law.cdf(0), (quantiles == 0).mean(), 1e-3)
    traced = jax.jit(lambda data: mvd.Empirical(data).icdf(0.6))(SALES)
    np.testing.assert_allclose(traced, np.quantile(spread_out(SALES), 0.6), 1e-5)
    assert mvd.Empirical([0, 0]).cdf(0) == 1 and law.batch_shape == ()


class Column:
    """What `Empirical` reads of a pandas column."""

    def __init__(self, *values):
        self.values, self.index = values, ["mon", "tue", "wed"]

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values, object)


def test_a_column():
    np.testing.assert_array_equal(mvd.Empirical(Column(3, 0, 3)).data, [3, 0, 3])
    with pytest.raises(ValueError, match=r"position 1 \(index tue\), and 1 more"):
        mvd.Empirical(Column(3, object(), None))


@pytest.mark.parametrize(
    "data",
    [[1, 2, None], jnp.array([1, 2, np.nan]), np.ma.array([1, 2, 3], mask=[0, 0, 1])],
)
def test_a_missing_value(data):
    with pytest.raises(ValueError, match="`data`.*position 2"):
        mvd.Empirical(data)
