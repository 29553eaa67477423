"""Programs that hide a jump from a trusting analysis: each is right, or refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from scipy import integrate, optimize, stats

import jaxmvd as mvd

from ..measure import assert_gradient, assert_matches, assert_refused
from ..models import normal, once, walk
from ..oracles import normal_mean

KEY = jax.random.key(0)
EITHER = np.array([1.0, -1.0])
pdf, cdf = stats.norm.pdf, stats.norm.cdf
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def shifted(function, **options):
    return once(lambda t, key: function(t + normal(key)), **options)


def test_sides_that_are_exactly_equal():
    def step(stock, _, key):
        demand = mvd.Exponential().sample(key)
        return 0, demand - jnp.minimum(demand, stock) > 0

    assert_gradient(walk(step, 0, 6), 1.0, -6 * np.exp(-1))


@pytest.mark.slow
def test_equal_sides_under_a_scale():
    """XLA may fuse the product into the difference, which then is not exactly 0."""

    def step(stock, _, key):
        demand = 1.7 * jr.exponential(key)
        return 0, demand - jnp.minimum(demand, stock) > 0

    assert_matches(walk(step, 0, 6), 1.0, lambda s: 6 * np.exp(-s / 1.7))


@pytest.mark.slow
def test_an_element_that_equals_the_maximum():
    def step(t, _, key):
        x = normal(key, 2).at[0].add(t)
        return 0, (x == x.max())[0]

    assert_matches(walk(step, 0, 4), 0.3, lambda t: 4 * cdf(t / np.sqrt(2)))


@pytest.mark.slow
def test_records():
    def step(t, best, key):
        x = t + normal(key)
        return jnp.maximum(best, x), x >= jnp.maximum(best, x)

    def oracle(t):
        return sum((1 - cdf(-t) ** n) / n for n in range(1, 5))

    assert_matches(walk(step, 0.0, 4), 0.3, oracle)


@pytest.mark.slow
def test_equal_levels_of_different_parameters_are_not_one_comparison():
    def step(levels, state, key):
        x, i = state
        x = jnp.where(i == 0, normal(key), x)
        return (x, i + 1), x > levels[i]

    assert_refused(
        walk(step, (0.0, 0), 2), jnp.array([0.3, 0.3]), "At these very param"
    )


KNOTS = [-9.0, 0, 0, 9], [0.0, 0, 1, 1]
STEPS_AT_0 = [
    pytest.param(jax.grad(jax.nn.relu), id="the slope of relu"),
    slow(jax.grad(lambda x: jax.nn.leaky_relu(x, 0.0)), id="the slope of leaky_relu"),
    slow(
        jax.grad(mvd.continuous(lambda x: jnp.where(x > 0, x, 0))),
        id="a declared slope",
    ),
    slow(lambda x: jnp.interp(x, *map(np.array, KNOTS)), id="interp"),
    pytest.param(lambda x: jnp.isfinite(jnp.log(x)), id="isfinite"),
    slow(lambda x: ~jnp.isnan(jnp.sqrt(x)), id="isnan"),
    slow(lambda x: jnp.isfinite(jnp.log(jnp.maximum(x, 0))), id="an infinite atom"),
    slow(lambda x: ~jnp.isinf(1 / jnp.maximum(x, 0)), id="a quotient"),
    slow(lambda x: jnp.nan_to_num(1 + 0 * jnp.sqrt(x)), id="nan_to_num"),
    slow(lambda x: jnp.sqrt(x) < 100, id="a comparison with NaN"),
    slow(lambda x: (1 + x / abs(x)) / 2, id="a quotient of sizes"),
    slow(lambda x: (jnp.arctan(1 / x) + jnp.arctan(x)) / np.pi + 0.5, id="a pole"),
]


@pytest.mark.parametrize("function", STEPS_AT_0)
def test_a_step_at_0_in_disguise(function):
    assert_matches(shifted(function), 0.3, cdf)


own_p = Primitive("own")
own_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(own_p, mlir.lower_fun(jnp.floor, False))
batching.defvectorized(own_p)
ad.defjvp(own_p, lambda tangent, _: 0 * tangent)


def matrix(x):
    return jnp.array([[x, 1], [1, 0.5]])


UNKNOWN = {
    "a complex logarithm": (lambda x: jnp.log(lax.complex(-1.0, x)).imag, "branch cut"),
    "qr": (lambda x: jnp.linalg.qr(matrix(x))[1][0, 0], "`qr`"),
    "eigh": (lambda x: jnp.linalg.eigh(matrix(x))[1][0, 0], "`eigh`"),
    "a primitive": (lambda x: own_p.bind(x), "`own`"),
    "a scatter with code": (lambda x: x[None].at[0].apply(jnp.floor)[0], "not know"),
    "a narrow cast": (lambda x: x.astype(jnp.bfloat16) > 0, "bfloat16"),
    "an overflow": (lambda x: jnp.isinf(jnp.exp(89 + x)), "infinity"),
    "traced knots": (
        lambda x: jnp.interp(x, jnp.arange(4) // 2 * 1.0, jnp.arange(4.0)),
        "knots",
    ),
    "poles": (lambda x: jnp.arctan(jnp.tan(x)), "poles"),
    "a surrogate": (lambda x: x + lax.stop_gradient(jnp.round(x) - x), "surrogate"),
    "a second surrogate": (lambda x: (x > 0) + x - lax.stop_gradient(x), "surrogate"),
}


@pytest.mark.parametrize("function, match", UNKNOWN.values(), ids=UNKNOWN)
def test_what_is_not_known_is_refused(function, match):
    assert_refused(shifted(function, method=mvd.Phantom()), 0.3, match)


@pytest.mark.parametrize(
    "name", ["a complex logarithm", slow("qr"), slow("a primitive")]
)
def test_the_law_of_a_draw_serves_where_its_path_is_not_known(name):
    function = UNKNOWN[name][0]
    x = (np.arange(-8000, 8000) + 0.5) * 1e-3
    values = np.asarray(jax.jit(jax.vmap(function))(x), float) * 1e-3
    assert_matches(shifted(function), 0.3, lambda t: values @ pdf(x - t))


def test_a_cast_from_float64_to_float32():
    with jax.enable_x64():
        assert_matches(shifted(lambda x: x.astype(jnp.float32) > 0), 0.3, cdf)


@pytest.mark.slow
def test_a_complex_size():
    def cost(c, key):
        z = normal(key, 2)
        return abs(0.8 * (z[0] + 1j * z[1])) ** 2 < c

    assert_matches(once(cost), 1.0, lambda c: 1 - np.exp(-c / 1.28))


def either_side(t, key):
    first, second = jr.split(key)
    return t + jr.rademacher(first, ()) * jr.exponential(second) > 0


def kinked(t, key):
    z = normal(key)
    return t + jnp.where(z > 0, 1, -1) * abs(2 * z) > 0


ENDS = [
    pytest.param(lambda t, key: t + 1.5 * jr.laplace(key) > 0, 0, 1 / 3, id="laplace"),
    slow(kinked, 0, pdf(0) / 2, id="a kink on a boundary"),
    slow(either_side, 0, 0.5, id="an end on either side"),
    pytest.param(lambda p, key: jr.uniform(key) < p, 1 - 2**-20, 1, id="near 1"),
    pytest.param(lambda p, key: jr.uniform(key) < p, 0, 1, id="at 0"),
    slow(lambda p, key: jr.uniform(key) < p, 1, 1, id="at 1"),
    slow(lambda p, key: jr.uniform(key) > (1 - p) ** 3, 0, 3, id="at 0, from above"),
    slow(lambda t, key: jr.exponential(key) / 2 < t, 0, 2, id="an exponential"),
    slow(lambda p, key: (u := jr.uniform(key)) + u**3 < p, 0, 1, id="by search"),
    slow(lambda q, key: (q + jr.uniform(key) >= jnp.arange(5)).sum(), 2, 1, id="both"),
    slow(lambda q, key: jnp.floor(q + jr.uniform(key)), 2, 1, id="both, by floor"),
]


@pytest.mark.parametrize("cost, point, slope", ENDS)
def test_a_root_on_an_end_of_its_cell(cost, point, slope):
    assert_gradient(once(cost), float(point), slope)


def test_one_run_cannot_see_a_root_on_an_end():
    loss = once(lambda p, key: jr.uniform(key) < p, method=mvd.GLR())
    assert_refused(loss, 0.0, "very end")


def bisect(x, steps=24):
    """The root of y^3 + y = x."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        below = middle**3 + middle < x
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return sum(lax.fori_loop(0, steps, halve, (-3.0, 3.0))) / 2


