"""`mean`, `variance`, `cdf`, `icdf`, `batch_shape` and NumPyro's spellings."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmvd as mvd

from ..measure import assert_matches, differences, methods

KEY = jax.random.key(0)
WEIGHTS = np.array([0.2, 0.0, 0.3, 0.5])
LAWS = [
    (mvd.Normal(1.0, 2.0), stats.norm(1, 2)),
    (mvd.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    (mvd.Exponential(2.0), stats.expon(scale=0.5)),
    (mvd.Gamma(0.4, 2.0), stats.gamma(0.4, scale=0.5)),
    (mvd.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    (mvd.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    (mvd.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    (mvd.Beta(0.3, 2.0), stats.beta(0.3, 2)),
    (mvd.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (mvd.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (mvd.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    (mvd.Triangular(1.0, 2.0, 5.0), stats.triang(0.25, 1, 4)),
    (mvd.TruncatedNormal(1.0, 2.0, -1.0, 2.0), stats.truncnorm(-1, 0.5, 1, 2)),
    (mvd.TruncatedNormal(low=6.0), stats.truncnorm(6, np.inf)),
    (mvd.Bernoulli(0.3), stats.bernoulli(0.3)),
    (mvd.Categorical(WEIGHTS), stats.rv_discrete(values=(range(4), WEIGHTS))),
    (mvd.Binomial(7, logits=0.4), stats.binom(7, special.expit(0.4))),
    (mvd.Poisson(3.0), stats.poisson(3)),
    (mvd.Geometric(logits=-1.0), stats.geom(special.expit(-1), loc=-1)),
    (mvd.NegativeBinomial(0.5, 0.8), stats.nbinom(0.5, 0.2)),
]
LARGE = [
    (mvd.Poisson(1e6), stats.poisson(1e6)),
    (mvd.Binomial(10**6, 0.75), stats.binom(10**6, 0.75)),
    (mvd.Binomial(10**8, 3e-8), stats.binom(10**8, 3e-8)),
    (mvd.NegativeBinomial(0.25, 1 - 2.0**-14), stats.nbinom(0.25, 2.0**-14)),
]


def each(pairs):
    names = [type(law).__name__ for law, _ in pairs]
    return pytest.mark.parametrize(("law", "exact"), pairs, ids=names)


def close(found, exact, rtol=2e-4, atol=1e-6):
    np.testing.assert_allclose(found, exact, rtol, atol)


@pytest.mark.slow
@each(LAWS + LARGE)
def test_against_scipy(law, exact):
    levels = np.array([0.003, 0.1, 0.45, 0.81, 0.99])
    points = np.array([*exact.ppf(levels), exact.median() + 0.25, -1e9, 1e10, np.inf])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(lambda x, q: (law.mean, law.variance, law.cdf(x), law.icdf(q)))(
            points, np.array([*levels, 0, 1])
        )
    close(found[:2], exact.stats())
    close(found[2], np.nan_to_num(exact.cdf(points), nan=1), atol=3e-5)
    close(found[3][:5], exact.ppf(levels))
    close(found[3][5], exact.support()[0])
    if jnp.issubdtype(found[3].dtype, jnp.floating):
        close(found[3][6], exact.support()[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (lambda a, q: mvd.Gamma(a).icdf(q), lambda a, q: stats.gamma(a).ppf(q)),
        (lambda a, q: mvd.Beta(a, 2).icdf(q), lambda a, q: stats.beta(a, 2).ppf(q)),
        (lambda a, q: mvd.StudentT(a).icdf(q), lambda a, q: stats.t(a).ppf(q)),
        (lambda a, q: mvd.Poisson(a).cdf(2), lambda a, q: stats.poisson(a).cdf(2)),
    ],
    ids="Gamma Beta StudentT Poisson".split(),
)
def test_slopes(ours, exact):
    found = jax.jit(jax.grad(ours, (0, 1)))(3.0, 0.7)
    close(found, differences(lambda x: exact(*x), [3.0, 0.7]), rtol=2e-3)


def test_moments_that_are_not_finite():
    close(mvd.Pareto(1.0, [0.5, 1.5]).mean, [np.inf, 3])
    close(mvd.StudentT([1.0, 2.0, 4.0]).variance, [np.nan, np.inf, 2])


def test_vectors_and_batches():
    sizes = np.array([2.0, 3.0, 5.0])
    covariance = np.diag(sizes) + 1
    for law, mean, variance in [
        (mvd.Dirichlet(sizes), sizes / 10, stats.dirichlet(sizes).var()),
        (mvd.Multinomial(10, sizes / 10), sizes, sizes * (1 - sizes / 10)),
        (mvd.MultivariateNormal(1.0, covariance), np.ones(3), sizes + 1),
    ]:
        close([law.mean, law.variance], [mean, variance])
        assert law.batch_shape == ()
        with pytest.raises(NotImplementedError, match="has no `cdf`"):
            law.cdf(sizes)
    law = mvd.Normal(np.zeros((2, 1)), sizes)
    assert law.batch_shape == law.mean.shape == law.variance.shape == (2, 3)
    assert mvd.Categorical(logits=np.zeros((4, 3))).batch_shape == (4,)


def test_a_level_must_be_a_probability():
    with pytest.raises(ValueError, match="`q` of `icdf`"):
        mvd.Normal().icdf(1.5)
    with pytest.raises(Exception, match="`q` of `icdf`"):
        float(jax.jit(mvd.Exponential().icdf)(-0.5))


def test_sample_shape():
    for law in (mvd.Normal(), mvd.Mixture([1.0], [mvd.Normal()])):
        assert (law.sample(KEY, sample_shape=(2,)) == law.sample(KEY, 2)).all()
    with pytest.raises(TypeError, match="not both"):
        law.sample(KEY, shape=2, sample_shape=2)


def test_a_categorical_as_weights():
    parts = [mvd.Normal(1.0, 2.0), mvd.Exponential(0.5)]
    plain = mvd.Mixture([0.25, 0.75], parts)
    law = mvd.Mixture(mvd.Categorical(logits=np.log([1.0, 3.0])), parts)
    close([law.mean, law.variance], [1.75, 4 + 3 / 16])
    close(law.cdf(1.0), 0.125 + 0.75 * stats.expon(scale=2).cdf(1))
    close(law.log_prob(1.0), plain.log_prob(1.0))
    with pytest.raises(ValueError, match="each of the 2 components"):
        mvd.Mixture(mvd.Categorical([1.0]), parts)


@pytest.mark.slow
@methods(mvd.Phantom(), mvd.Score())
def test_gradients_in_logits(method):
    def loss(x, key):
        def step(state, key):
            choice = mvd.Categorical(logits=jnp.array([x[2], 0]))
            parts = [mvd.Binomial(3, logits=x[0]), mvd.Geometric(logits=x[1])]
            return state, mvd.Mixture(choice, parts).sample(key)

        return mvd.expect(mvd.Chain(step, 0), 1, key, paths=4096, method=method)

    def exact(x):
        p, _, share = special.expit(x)
        return share * 3 * p + (1 - share) * np.exp(-x[1])

    assert_matches(loss, [0.3, -0.2, 0.5], exact, cap=0.02)


def test_triples_in_logits():
    p = special.expit(0.4)
    close(mvd.Binomial(3, logits=0.4).weak_derivative("logits").c, 3 * p * (1 - p))
    close(mvd.Geometric(logits=0.4).weak_derivative("logits").c, 1 - p)
    close(mvd.Geometric(logits=0.4).log_prob(2), np.log(p * (1 - p) ** 2))
    with pytest.raises(TypeError, match="exactly one"):
        mvd.Binomial(3)


def test_a_subclass_may_have_fields_of_these_names():
    class Table(mvd.Distribution):
        mean: float
        cdf: tuple
        size: int
        variance: float = 2.0

        def sample(self, key, shape=()):
            return mvd.Normal(self.mean).sample(key, shape)

    class Padded(mvd.Geometric):
        gate: float

    law = jax.tree.map(lambda x: 2 * x, Table(1.0, (0.5,), 3))
    assert (law.mean, law.cdf, law.variance, law.batch_shape) == (2, (1,), 4, ())
    assert law.sample(KEY, sample_shape=3).shape == (3,)
    assert Padded(0.5, 0.1).gate == 0.1
    with pytest.raises(TypeError, match="mean"):
        Table(cdf=(), size=1)


def test_a_file_of_leaves_from_before_logits():
    file = io.BytesIO()
    for leaf in (5, 0.25):
        np.save(file, leaf)
    file.seek(0)
    loaded = eqx.tree_deserialise_leaves(file, mvd.Binomial(1, 0.5))
    assert loaded == mvd.Binomial(5, 0.25)
