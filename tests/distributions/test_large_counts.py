"""`log_prob` and its derivative at large sizes and on edges, against 60 digits."""

import decimal
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd

from .. import models
from ..measure import assert_gradient


def log_gamma(x):
    """Stirling's series at x + 40, less a constant that is fixed by Gamma(1) = 1."""

    def shifted(x):
        y = x + 40
        terms = (12, 1), (-360, 3), (1260, 5), (-1680, 7), (1188, 9)
        series = sum(1 / (c * y**power) for c, power in terms)
        rising = np.prod([x + k for k in range(40)])
        return (y - Decimal("0.5")) * y.ln() - y + series - rising.ln()

    return shifted(x) - shifted(Decimal(1))


def poisson(k, rate):
    return k * rate.ln() - rate - log_gamma(k + 1)


def binomial(k, n, p):
    ways = log_gamma(n + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)
    return ways + k * p.ln() + (n - k) * (1 - p).ln()


def negative_binomial(k, r, p):
    ways = log_gamma(k + r) - log_gamma(r) - log_gamma(k + 1)
    return ways + k * p.ln() + r * (1 - p).ln()


def gamma(x, a, rate):
    return a * rate.ln() + (a - 1) * x.ln() - rate * x - log_gamma(a)


def beta(x, a, b):
    constant = log_gamma(a + b) - log_gamma(a) - log_gamma(b)
    return constant + (a - 1) * x.ln() + (b - 1) * (1 - x).ln()


SIZES = 0.01, 1, 3.5, 5, 17, 300, 1e5, 1e7, 1e9
# Name: ours, the exact log, its mean and variance, and rows of parameters.
LAWS = {
    "Poisson": (mvd.Poisson, poisson, lambda m: (m, m), [[m] for m in SIZES]),
    "Binomial": (
        mvd.Binomial,
        binomial,
        lambda n, p: (n * p, n * p * (1 - p)),
        [[n, p] for n in (1, 20, 10**5, 10**9) for p in (1e-8, 0.3, 1 - 2**-23)],
    ),
    "NegativeBinomial": (
        mvd.NegativeBinomial,
        negative_binomial,
        lambda r, p: (r * p / (1 - p), r * p / (1 - p) ** 2),
        [[r, 0.4] for r in SIZES] + [[1e7, 1e-6], [2.5, 1 - 2**-22]],
    ),
    "NegativeBinomial logits": (
        lambda r, x: mvd.NegativeBinomial(r, logits=x),
        lambda k, r, x: negative_binomial(k, r, 1 / (1 + (-x).exp())),
        lambda r, x: (r * np.exp(x), r * np.exp(x) * (1 + np.exp(x))),
        [[1e7, -14.0], [1e7, 0.3], [2.5, 18.0]],
    ),
    "Gamma": (
        mvd.Gamma,
        gamma,
        lambda a, rate: (a / rate, a / rate**2),
        [[a, 0.7] for a in SIZES],
    ),
    "Beta": (
        mvd.Beta,
        beta,
        lambda a, b: (a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)),
        [[a, 2 * a] for a in SIZES] + [[2, 1e9], [1e5, 0.5], [0.01, 300]],
    ),
}


def points(name, row):
    """Values up to 3 standard deviations from the mean, within the support."""
    mean, variance = LAWS[name][2](*row)
    values = mean + np.sqrt(variance) * np.array([-3, -1, 0, 0.5, 3])
    if name in ("Gamma", "Beta"):
        most = (1 + mean) / 2 if name == "Beta" else None
        return np.clip(values, mean / 2, most).astype(np.float32)
    most = row[0] if name == "Binomial" else None
    return np.clip(np.round(values), 0, most).astype(np.int32)


def exactly(log, *numbers):
    """The log, and its derivative in each number after the first."""
    with decimal.localcontext(prec=60):
        numbers, step = np.array([Decimal(float(x)) for x in numbers]), Decimal("1e-25")
        value, units = log(*numbers), np.eye(len(numbers), dtype=int)[1:].tolist()
        moved = (log(*(numbers + np.array(unit) * step)) for unit in units)
        return [float(value), *(float((x - value) / step) for x in moved)]