by_vjp, by_jvp = (
    jax.custom_vjp(lambda x: bisect(x)),
    jax.custom_jvp(lambda x: bisect(x)),
)
by_vjp.defvjp(lambda x: (bisect(x),) * 2, lambda y, g: (g / (3 * y**2 + 1),))
by_jvp.defjvps(lambda t, y, _: t / (3 * y**2 + 1))


def by_custom_root(x):
    solve = lambda *_: bisect(x)  # noqa: E731
    return lax.custom_root(lambda y: y**3 + y - x, 0.0, solve, lambda g, y: y / g(1.0))


def cubic_root(x):
    return optimize.brentq(lambda y: y**3 + y - x, -5, 5)


@pytest.mark.parametrize(
    "solver",
    [mvd.continuous(by_vjp), by_jvp, slow(by_vjp), slow(by_custom_root)],
    ids=["declared", "custom_jvp", "custom_vjp", "custom_root"],
)
def test_the_rule_of_a_solver(solver):
    assert_matches(
        shifted(solver), 1.0, lambda t: normal_mean(lambda z: cubic_root(t + z))
    )


@pytest.mark.slow
def test_a_threshold_on_a_solver():
    assert_matches(shifted(lambda x: by_vjp(x) > 0.5), 1.0, lambda t: cdf(t - 0.625))


