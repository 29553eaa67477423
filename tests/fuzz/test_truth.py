"""The fuzzer's oracles, against closed forms and against each other."""

import collections
import itertools

import numpy as np
import pytest
from scipy import stats

from .model import Horizon, Model, define
from .programs import generate
from .spellings import ABOVE, PICK, Spelling
from .truth import truth

# A queue with room for two, as a jump process and as a system of exponential clocks.
QUEUE = """
SIZES = (3,)
def init(b, t): return (0,)
def rates(t, i): return [1 + t, 2 * (i > 0)]
def jump(e, i): return (xp.where(e == 0, xp.minimum(i + 1, 2), i - 1),)
def clocks(b, t): return [b.exponential(0, 1 + t), b.exponential(1, 2)]
def active(i): return [True, i > 0]
def fire(b, t, e, i): return jump(e, i)
def cost(t, i): return (1 + t) * i
def terminal(t, i): return i**2
def stop(t, i): return i == 2
"""


def assert_close(figure, exact):
    assert figure.error < 0.03 * max(abs(exact), 1)
    assert abs(figure.mean - exact) <= 5 * figure.error + figure.bias + 1e-6


@pytest.mark.parametrize(
    "horizon",
    [Horizon("Time", 1, stretch=1), Horizon("Steps", 3, 0.8), Horizon("Until", 4, 0.8)],
    ids=lambda horizon: horizon.name,
)
def test_exponential_clocks_match_the_jump_process(horizon):
    simulated, exact = (truth(Model(p, QUEUE, horizon)) for p in ("events", "jump"))
    assert_close(simulated.value, exact.value.mean)
    assert_close(simulated.slopes[0], exact.slopes[0].mean)


@pytest.mark.parametrize("process", ["jump", "finite chain"])
def test_a_steady_queue(process):
    weights = 0.65 ** np.arange(3)
    if process == "finite chain":
        weights *= [2.3, 4.3, 4.3]
    known = truth(Model(process, QUEUE, Horizon("SteadyState", 20, warmup=80)))
    assert_close(known.value, 1.3 * np.average(range(3), weights=weights))


@pytest.mark.parametrize(
    ("flag", "one_sided", "slope"),
    [
        ("b.normal(0, t, 1) > 1", False, stats.norm.pdf(1)),
        ("b.uniform(0, 0, 1) < t", True, 1),
        ("b.exponential(0, 1.5) > t", True, -1.5),
        ("b.binomial(0, 3, 1 - t) == 3", True, -3),
        ("b.geometric(0, 1 - t) > 0", True, 1),
        ("t + b.laplace(0, 1.5) > 0", True, 1 / 3),
        ("b.choose(0, [t, 0, 0]) == 0", True, 2 / 9),
    ],
)
def test_the_slope_of_a_chance(flag, one_sided, slope):
    source = (
        define("init(b, t)", "return ()")
        + define("step(b, t)", f"return (), {flag}")
        + define("terminal(t)", "return 0")
    )
    model = Model("chain", source, Horizon("Steps", 1), 0.0, one_sided)
    assert_close(truth(model).slopes[0], slope)


@pytest.mark.parametrize(("above", "pick"), list(zip(ABOVE, itertools.cycle(PICK))))
def test_spellings_mean_the_same_on_ties_too(above, pick):
    names = Spelling(above, pick).load(Model("chain", "", None), np, np.where)
    p, q = np.meshgrid(*[[-2.5, 0, 0.3, 1]] * 2)
    assert (names["above"](p, q) == (p > q)).all()
    assert (names["pick"](p > q, p, q) == np.maximum(p, q)).all()


def test_each_model_has_two_or_three_spellings():
    spellings = collections.defaultdict(set)
    for program in map(generate, range(500)):
        spellings[program.model].add(program.spelling)
    assert collections.Counter(map(len, spellings.values())) == {2: 100, 3: 100}
