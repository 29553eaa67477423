"""NumPyro's distributions in a step. jaxmvd does not import NumPyro."""

import importlib.util
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import jaxmvd as mvd

from ..measure import assert_jacobian, assert_refused

KEY = jax.random.key(0)


def three(t):
    return jnp.array([t, 0, 1 - t])


# Each has the chance that the last element of a draw exceeds 0.7.
COUNTS = [
    (lambda t: dist.Binomial(3, t), lambda t: 1 - (1 - t) ** 3),
    (lambda t: dist.Binomial(2, logits=t), lambda t: 1 - special.expit(-t) ** 2),
    (lambda t: dist.Categorical(three(t)), lambda t: 1 - t),
    (lambda t: dist.Bernoulli(logits=t), special.expit),
    (lambda t: dist.Multinomial(2, three(t)), lambda t: 1 - t**2),
    (dist.Geometric, lambda t: 1 - t),
]
REALS = [
    (lambda t: dist.Gamma(1 + t, 2.0), lambda t: stats.gamma.sf(1.4, 1 + t)),
    (lambda t: dist.Weibull(t, 2.0), lambda t: np.exp(-((0.7 / t) ** 2))),
]
OTHERS = {
    **dict.fromkeys("Normal LogNormal Gumbel Laplace Exponential StudentT".split(), ()),
    **dict.fromkeys("Uniform Pareto Beta NegativeBinomial2".split(), (2.0,)),
    **dict.fromkeys(["Poisson", "TruncatedNormal"], ()),
}


def chances(laws, t, key):
    def step(x, key):
        pairs = zip(laws, jax.random.split(key, len(laws)), strict=True)
        return x, jnp.array([law(t).sample(k).ravel()[-1] > 0.7 for law, k in pairs])

    return mvd.expect(mvd.Chain(step, 0), 1, key, paths=2048)


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [COUNTS, REALS], ids=["counts", "reals"])
def test_the_gradient(pairs):
    laws, exact = zip(*pairs, strict=True)
    assert_jacobian(
        lambda x, key: chances(laws, x[0], key),
        [0.4],
        lambda x: np.array([f(x[0]) for f in exact]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_no_refusal(name):
    bounds = {"low": 0.0} if name == "TruncatedNormal" else {}
    laws = [lambda t: getattr(dist, name)(t, *OTHERS[name], **bounds)]
    assert mvd.explain(lambda t, key: chances(laws, t, key)[0], 0.4, KEY).rows


@pytest.mark.parametrize(
    ("law", "name"),
    [
        (lambda t: dist.Binomial(3, t), "Binomial"),
        (lambda t: dist.Categorical(three(t)), "Categorical"),
    ],
)
@pytest.mark.parametrize("mapped", [False, True])
def test_numpyro_still_has_the_name_and_the_line_is_the_users(law, name, mapped):
    def loss(t, key):
        def step(x, key):
            draw = lambda t, key: law(t).sample(key)  # noqa: E731
            if mapped:
                return x, jax.vmap(draw)(t * jnp.ones(2), jax.random.split(key)).sum()
            return x, draw(t, key).sum()

        return mvd.expect(mvd.Chain(step, 0), 1, key)

    (row,) = mvd.explain(loss, 0.4, KEY).rows
    assert name in row.kind and "test_numpyro.py" in row.source


def test_a_refusal_inside_numpyro_names_the_users_line():
    law = lambda t: dist.VonMises(0.0, t)  # noqa: E731
    assert_refused(lambda t, key: chances([law], t, key)[0], 0.4, r"law\(t\).sample")


def test_a_step_that_is_itself_installed_is_named(tmp_path):
    file = tmp_path / "site-packages" / "shop.py"
    file.parent.mkdir()
    file.write_text("def make(t):\n    return lambda x, key: (x + 1, x < t)\n")
    module = importlib.util.module_from_spec(
        spec := importlib.util.spec_from_file_location("shop", file)
    )
    spec.loader.exec_module(module)
    with pytest.raises(mvd.BiasError, match="shop.py:2"):
        jax.grad(lambda t: mvd.expect(mvd.Chain(module.make(t), 0), 3, KEY))(1.5)


def test_its_categorical_as_the_weights_of_our_mixture():
    law = mvd.Mixture(
        dist.Categorical(logits=jnp.zeros(2)), [mvd.Normal(1.0), mvd.Normal()]
    )
    assert law.mean == 0.5


def test_it_is_not_imported():
    for file in pathlib.Path(mvd.__file__).parent.rglob("*.py"):
        assert not re.search(r"(import|from) numpyro", file.read_text("utf-8"))