@pytest.mark.slow
def test_a_differential_equation():
    from jax.experimental.ode import odeint

    def cost(rate, key):
        start = 2 + normal(key)
        return odeint(
            lambda y, _, k: -k * y,
            start,
            jnp.array([0.0, 1]),
            rate,
            rtol=1e-5,
            atol=1e-5,
        )[1]

    assert_matches(once(cost, paths=256), 0.7, lambda rate: 2 * np.exp(-rate))


def test_a_smooth_function_keeps_its_rule():
    doubled = jax.custom_vjp(lambda x: x)
    doubled.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))
    assert_gradient(shifted(doubled), 0.3, 2.0)


@pytest.mark.parametrize("kind", ["jvp", slow("vjp")])
def test_a_straight_through_rule_is_dropped(kind):
    spike = getattr(jax, f"custom_{kind}")(lambda x: 1.0 * (x > 0))
    if kind == "jvp":
        spike.defjvps(lambda t, *_: t)
    else:
        spike.defvjp(lambda x: (spike(x), None), lambda _, g: (g,))
    assert_matches(shifted(spike), 0.3, cdf)


def test_a_rule_that_closes_over_a_parameter():
    def cost(t, key):
        scale = jax.custom_jvp(lambda x: t * x)
        scale.defjvps(lambda change, *_: t * change)
        return scale(1 + normal(key))

    assert_gradient(once(cost), 0.3, 1.0)


def counting(x):
    return lax.while_loop(lambda n: n < x, lambda n: n + 1, -9.0)


straight = jax.custom_jvp(lambda x: counting(x))
straight.defjvps(lambda t, *_: t)


