"""`tune`: where it ends, what it says of that, and what it refuses."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import tqdm
from scipy import optimize, stats

import jaxmvd as mvd

from .. import models, oracles
from .tuned import assert_near

KEY, normal = jax.random.key(0), jax.random.normal
SCALES = np.float32([1e-2, 1e2])


def bowl(x, key):
    return ((x - 2 - 0.3 * normal(key, x.shape)) ** 2).sum()


def ramps(function):
    """The mean of `function(Rounded(x))`, for one that acts on each element alone."""

    def loss(x, key):
        below = jnp.floor(x)
        low, high = function(below, key), function(below + 1, key)
        return (low + (x - below) * (high - low)).sum()

    return loss


steps = ramps(lambda n, key: (n - jnp.array([3.3, 17.8]) - 0.5 * normal(key, 2)) ** 2)


def test_scales_that_differ_by_ten_thousand(capsys):
    result = mvd.tune(lambda x, key: bowl(x / SCALES, key), np.zeros(2), KEY)
    assert_near(result, 2 * SCALES, 0.05 * SCALES)
    assert abs(result.value - 0.18) < 5 * result.value_stderr < 0.4
    assert result.status == "noisy" and "would help" in repr(result)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_a_start_far_out_on_a_straight_flank():
    def loss(params, key):
        def step(state, key):
            first, second = jax.random.split(key)
            x = params["cash"] - mvd.Normal(2e6, 3e5).sample(first)
            y = params["slack"] - mvd.Exponential(1e3).sample(second)
            return state, jnp.maximum(x, -4 * x) / 3e5 + 1e3 * jnp.maximum(y, -9 * y)

        return mvd.expect(mvd.Chain(step, 0.0), 1, key, paths=256)

    start = {"cash": 1e5, "slack": 0.1}
    result = mvd.tune(loss, start, jax.random.key(1), bounds=(0, None))
    exact = stats.norm.ppf(0.8, 2e6, 3e5), np.log(10) / 1e3
    assert_near(result, exact, np.array([2e4, 2e-4]))


def test_it_keeps_to_its_bounds_and_its_calls():
    seen = []

    def loss(params, key):
        x = jnp.stack([params["a"], params["b"]])
        jax.debug.callback(seen.append, x)
        return bowl(x, key) + 10

    bounds = 0.5, {"a": 1}
    result = mvd.tune(loss, {"a": 0.0, "b": 9.0}, KEY, calls=120, bounds=bounds)
    assert len(seen) == result.calls == 120
    assert np.min(seen) >= 0.5 and np.max(seen, 0)[0] <= 1
    assert_near(result, [1, 2], 0.06)
    assert result.status == "settled" and "would not help" in repr(result)


def test_a_constraint_has_its_price():
    def constraints(x, key):
        return {"disc": x @ x - 1 + 0.05 * normal(key), "loose": x[0] - 5}

    def loss(x, key):
        return x @ (1 + 0.1 * normal(jax.random.fold_in(key, 1), 2))

    result = mvd.tune(loss, jnp.zeros(2), KEY, constraints=constraints)
    assert_near(result, -(0.5**0.5), 0.01)
    assert abs(result.price["disc"] - 0.5**0.5) < 0.03 and result.price["loose"] == 0
    assert abs(result.slack["disc"]) < 5 * result.slack_stderr["disc"] < 0.1
    assert "['loose']" in repr(result)


@pytest.mark.parametrize(
    "constraints, bounds",
    [(lambda x, key: x**2 + 1, None), (lambda x, key: 3 - x + normal(key), (0, 1))],
)
def test_constraints_that_cannot_be_met(constraints, bounds):
    with pytest.warns(RuntimeWarning, match="No parameters were found"):
        result = mvd.tune(bowl, 0.0, KEY, constraints=constraints, bounds=bounds)
    assert result.status == "infeasible" and np.isnan(result.price)


def test_a_loss_with_no_minimum():
    with pytest.warns(RuntimeWarning, match="no minimum"):
        result = mvd.tune(lambda x, key: x * (1 + 0.3 * normal(key)), 1.0, KEY)
    assert result.status == "unbounded"


def test_an_endless_fall_that_noise_hides():
    def loss(price, key):
        def step(state, key):
            return state, (4 - price) * mvd.Poisson(300 * price**-0.7).sample(key)

        return mvd.expect(mvd.Chain(step, 0), 1, key)

    for key in jax.random.split(KEY, 3):
        result = mvd.tune(loss, 10.0, key, bounds=(1, None))
        assert result.status == "unfinished" and "no minimum" in repr(result)


def test_an_endless_fall_is_followed_from_run_to_run():
    result = 2.0
    with pytest.warns(RuntimeWarning, match="no minimum"):
        for key in jax.random.split(KEY, 20):
            result = mvd.tune(lambda x, key: -jnp.log(x), result, key, calls=30)
            if result.status != "unfinished":
                break
    assert result.status == "unbounded" and result.params < 1e14


def test_a_real_parameter_is_capped_by_a_whole_one():
    """Four tanks of 10 cost 32 + 3², three 24 + 13², and five 40 + 0² + 5."""
    tanks = ramps(lambda n, key: 8 * n + 5 * (n > 4))
    result = mvd.tune(
        lambda p, key: tanks(p[0], key) + (p[1] - 43) ** 2,
        (1, 5.0),
        KEY,
        integer=(True, False),
        constraints=lambda p, key: p[1] - 10 * p[0],
    )
    assert result.status == "settled"
    np.testing.assert_allclose(result.params, (4, 40), rtol=1e-6)


def test_the_interval_spans_a_level_stretch():
    loss = ramps(lambda n, key: jnp.maximum(abs(n - 50), 10) + normal(key))
    low, high = mvd.tune(loss, 5, KEY, integer=True).interval
    assert 37 <= low <= 40 and 60 <= high <= 63


def test_a_fall_that_one_unit_does_not_show_in_a_float():
    loss = ramps(lambda n, key: 5e8 / n + 5e-4 * n + (5e5 + normal(key)))
    result = mvd.tune(loss, 900_000, KEY, integer=True)
    assert result.interval[0] <= 1e6 <= result.interval[1]
    left = 5e8 / result.params + 5e-4 * result.params - 1000
    assert result.gain == pytest.approx(left, abs=2)


def test_a_real_interval_spans_the_whole_rivals():
    """Two whole values tie, and the best real one is half of each."""

    def loss(x, key):
        def whole(n, key):
            gaps = jnp.array([n - 3.5, x[1] - n / 2]) - 0.1 * normal(key, 2)
            return 1 + gaps @ gaps

        return ramps(whole)(x[0], key)

    result = mvd.tune(loss, jnp.ones(2), KEY, integer=np.array([True, False]))
    np.testing.assert_allclose(result.interval, [[3, 1.5], [4, 2]], atol=0.2)


def test_a_whole_number_that_outgrows_its_type():
    loss = ramps(lambda n, key: -n * (1 + 0.1 * normal(key)))
    with pytest.warns(RuntimeWarning, match="no minimum"):
        assert mvd.tune(loss, 10, KEY, integer=True).status == "unbounded"
    with pytest.raises(ValueError, match="`params` is too large"):
        mvd.tune(loss, 2**25, KEY, integer=True)


@pytest.mark.parametrize("f", [lambda x: jnp.exp(-x), lambda x: 1 / x])
def test_a_loss_that_levels_off_is_not_settled(f):
    result = mvd.tune(lambda x, key: f(x) * (1 + 0.1 * normal(key)), 1.0, KEY)
    assert result.status == "unfinished" and "no minimum" in repr(result)
    assert result.interval == (-np.inf, np.inf)


def test_a_step_out_of_the_range_of_the_model_is_undone():
    def loss(x, key):
        return 1000 * x - jnp.log(x) * (1 + 0.1 * normal(key))

    result = mvd.tune(loss, 1.0, KEY)
    assert_near(result, 1e-3, 2e-5)
    assert f"{result.failed} gave an error or NaN" in repr(result)


def test_a_pole_at_the_bounds():
    def loss(x, key):
        return (x * (1 + 0.1 * normal(key, 6)) + 1 / x).sum()

    assert_near(mvd.tune(loss, jnp.full(6, 8.0), KEY, bounds=(0.01, None)), 1, 0.02)


def test_a_flat_valley_has_no_intervals():
    def loss(x, key):
        return bowl(x.sum(), key) + x @ normal(jax.random.fold_in(key, 1), 2)

    result = mvd.tune(loss, jnp.zeros(2), KEY)
    assert np.isinf(result.interval).all() and result.status != "settled"


def test_an_unused_parameter_has_no_interval():
    result = mvd.tune(lambda x, key: bowl(x[0], key), jnp.zeros(2), KEY)
    assert np.isinf(result.interval[1]).tolist() == [False, True]


def test_a_parameter_that_only_the_constraints_feel():
    """The least sample, and a limit for its mean that tells a mean of 0 from one of 0.3."""

    def risks(x, key):
        gaps = jnp.array([-x[1], x[1] - 0.3]) * jnp.sqrt(x[0])
        return jax.scipy.stats.norm.cdf(gaps) - 0.05 + 0.001 * normal(key, 2)

    start, bounds = jnp.array([50.0, 0.15]), (0, 500)
    result = mvd.tune(lambda x, key: x[0], start, KEY, constraints=risks, bounds=bounds)
    exact = (2 * stats.norm.isf(0.05) / 0.3) ** 2, 0.15
    np.testing.assert_allclose(result.params, exact, rtol=0.01)


def test_whole_numbers():
    result = mvd.tune(steps, jnp.array([10, 10]), KEY, integer=True)
    assert result.params.tolist() == [3, 18] and result.calls <= 200


def test_whole_numbers_under_a_constraint():
    """Rounding the best real point, (1.9, 16.6), would break it."""

    def constraints(x, key):
        return x.sum() - 18.5 + 0.1 * normal(key)

    result = mvd.tune(
        steps, np.array([9, 9]), KEY, integer=True, constraints=constraints
    )
    assert result.params.tolist() == [2, 16]


def test_one_whole_unit_is_traded_for_several():
    """The best of all whole points, by enumeration, against a start that is feasible."""
    prices, sizes = np.array([300.0, 500.0]), np.array([20.0, 37.0])

    def constraints(n, key):
        return 204 - sizes @ n + 0.2 * normal(key)

    grid = np.stack(np.mgrid[:21, :21], -1).reshape(-1, 2)
    least = (grid[grid @ sizes > 204] @ prices).min()
    options = {"integer": True, "bounds": (0, 20), "constraints": constraints}
    result = mvd.tune(lambda n, _: prices @ n, jnp.array([5, 3]), KEY, **options)
    assert prices @ result.params == least


@pytest.mark.slow
def test_the_real_parameters_are_fitted_to_each_whole_one():
    """Each whole number is a local minimum of the real search."""

    def short(p, key):
        def step(state, key):
            first, second = jax.random.split(key)
            made = mvd.Rounded(p["n"]).sample(first) * p["v"]
            return state, jnp.maximum(1e4 + 1500 * normal(second) - made, 0)

        return mvd.expect(mvd.Chain(step, 0), 1, key) - 50

    def loss(p, _):
        return p["n"] * (1000 + 1e-4 * p["v"] ** 2)

    z = optimize.brentq(
        lambda z: stats.norm.pdf(z) - z * stats.norm.sf(z) - 1 / 30, 0, 3
    )
    need = 1e4 + 1500 * z
    best = min(range(1, 20), key=lambda n: loss({"n": n, "v": need / n}, None))
    options = {"integer": {"n": True}, "bounds": (1, None), "constraints": short}
    result = mvd.tune(loss, {"n": 5, "v": 2000.0}, KEY, **options)
    assert_near(result, [best, need / best], [0, 20])


@pytest.mark.slow
def test_a_constraint_that_no_whole_parameter_feels():
    """A control chart: the size of its samples, and its limit, with few false alarms."""

    def loss(p, key):
        def step(alarm, key):
            first, second = jax.random.split(key)
            n = mvd.Rounded(p["n"]).sample(first)
            return abs(mvd.Normal(jnp.sqrt(n)).sample(second)) > p["limit"], 20.0 + n

        return mvd.expect(
            mvd.Chain(step, False), mvd.Until(lambda x: x), key, paths=512
        )

    def alarms(p, key):
        def step(state, key):
            return state, abs(mvd.Normal().sample(key)) > p["limit"]

        return mvd.expect(mvd.Chain(step, 0), 1, key, paths=8192) - 0.005

    n = np.arange(41)
    exact = (20 + n) / stats.norm.cdf(n**0.5 - stats.norm.isf(0.0025))
    start, bounds = {"n": 5, "limit": 2.0}, (2, {"n": 40, "limit": 3.5})
    options = dict(constraints=alarms, integer={"n": True}, bounds=bounds)
    for key in jax.random.split(KEY, 4):
        found = mvd.tune(loss, start, key, **options).params["n"]
        assert exact[int(found)] < 1.01 * exact.min()


def test_a_large_whole_number_has_the_interval_of_its_noise():
    loss = ramps(lambda n, key: (n - 2e4 - 500 * normal(key)) ** 2 / 1e4)
    assert_near(mvd.tune(loss, 100, KEY, integer=True), 2e4, 150)


def test_a_start_where_a_constraint_is_broken_and_flat():
    def constraints(x, key):
        return jnp.clip(50 - x + normal(key), -5, 5)

    result = mvd.tune(
        lambda x, _: x, 10.0, KEY, bounds=(0, 200), constraints=constraints
    )
    assert_near(result, 50, 0.3)


@pytest.mark.parametrize("means", [[5000.0], [4.0, 40000.0]])
def test_chances_that_start_far_below_their_thresholds(means):
    means = np.array(means)

    def constraints(q, key):
        z = (q / means - 1) / 0.03 + 0.05 * normal(key, q.shape)
        return jax.scipy.stats.norm.sf(z) - 0.05

    options = {"bounds": (0, None), "constraints": constraints}
    result = mvd.tune(
        lambda q, _: (q / means).sum(), jnp.ones(len(means)), KEY, **options
    )
    exact = means * (1 + 0.03 * np.hypot(1, 0.05) * stats.norm.isf(0.05))
    assert_near(result, exact, 0.002 * means)


def test_the_gain_counts_the_noise_of_a_constraint():
    """Its mean over about 100 runs is off by about 1, at a price of 3."""
    result = mvd.tune(
        lambda x, _: 3 * x, 60.0, KEY, constraints=lambda x, k: 50 - x + 10 * normal(k)
    )
    assert result.status == "noisy" and 1.5 < result.gain < 6


def test_a_flat_constraint_whose_only_slope_meets_a_bound():
    def constraints(x, key):
        return jnp.clip(200 - x[0] + normal(key), -10, 10) - 1e-9 * x[1]

    options = {"bounds": (0, np.array([np.inf, 0.5])), "constraints": constraints}
    result = mvd.tune(lambda x, _: x.sum(), jnp.array([100.0, 0.1]), KEY, **options)
    assert result.status != "infeasible" and abs(result.params[0] - 200) < 1


@pytest.mark.parametrize("start", [1e3, 2.5e4, 6e4])
def test_a_narrow_and_lopsided_valley(start):
    def loss(q, key):
        left = q - 3e4 - 150 * normal(key, 256)
        return jnp.maximum(left, -9 * left).mean()

    assert_near(mvd.tune(loss, start, KEY), stats.norm.ppf(0.9, 3e4, 150), 5)


def test_whole_and_real_parameters():
    def loss(params, key):
        def cost(n, key):
            return (n - 3.3) ** 2 + (params["x"] - n / 2 - 0.2 * normal(key)) ** 2

        return ramps(cost)(params["n"], key)

    result = mvd.tune(loss, {"n": 10, "x": 0.0}, KEY, integer={"n": True})
    assert_near(result, [3, 1.5], [0, 0.05])


@pytest.mark.slow
def test_a_module_of_many_parameters():
    def loss(network, key):
        return bowl(network.layers[0].weight, key)

    network = eqx.nn.MLP(10, 10, 1, 0, use_final_bias=False, key=KEY)
    result = mvd.tune(loss, network, KEY)
    assert result.params.activation is network.activation and "76 more" in repr(result)
    assert ((result.params.layers[0].weight - 2) ** 2).mean() < 0.05**2


@pytest.mark.parametrize("after", [1, 40, 195])
def test_ctrl_c_and_going_on(after, monkeypatch, capsys):
    count = iter(range(1, 999))

    def update(bar, steps=1):
        if next(count) == after:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tqdm.tqdm, "update", update)
        part = mvd.tune(bowl, jnp.zeros(2), KEY)
    assert part.interrupted and part.calls == after and "stopped" in repr(part)
    assert_near(mvd.tune(bowl, part, KEY, progress=True), 2, 0.05)
    assert "100%" in capsys.readouterr().err


def test_minimize_and_the_plot_take_its_result():
    result = mvd.tune(bowl, jnp.zeros(2), KEY, calls=10)
    assert len(mvd.minimize(bowl, result, optax.sgd(0.1), KEY, steps=3).history) == 3
    figure = pytest.importorskip("matplotlib.figure").Figure()
    assert len(mvd.plot.history(result, axes=figure.subplots(1, 2))[1].lines) == 2


def test_errors_of_the_model_are_plain():
    loss = models.once(lambda p, key: mvd.Bernoulli(p).sample(key), paths=4)
    with pytest.raises(ValueError, match="probs") as caught:
        mvd.tune(loss, 1.5, KEY)
    assert caught.value.result.params == 1.5
    with pytest.raises(mvd.BiasError, match="Rounded"):
        loss = models.once(lambda s, key: mvd.Poisson(2.0).sample(key) < s)
        mvd.tune(loss, 2, KEY, integer=True)


@pytest.mark.parametrize(
    "option",
    [
        {"calls": 9},
        {"bounds": (1, 0)},
        {"bounds": 1},
        {"bounds": (0, np.ones(3))},
        {"bounds": (0.2, 0.8), "integer": True},
        {"integer": 1},
        {"constraints": [bowl]},
        {"constraints": lambda x, key: x > 0},
        {"params": np.array([0, np.nan])},
        {"key": 0},
    ],
)
def test_bad_options(option):
    options = {"params": jnp.zeros(2), "key": KEY} | option
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(option))}`"):
        mvd.tune(bowl, **options)


def test_under_jit():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: mvd.tune(bowl, x, KEY).params)(1.0)


@pytest.mark.slow
def test_the_inventory_on_2000_paths():
    """Twenty runs only bound the coverage. benchmarks/tuning.py measures it."""
    loss, best = functools.partial(models.inventory, paths=10), [5.488, 29.995]
    covered = 0
    for key in jax.random.split(KEY, 20):
        result = mvd.tune(loss, jnp.array([20.0, 60.0]), key)
        assert oracles.inventory(np.asarray(result.params, float)) < 1.005 * 5998.926
        assert_near(result, best, [0.15, 0.4])
        covered += ((result.interval[0] <= best) & (best <= result.interval[1])).sum()
    assert covered >= 32


@pytest.mark.slow
@pytest.mark.parametrize("risk", [mvd.quantile, mvd.cvar])
def test_risk_as_a_constraint(risk):
    """The largest scale at which the risk of a sum of 4 normals is 1."""

    def constraints(scale, key):
        chain = mvd.Chain(lambda x, key: (x, mvd.Normal(0, scale).sample(key)), 0)
        return risk(chain, 4, key, level=0.9) - 1

    z = stats.norm.ppf(0.9)
    exact = 0.5 / (z if risk is mvd.quantile else stats.norm.pdf(z) / 0.1)
    result = mvd.tune(lambda x, key: -x, 2.0, KEY, constraints=constraints)
    assert_near(result, exact, 0.003)


def test_the_report_counts_its_fresh_keys():
    assert "from 2 fresh keys" in str(mvd.tune(bowl, jnp.zeros(1), KEY, calls=30))
