"""Each weak derivative against the derivative of SciPy's distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmvd as mvd

from ..measure import assert_mean, differences, repeat
from .test_distributions import ALL, DISCRETE, categorical

NAMES = {
    "Normal": ["loc", "scale"],
    "LogNormal": ["loc", "scale"],
    "Exponential": ["rate"],
    "Gamma": [None, "rate"],
    "Weibull": ["scale", None],
    "Uniform": ["low", "high"],
    "Pareto": ["scale", "alpha"],
    "Bernoulli": ["probs"],
    "Bernoulli logits": ["logits"],
    "Binomial": ["probs"],
    "Poisson": ["rate"],
    "Geometric": ["probs"],
    "NegativeBinomial": ["total_count", "probs"],
}
CASES = [(law, i, name) for law in NAMES for i, name in enumerate(NAMES[law]) if name]


def assert_triple(triple, exact, point):
    """On a smooth function and on a step. `exact` holds the derivatives of their means."""
    c, plus, minus = triple

    def estimate(key):
        ends = plus.sample(key, 4096), minus.sample(key, 4096)
        tests = lambda x: x, lambda x: 1.0 * (x > point)  # noqa: E731
        return [c * (f(ends[0]) - f(ends[1])).mean(0) for f in tests]

    samples = repeat(estimate)
    for part, slope in zip(np.split(samples, 2, axis=1), exact, strict=True):
        # A slope of 0 has no scale of its own.
        assert_mean(part, np.round(slope, 9), 0.01)


@pytest.mark.parametrize("law, position, name", CASES)
def test_a_triple(law, position, name):
    ours, theirs, params, point = ALL[law]
    exact = [
        differences(lambda p, f=f: f(theirs(*p)), params)[position]
        for f in (lambda law: law.mean(), lambda law: law.sf(point))
    ]
    c, plus, minus = triple = ours(*params).weak_derivative(name)
    assert_triple(triple, exact, point)

    value = np.ceil(point) if law in DISCRETE else point
    if law not in ("Uniform", "Pareto") or name == "alpha":
        density = "pmf" if value != point else "pdf"
        slope = differences(lambda p: getattr(theirs(*p), density)(value), params)[
            position
        ]
        ours = c * (jnp.exp(plus.log_prob(value)) - jnp.exp(minus.log_prob(value)))
        np.testing.assert_allclose(ours, slope, rtol=1e-3, atol=1e-5)


def test_the_logits_of_a_negative_binomial():
    def theirs(logit):
        return stats.nbinom(2.5, special.expit(-logit))

    exact = [
        differences(f, 0.3)
        for f in (lambda x: theirs(x).mean(), lambda x: theirs(x).sf(2.5))
    ]
    assert_triple(
        mvd.NegativeBinomial(2.5, logits=0.3).weak_derivative("logits"), exact, 2.5
    )


@pytest.mark.parametrize("name, weights", [("probs", np.asarray), ("logits", np.exp)])
def test_the_triples_of_a_categorical(name, weights):
    given = np.array([0.2, 0.3, 0.5])
    exact = [
        differences(lambda x, f=f: f(categorical(weights(x))), given)
        for f in (lambda law: law.mean(), lambda law: law.sf(0.5))
    ]
    assert_triple(mvd.Categorical(**{name: given}).weak_derivative(name), exact, 0.5)


def test_the_weights_of_a_mixture():
    weights = np.array([0.3, 0.7])
    law = mvd.Mixture(weights, [mvd.Normal(2, 1), mvd.Exponential(2.0)])
    each = np.array([[2, 0.5], [stats.norm.sf(-1), np.exp(-2)]])
    exact = each - (each @ weights)[:, None]
    assert_triple(law.weak_derivative("probs"), exact, 1.0)


def test_the_parts_are_coupled():
    key = jax.random.key(0)
    _, plus, minus = mvd.Poisson(3.0).weak_derivative("rate")
    assert (plus.sample(key, 100) == minus.sample(key, 100) + 1).all()
    _, plus, minus = mvd.Exponential(jnp.ones(2)).weak_derivative("rate")
    assert (plus.sample(key, 100) < minus.sample(key, 100)).all()


def test_a_parameter_without_a_triple():
    with pytest.raises(NotImplementedError, match="`concentration`"):
        mvd.Gamma(2.0).weak_derivative("concentration")
    with pytest.raises(ValueError, match="`name` must be one of"):
        mvd.Normal().weak_derivative("mean")