@pytest.mark.parametrize(
    "function, match",
    [
        (straight, "taken for a solver"),
        (mvd.continuous(bisect), "taken for a solver"),
        (bisect, "custom_root"),
    ],
    ids=["a false rule", "no rule", "nothing"],
)
def test_a_loop_whose_derivative_is_not_known(function, match):
    assert_refused(shifted(function, method=mvd.Phantom()), 0.3, match)


@pytest.mark.parametrize(
    "inner",
    [lambda p, key: mvd.Bernoulli(p).sample(key), lambda p, key: normal(key) < p],
    ids=["a draw", "a threshold"],
)
def test_expect_inside_a_step(inner):
    def cost(p, key):
        chain = mvd.Chain(lambda x, key: (x, inner(p, key)), 0)
        return mvd.expect(chain, 2, key, paths=4)

    assert_refused(once(cost, paths=8), 0.3, "inner simulation")


@pytest.mark.slow
def test_a_smooth_expect_inside_a_step():
    def cost(t, key):
        chain = mvd.Chain(lambda x, key: (x, (t + normal(key)) ** 2), 0)
        return mvd.expect(chain, 2, key, paths=4)

    assert_matches(once(cost, paths=1024), 0.5, lambda t: 2 * (1 + t**2))


def test_a_second_derivative_through_simulate():
    def price(spot):
        def step(x, key):
            return x * mvd.LogNormal(-0.02, 0.2).sample(key), 0.0

        chain = mvd.Chain(step, spot, lambda x: jnp.maximum(x - 100, 0))
        return mvd.simulate(chain, 1, KEY, paths=64).total.mean()

    with pytest.raises(mvd.BiasError, match="no second derivative"):
        jax.grad(jax.grad(price))(100.0)


def repairs(kind):
    def loss(mend, key):
        if kind == "rates":
            process = mvd.JumpProcess(
                lambda down: [1e-4 * (1 - down), mend * down],
                lambda x, _: 1 - x,
                0,
                abs,
            )
        else:
            clocks = mvd.Exponential(1e-4), mvd.Exponential(mend)
            active = lambda down: [down == 0, down == 1]  # noqa: E731
            process = mvd.EventSystem(clocks, active, lambda x, *_: 1 - x, 0, abs)
        return 1e6 * mvd.expect(process, mvd.SteadyState(1e6), key, paths=256)

    return loss


@pytest.mark.parametrize("kind", ["rates", slow("clocks")])
def test_short_waits_late_in_a_long_run(kind):
    assert_matches(repairs(kind), 60.0, lambda mend: 100 / (mend + 1e-4), cap=0.03)


def test_a_weight_of_infinite_variance():
    def loss(level, key):
        step = lambda x, key: (x + mvd.Gamma(0.05).sample(key), 0)  # noqa: E731
        return mvd.expect(mvd.Chain(step, 0.0, lambda x: x > level), 100, key)

    assert_refused(loss, 5.0, "infinite variance")


@pytest.mark.slow
def test_crowded_draws_that_the_parameter_alone_moves():
    def step(rate, x, key):
        return x + mvd.Gamma(0.05, rate).sample(key), 0

    loss = walk(step, 0.0, 20, lambda _, x: x > 1)
    assert_matches(loss, 1.0, lambda rate: np.exp(-rate))


@pytest.mark.slow
def test_crowded_clocks():
    def loss(rate, key):
        clock = mvd.Gamma(0.4, rate)
        system = mvd.EventSystem(
            [clock], lambda n: [True], lambda n, *_: n + 1, 0, terminal=abs
        )
        return mvd.expect(system, mvd.Time(1.5), key, paths=8192)

    def oracle(rate):
        return stats.gamma.cdf(1.5 * rate, 0.4 * np.arange(1, 200)).sum()

    assert_matches(loss, 1.0, oracle, cap=0.004)


@pytest.mark.slow
def test_a_crowded_draw_beside_another():
    def cost(t, key):
        first, second = jr.split(key)
        return 0.3 * normal(first) + mvd.Beta(1.0, 0.43).sample(second) > t

    def oracle(t):
        return integrate.quad(lambda u: cdf((1 - u ** (1 / 0.43) - t) / 0.3), 0, 1)[0]

    assert_matches(once(cost, paths=65536), 0.9, oracle)


