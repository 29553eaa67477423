"""Gumbel, Laplace, StudentT, Triangular and TruncatedNormal against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmvd as mvd

from .. import models
from ..measure import assert_jacobian, assert_matches, assert_mean, differences
from .test_distributions import assert_law

KEY = jax.random.key(0)
PHANTOM = mvd.Phantom(continuous=True)


def triangular(low, mode, high):
    return stats.triang((mode - low) / (high - low), low, high - low)


def truncated(loc, scale, low=-np.inf, high=np.inf):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


# Name: ours, SciPy's, parameters, a point inside the support.
LAWS = {
    "Gumbel": (mvd.Gumbel, stats.gumbel_r, dict(loc=1.0, scale=2.0), 0.5),
    "Laplace": (mvd.Laplace, stats.laplace, dict(loc=1.0, scale=2.0), 0.2),
    "StudentT": (mvd.StudentT, stats.t, dict(df=5.0, loc=1.0, scale=2.0), 3.0),
    "Triangular": (mvd.Triangular, triangular, dict(low=-1.0, mode=0.5, high=3.0), 1.0),
    "TruncatedNormal": (
        mvd.TruncatedNormal,
        truncated,
        dict(loc=1.0, scale=2.0, low=0.0, high=4.0),
        1.5,
    ),
}
each = pytest.mark.parametrize("ours, theirs, params, point", LAWS.values(), ids=LAWS)
BOUNDS = [
    (6, np.inf),
    (-np.inf, -6),
    (30, 31),
    (-1, 0.5),
    (2, 2.01),
    (0, np.inf),
    (0.01, 9),
    (-3, -0.6),
    (-np.inf, np.inf),
]


@pytest.mark.slow
@each
def test_draws_density_and_survival(ours, theirs, params, point):
    exact, values = theirs(*params.values()), np.array([-30, -1.5, point, 1, 2.9, 25])

    @jax.jit
    def run(given, key):
        law = ours(*given)
        slopes = jax.grad(lambda x: ours(*x[1:]).survival(x[0]))(jnp.r_[point, given])
        return (
            law.sample(key, 50_000),
            law.log_prob(values),
            law.survival(values),
            slopes,
        )

    given = np.array([*params.values()])
    draws, log_prob, survival, slopes = run(given, KEY)
    assert_law(draws, exact.cdf)
    np.testing.assert_allclose(log_prob, exact.logpdf(values), 1e-5, 1e-5)
    np.testing.assert_allclose(survival, exact.sf(values), 1e-4)
    expected = differences(lambda x: theirs(*x[1:]).sf(x[0]), [point, *given])
    np.testing.assert_allclose(slopes, expected, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64, tolerance", [(False, 1e-4), (True, 1e-9)])
def test_student_for_any_degrees_of_freedom(x64, tolerance):
    df = np.array([0.1, 1, 2.5, 19, 21, 300, 1e6])[:, None]
    values = np.array([-3, 0, 1e-3, 0.7, 4, 9])
    with jax.enable_x64(x64):
        law = mvd.StudentT(df)
        found = jax.jit(lambda x: (law.survival(x), law.log_prob(x)))(values)
    np.testing.assert_allclose(found[0], stats.t.sf(values, df), tolerance)
    np.testing.assert_allclose(found[1], stats.t.logpdf(values, df), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("x64, tolerance", [(False, 1e-3), (True, 1e-8)])
def test_a_truncated_normal_far_in_a_tail(x64, tolerance):
    low, high = np.transpose(BOUNDS)
    exact = truncated(0, 1, low, high)
    values = exact.ppf(np.array([[0.01], [0.5], [0.99]])).astype(np.float32)

    def run(loc):
        law = mvd.TruncatedNormal(loc, 1.0, low, high)
        return law.sample(KEY, 50_000), law.log_prob(values), law.survival(values)

    with jax.enable_x64(x64):
        found, slopes = jax.jit(lambda: jax.jvp(run, (0.0,), (1.0,)))()
    draws, log_prob, survival = map(np.asarray, found)
    assert ((draws >= low) & (draws <= high.astype(draws.dtype))).all()
    for column, bounds in zip(draws.T, BOUNDS, strict=True):
        assert_law(column, truncated(0, 1, *bounds).cdf)
    np.testing.assert_allclose(log_prob, exact.logpdf(values), 0, tolerance)
    np.testing.assert_allclose(survival, exact.sf(values), 10 * tolerance)
    # The slope of the mean in `loc` is the variance.
    for column, variance in zip(np.asarray(slopes[0]).T, exact.var(), strict=True):
        if variance > 1e-4:
            assert_mean(column[:, None].astype(float), variance, 0.03)


TAIL = dict(loc=0.0, scale=1.0, low=-7.0, high=-6.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ours, theirs, params, point",
    [*LAWS.values(), (mvd.TruncatedNormal, truncated, TAIL, -6.1)],
    ids=[*LAWS, "a tail"],
)
def test_the_triples(ours, theirs, params, point):
    names = [name for name in params if name != "df"]

    def parts(name, key):
        c, plus, minus = ours(**params).weak_derivative(name)
        up, down = (part.sample(key, 200_000) for part in (plus, minus))
        densities = jnp.exp(plus.log_prob(point)) - jnp.exp(minus.log_prob(point))
        return c * (up - down), c * (1.0 * (up > point) - (down > point)), c * densities

    found = jax.jit(lambda key: [parts(name, key) for name in names])(KEY)
    exact = [
        differences(lambda x, f=f: f(theirs(*x)), [*params.values()])[-len(names) :]
        for f in (lambda x: x.mean(), lambda x: x.sf(point), lambda x: x.pdf(point))
    ]
    for (mean, tail, density), *slopes in zip(found, *exact, strict=True):
        assert_mean(np.stack([mean, tail], 1).astype(float), slopes[:2], 0.06)
        np.testing.assert_allclose(density, slopes[2], 2e-3, 1e-5)


def costs(law, threshold, key):
    draw = law.sample(key)
    return jnp.array([draw / 4, draw > threshold])


def exact_costs(law, threshold):
    return np.array([law.mean() / 4, law.sf(threshold)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, method",
    [
        *((name, mvd.Auto()) for name in LAWS),
        *((name, PHANTOM) for name in ("Gumbel", "StudentT")),
        *((name, mvd.Score()) for name in ("Triangular", "TruncatedNormal")),
    ],
    ids=str,
)
def test_gradients_bare_and_under_a_moving_threshold(name, method):
    ours, theirs, params, point = LAWS[name]
    scored = isinstance(method, mvd.Score)
    fixed = {x: params[x] for x in params if scored and x in ("low", "high")}
    free = [name for name in params if name not in fixed]

    def named(x):
        return params | dict(zip(free, x[1:], strict=True))

    assert_jacobian(
        models.once(
            lambda x, key: costs(ours(**named(x)), x[0], key), 1024, method=method
        ),
        [point, *(params[name] for name in free)],
        lambda x: exact_costs(theirs(*named(x).values()), x[0]),
    )


@pytest.mark.slow
def test_a_threshold_with_two_roots_far_in_a_tail():
    def cost(x, key):
        return abs(mvd.TruncatedNormal(*x[1:]).sample(key) - x[0]) < 0.1

    def oracle(x):
        return truncated(*x[1:]).sf(x[0] - 0.1) - truncated(*x[1:]).sf(x[0] + 0.1)

    assert_matches(models.once(cost), [6.15, 0, 1, 6], oracle)


@pytest.mark.slow
def test_a_threshold_on_a_sum_of_steps_whose_mode_is_at_an_end():
    def loss(x, key):
        def step(total, key):
            total = total + mvd.Triangular(0, x, x).sample(key)
            return total, total > 1.5

        return mvd.expect(mvd.Chain(step, 0.0), 2, key)

    def oracle(x):
        law, grid = triangular(0, x, x), np.linspace(0, x, 20_001)
        return integrate.simpson(law.pdf(grid) * law.sf(1.5 - grid), x=grid)

    assert_matches(loss, 1.2, oracle)


@pytest.mark.slow
def test_the_hazard_rates_of_clocks():
    def loss(x, key):
        clocks = [mvd.Triangular(0, x[0], 3), mvd.TruncatedNormal(x[1], 1, low=0)]
        system = mvd.EventSystem(
            clocks=clocks,
            active=lambda done: ~done,
            fire=lambda done, event, key: done | (jnp.arange(2) == event),
            init=jnp.zeros(2, bool),
            terminal=lambda done: done.sum() * 1.0,
        )
        return mvd.expect(system, mvd.Time(1.5), key, paths=256, method=mvd.SPA())

    def oracle(x):
        return triangular(0, x[0], 3).cdf(1.5) + truncated(x[1], 1, 0).cdf(1.5)

    assert_matches(loss, [1.0, 1.2], oracle, 0.02)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: mvd.Triangular(x, 2, 3),
        lambda x: mvd.Triangular(0, 0.5, x),
        lambda x: mvd.TruncatedNormal(low=x),
        lambda x: mvd.TruncatedNormal(high=x),
    ],
)
def test_the_score_refuses_a_support_that_moves(make):
    loss = models.once(lambda x, key: make(x).sample(key), method=mvd.Score())
    with pytest.raises(mvd.BiasError, match="support"):
        jax.eval_shape(jax.grad(loss), 1.0, KEY)


@pytest.mark.slow
def test_the_score_refuses_a_mode_at_an_end():
    cost = lambda x, key: mvd.Triangular(0, x, 1).sample(key)  # noqa: E731
    for mode in (0.0, 1.0):
        with pytest.raises(mvd.BiasError, match="edge"):
            jax.grad(models.once(cost, 64, method=mvd.Score()))(mode, KEY)


@pytest.mark.parametrize(
    "make, bad, message",
    [
        (lambda x: mvd.Gumbel(0, x), 0.0, "`scale` of `Gumbel`"),
        (lambda x: mvd.Laplace(x), np.nan, "`loc` of `Laplace`"),
        (lambda x: mvd.StudentT(x), -1.0, "`df` of `StudentT`"),
        (lambda x: mvd.Triangular(0, x, 1), 2.0, "`mode` of `Triangular`"),
        (lambda x: mvd.Triangular(0, 0, x), 0.0, "`high` of `Triangular`"),
        (lambda x: mvd.TruncatedNormal(low=x), np.nan, "`low` of `TruncatedNormal`"),
        (lambda x: mvd.TruncatedNormal(0, 1, 2, x), 1.0, "`high` of `TruncatedNormal`"),
    ],
)
def test_a_parameter_out_of_range(make, bad, message):
    with pytest.raises(ValueError, match=message):
        make(bad)
    with pytest.raises(RuntimeError, match=message):
        jax.jit(lambda x: make(x).log_prob(x))(bad).block_until_ready()


def test_parameters_broadcast():
    column, row = jnp.ones((2, 1)), jnp.arange(2.0, 5.0)
    for law in (
        mvd.Gumbel(column, row),
        mvd.Laplace(column, row),
        mvd.StudentT(row, column),
        mvd.Triangular(0, column, row),
        mvd.TruncatedNormal(column, high=row),
    ):
        assert jax.eval_shape(lambda x=law: x.sample(KEY, 4)).shape == (4, 2, 3)
        assert jax.eval_shape(law.survival, 1.0).shape == (2, 3)