@pytest.mark.parametrize(
    "name, x64",
    [
        ("Poisson", False),
        ("Gamma", True),
        *(pytest.param(name, False, marks=pytest.mark.slow) for name in list(LAWS)[1:]),
    ],
)
def test_log_prob_and_the_score(name, x64):
    """The error allowed is a few roundings of the mean, in standard deviations."""
    ours, log, moments, rows = LAWS[name]
    dtype, first = np.float64 if x64 else np.float32, int(name == "Binomial")

    @jax.jit
    def both(values, *row):
        def log_prob(*moving):
            return ours(*row[:first], *moving).log_prob(values)

        slopes = jax.jacrev(log_prob, range(len(row) - first))(*row[first:])
        return jnp.stack([log_prob(*row[first:]), *slopes], 1)

    for row in rows:
        row = [*row[:first], *map(dtype, row[first:])]
        values = points(name, list(map(float, row)))
        exact = np.array([exactly(log, value, *row) for value in values])
        exact = np.delete(exact, [1] * first, 1)
        with jax.enable_x64(x64):
            given = values.astype(dtype) if values.dtype.kind == "f" else values
            found = np.asarray(both(given, *row), float)
        size = min(moments(*map(float, row))[0], row[0]) if name != "Beta" else min(row)
        rounding = np.finfo(dtype).eps * (100 + 2 * np.sqrt(size)) * (10 if x64 else 1)
        scale = np.append(3, abs(exact[:, 1:]).max(0))
        assert (abs(found - exact) <= rounding * scale).all(), (row, found, exact)


@pytest.mark.parametrize(
    "law, point, values, logs, slopes",
    [
        (mvd.Poisson, 0.0, [0, 1, 50], [0, -np.inf, -np.inf], [-1, 0, 0]),
        (lambda p: mvd.Binomial(50, p), 0.0, [0, 50], [0, -np.inf], [-50, 0]),
        (lambda p: mvd.Binomial(3, p), 1.0, [3, 0], [0, -np.inf], [3, 0]),
        (lambda p: mvd.Binomial(0, p), 0.3, [0, 1], [0, -np.inf], [0, 0]),
        (lambda p: mvd.NegativeBinomial(2.5, p), 0.0, [0, 9], [0, -np.inf], [-2.5, 0]),
        (mvd.Geometric, 1.0, [0], [0], [1]),
        (lambda r: mvd.Gamma(1.0, r), 1.0, [0.0, -1.0], [0, -np.inf], [1, 0]),
        (mvd.Gamma, 30.0, [0.0], [-np.inf], [0]),
        (lambda b: mvd.Beta(1.0, b), 2.0, [0.0, 1.0], [np.log(2), -np.inf], [0.5, 0]),
    ],
)
def test_edges(law, point, values, logs, slopes):
    def log_prob(x):
        return law(x).log_prob(jnp.array(values))

    modes = log_prob, jax.jacfwd(log_prob), jax.jacrev(log_prob)
    found = jax.jit(lambda x: [mode(x) for mode in modes])(point)
    np.testing.assert_allclose(found, [logs, slopes, slopes], 1e-5, 1e-5)


def test_a_pole_has_no_finite_score():
    """A draw that underflows to 0 must not count as one with a score of 0."""
    found = jax.value_and_grad(lambda a: mvd.Gamma(a).log_prob(0.0))(0.05)
    assert found == (np.inf, -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law, point, mean, slope",
    [
        (mvd.Poisson, 1e7, 1e7, 1.0),
        (lambda p: mvd.Binomial(10**8, p), 0.25, 2.5e7, 1e8),
        (mvd.Gamma, 1e7, 1e7, 1.0),
    ],
)
def test_the_score_method_at_large_sizes(law, point, mean, slope):
    loss = models.once(lambda x, key: law(x).sample(key) - mean, method=mvd.Score())
    assert_gradient(loss, point, slope)