@pytest.mark.parametrize("size", [slow(12), 13])
def test_an_infinite_slope_that_stands_still(size):
    loss = once(lambda p, key: jnp.sqrt(p * mvd.Poisson(1).sample(key, p.shape)).sum())
    counts = np.arange(30)
    slope = stats.poisson.pmf(counts, 1) @ np.sqrt(counts) / 2
    assert_gradient(loss, jnp.ones(size), np.full(size, slope))


def test_categories_of_vanishing_chance():
    def step(t, total, key):
        total += mvd.Categorical(logits=jnp.array([0, -t, -200])).sample(key)
        return total, total

    gradient = jax.jit(jax.grad(walk(step, 0, 20, paths=1024)))
    for t in np.arange(30.0, 110, 5):
        np.testing.assert_allclose(gradient(t, KEY), -210 * np.exp(-t), 0.5, 1e-20)


def on_no_line(key):
    """Noise that no path can remember as a pivot."""
    return jnp.sinh(normal(key))


def after_a_draw(cost, old=normal, **options):
    """`cost(x, z)`, where x is t plus the `old` noise of the step before."""

    def loss(t, key):
        chain = mvd.Chain(
            lambda x, key: (x, cost(x, normal(key))), lambda key: t + old(key)
        )
        return mvd.expect(chain, 1, key, paths=4096, **options)

    return loss


def agree(t):
    return cdf(t) * cdf(1) + cdf(-t) * cdf(-1)


def test_an_old_factor_that_changes_sign():
    assert_matches(after_a_draw(lambda x, z: x * (1 + z) > 0), 0.3, agree)


@pytest.mark.slow
def test_a_fresh_factor_that_changes_sign():
    def cost(t, key):
        first, second = jr.split(key)
        return (t + 2 * normal(first, 4).mean()) * (1 + normal(second)) > 0

    assert_matches(once(cost), 0.3, agree)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, z: (1 + z) / x > 0.5,
        lambda x, z: x + x * z > 0,
        lambda x, z: jnp.arctan(1 / x),
    ],
    ids=["a divisor", "a common factor", "a pole"],
)
def test_a_change_of_sign_that_no_draw_makes(cost):
    loss = after_a_draw(cost, on_no_line, method=mvd.Phantom())
    assert_refused(loss, 0.3, "(changes sign|no draw of the same step)")


@pytest.mark.slow
def test_a_divisor_that_keeps_its_sign():
    def oracle(t):
        return normal_mean(lambda z: cdf(-1 + 0.1 * (t + z)))

    assert_matches(after_a_draw(lambda x, z: (1 + z) / x > 0.1), -9.0, oracle, 0.02)


def test_the_trace_of_a_square_may_be_negative():
    def function(x):
        a = jnp.array([[0, 1], [x, 0]])
        return 1 / (1 + jnp.einsum("ij,ji", a, a)) > 0.5

    assert_matches(shifted(function), 0.6, lambda t: cdf(0.5 - t) - cdf(-0.5 - t))


def summed(function, values):
    return lax.scan(lambda total, x: (total + function(x), None), 0.0, values)[0]


@pytest.mark.slow
def test_a_quotient_of_sizes_in_a_loop():
    loss = once(lambda t, key: summed(lambda x: x / abs(x), t + normal(key, 3)))
    assert_matches(loss, 0.3, lambda t: 6 * cdf(t) - 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [lambda x: summed(jnp.sqrt, x[None]), jax.scipy.special.ndtri],
    ids=["a loop", "a trusted function"],
)
def test_nan_from_a_closed_function(function):
    def cost(t, key):
        first, second = jr.split(key)
        return function(t + 0.3 * normal(first)) + normal(second) < 2

    assert_refused(once(cost), 0.5, "NaN")


def test_keys_that_coincide_on_some_paths():
    def cost(t, key):
        first, second = jr.split(key)
        i, keys = jr.randint(first, (2,), 0, 2), jr.split(second)
        return jr.bernoulli(keys[i[0]], t) & jr.bernoulli(keys[i[1]], t)

    assert_refused(once(cost), 0.3, "share one key")


@pytest.mark.slow
def test_a_chance_above_1_is_1_as_in_jax():
    def cost(t, key):
        first, second = jr.split(key)
        return jr.bernoulli(second, t * jr.exponential(first))

    assert_matches(once(cost), 0.5, lambda t: t * (1 - np.exp(-1 / t)))


@pytest.mark.slow
def test_a_factor_that_rests_at_0():
    def cost(t, key):
        first, second = jr.split(key)
        return jnp.maximum(t + normal(first), 0) * jnp.exp(0.3 * normal(second)) > 0

    assert_matches(once(cost), 0.3, cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, z: x * jnp.exp(0.2 * z) > 0.4 * jnp.exp(0.2 * z),
        lambda x, z: jax.nn.sigmoid(x + z) > jax.nn.sigmoid(0.4 + z),
        lambda x, z: jnp.exp(x) ** jnp.exp(0.2 * z) > 1,
        lambda x, z: x * jnp.minimum(jnp.exp(0.4 * z), 1) > 0.4 * jnp.exp(0.4 * z),
        lambda x, z: x * jnp.exp(0.005 * z) > 0.4 * jnp.exp(0.005 * z),
    ],
    ids=["a shock", "a logit", "a power", "a capped shock", "a small shock"],
)
def test_a_draw_that_changes_the_size_of_a_gap_but_not_its_sign(cost):
    loss = after_a_draw(cost, on_no_line, method=mvd.Phantom())
    assert_refused(loss, 0.3, "both sides alike")


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost, oracle",
    [
        (lambda x, z: x + x * z > 0, agree),
        (lambda x, z: x * jnp.exp(z) > 0.4 * jnp.exp(z), lambda t: cdf(t - 0.4)),
        (lambda x, z: (x + z) - z > 0.4, lambda t: cdf(t - 0.4)),
    ],
    ids=["a common factor", "a common shock", "noise that cancels"],
)
def test_a_remembered_draw_crosses_where_a_fresh_one_cannot(cost, oracle):
    assert_matches(after_a_draw(cost, method=mvd.Phantom()), 0.3, oracle)


@pytest.mark.slow
def test_a_pole_under_an_exponential():
    loss = shifted(lambda x: jnp.exp(-1 / x) < 0.5)
    assert_matches(loss, -0.3, lambda t: cdf(1 / np.log(2) - t) - cdf(-t))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.linalg.norm(jnp.maximum(x[None], 0), ord=0),
        lambda x: (
            jax.nn.logsumexp(jnp.array([x, 0]), b=EITHER, return_sign=True)[1] / 2 + 0.5
        ),
        lambda x: 1 - jnp.angle(x) / np.pi,
    ],
    ids=["norm", "logsumexp", "angle"],
)
def test_an_option_that_makes_a_function_jump(function):
    assert_matches(shifted(function), 0.3, cdf)


@pytest.mark.slow
def test_a_root_on_an_end_beside_another_pivot():
    def cost(p, key):
        first, second = jr.split(key)
        return jr.uniform(first) < p * jr.uniform(second)

    assert_gradient(once(cost), 0.0, 0.5)


@pytest.mark.slow
def test_the_index_of_the_largest_finds_a_nan():
    def cost(t, key):
        x = jnp.sqrt(t + normal(key, 2))
        return x[jnp.argmax(x)] >= 0

    assert_refused(once(cost), 0.3, "NaN")


@pytest.mark.slow
def test_a_power_of_zero():
    assert_refused(shifted(lambda x: 0.0 ** jax.nn.relu(x)), 0.3, "power of 0")


def looped(function):
    return lambda x: lax.fori_loop(0, 1, lambda _, y: function(y), x)


def in_a_corner(function, axis):
    """Element [0, 1] of `function` under `vmap`, where only that element moves."""
    batched = jax.vmap(function, axis, axis)
    return lambda x: batched(jnp.zeros((2, 2)).at[0, 1].set(x))[0, 1]


def swept(x):
    return jax.vmap(lambda y: y // jnp.array([1.0, 20, 3]))(jnp.array([x, 0]))[0, 1] + 1


MORE_STEPS_AT_0 = {
    "a batch of quotients": swept,
    "a batch by columns": in_a_corner(lambda x: jnp.searchsorted(jnp.zeros(1), x), 1),
    "a batch by rows": in_a_corner(lambda x: x // jnp.array([3.0, 20]) + 1, 0),
    "the slope of interp": jax.grad(
        lambda x: jnp.interp(x, jnp.array([-20.0, 0, 20]), jnp.array([0.0, 0, 20]))
    ),
    "the slope of a remainder": lambda x: (
        (x - jax.grad(lambda y: (y % 20) ** 2 / 2)(x)) / 20 + 1
    ),
    "a direction in a loop": looped(lambda x: (1 + x / jnp.linalg.norm(x[None])) / 2),
    "a pole in a loop": looped(
        lambda x: (jnp.arctan(x**-1) + jnp.arctan(x)) / np.pi + 0.5
    ),
    "a share of the positive part": lambda x: jnp.maximum(x, 0) / x,
    "a negative modulus": lambda x: -(x // -20.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MORE_STEPS_AT_0)
def test_a_step_at_0_inside_other_code(name):
    assert_matches(shifted(MORE_STEPS_AT_0[name]), 0.3, cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tenths", [lambda x: x // 0.1, lambda x: 10 * (x - jnp.fmod(x, 0.1))]
)
def test_a_quotient_on_an_atom(tenths):
    """1 holds 0.1 nine times, since the float is a little above a tenth."""
    loss = shifted(lambda x: tenths(jnp.clip(x, 0, 1)))
    assert_matches(loss, 0.9, lambda t: cdf(t - np.arange(1, 10) / 10).sum())


@pytest.mark.slow
def test_a_pole_that_the_next_step_squashes():
    def step(t, ratio, key):
        return 1 / (t + normal(key)), jnp.arctan(ratio)

    def exact(t):
        smooth = integrate.quad(lambda x: np.arctan(x) * pdf(x - t), -12, 12)[0]
        return np.pi * (cdf(t) - 0.5) - smooth

    assert_matches(walk(step, 0.0, 2, paths=2**15), 0.3, exact)


@pytest.mark.slow
def test_the_angle_of_a_negative_zero():
    loss = shifted(lambda x: jnp.arctan2(-jnp.maximum(x, 0), -1.0))

    def exact(t):
        return integrate.quad(lambda x: np.arctan(x) * pdf(x - t), 0, 12)[0] - np.pi

    assert_matches(loss, 0.3, exact)


def test_a_scaled_surrogate():
    def spike(x):
        return (x > 0) + 0.5 * (x - lax.stop_gradient(x))

    assert_refused(shifted(spike, method=mvd.Phantom()), 0.3, "stop_gradient")
    assert_matches(shifted(spike), 0.3, cdf)


def test_a_threshold_with_no_noise_in_init():
    def loss(t, key):
        def init(key):
            return 1.0 * (jr.randint(key, (), 0, 10**6) < t * 10**6)

        return mvd.expect(mvd.Chain(lambda x, _: (x, x), init), 1, key)

    assert_refused(loss, 0.3, "Rounded")


@pytest.mark.slow
def test_a_common_shock_in_small_units():
    def step(t, x, key):
        shock = jnp.exp(normal(key))
        return x, x * shock < t * shock

    loss = walk(step, lambda key: 2e-5 * on_no_line(key), 1)
    assert_refused(loss, 1e-5, "both sides alike")
    loss = walk(step, lambda key: 2e-5 * normal(key), 1)
    assert_gradient(loss, 1e-5, stats.norm.pdf(0.5) / 2e-5)


def _root(y):
    return lax.while_loop(
        lambda r: abs(r * r - y) > 1e-4, lambda r: (r + y / r) / 2, 1 + y
    )


def _coin(key, heads, tails):
    return jnp.where(jr.bernoulli(jr.fold_in(key, 1)), heads, tails)


def _draw(key):
    return jr.exponential(jr.fold_in(key, 2))


def _from_noise(init, value):
    def loss(t, key):
        chain = mvd.Chain(lambda x, key: (x, value(x, key) > t), init)
        return mvd.expect(chain, 1, key, method=mvd.Phantom())

    return loss


@pytest.mark.parametrize(
    "init",
    [
        lambda key: 3 * jr.uniform(key) % 1,
        slow(lambda key: jnp.arctan2(*jr.normal(key, (2,)))),
        slow(lambda key: _root(jr.exponential(key))),
        slow(lambda key: lax.sort_key_val(*jr.uniform(key, (2, 3)))[1][0]),
    ],
)
def test_old_noise_behind_a_jump_that_nothing_moves(init):
    loss = _from_noise(init, lambda x, key: jnp.minimum(x, _draw(key)))
    assert_refused(loss, 0.5, "no draw of the same step")


@pytest.mark.parametrize(
    "value",
    [
        lambda x, key: x + jax.nn.sigmoid(_draw(key) + _coin(key, 0, -jnp.inf)),
        slow(lambda x, key: x + jnp.exp(_draw(key) + jnp.log(_coin(key, 0.0, 1.0)))),
        slow(lambda x, key: x + _draw(key) / _coin(key, 2, jnp.inf)),
        slow(lambda x, key: x * _coin(key, 1.3, 1.0) ** _draw(key)),
        slow(
            lambda x, key: (
                x + jnp.take(_draw(key)[None], _coin(key, 0, 1), fill_value=0)
            )
        ),
    ],
)
def test_a_draw_that_is_lost_on_some_paths(value):
    loss = _from_noise(lambda key: jnp.sin(3 * jr.uniform(key)), value)
    assert_refused(loss, 0.5, "no draw of the same step")


@pytest.mark.parametrize(
    "sample",
    [
        lambda key, x: jr.poisson(key, x[0]),
        slow(lambda key, x: jnp.nan_to_num(jr.binomial(key, 5.0, x[0]))),
        slow(lambda key, x: jr.categorical(key, jnp.log(jnp.maximum(x, 0)))),
    ],
)
def test_a_sampler_whose_operand_leaves_its_range(sample):
    def cost(t, key):
        first, second = jr.split(key)
        return sample(first, t + jr.normal(second, (2,)))

    assert_refused(once(cost, method=mvd.Phantom()), 0.5, "out of its range")


@pytest.mark.slow
def test_a_category_when_none_is_allowed():
    """JAX then takes the first."""

    def cost(t, key):
        first, second = jr.split(key)
        allowed = t + jr.normal(second, (2,)) > 0
        return jr.categorical(first, jnp.where(allowed, 0, -jnp.inf))

    assert_matches(once(cost), 0.3, lambda t: cdf(t) * (1 - cdf(t) / 2), cap=0.03)


@pytest.mark.slow
def test_a_searched_root_on_the_kink_of_a_clip():
    def cost(t, key):
        total = jnp.exp(0.4 * jr.normal(key, (2,)) - t).sum() - 2
        return jnp.clip(total, -1, 0.5) == 0.5

    def exact(t):
        room = 2.5 * np.exp(t)
        below = lambda z: pdf(z) * cdf(np.log(room - np.exp(0.4 * z)) / 0.4)  # noqa: E731
        return 1 - integrate.quad(below, -12, np.log(room) / 0.4, epsabs=1e-12)[0]

    assert_matches(once(cost, method=mvd.Phantom()), 0.1, exact)
