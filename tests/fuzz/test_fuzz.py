"""One random program of each kind. `make fuzz` judges many more."""

import pytest

from .judge import judge
from .model import Horizon, Model
from .programs import KINDS, Program, generate
from .spellings import Spelling

NUMBERS = [3, 6, 9, 87, 79, 15, 18, 20, 23, 27, 58, 61, 119]

# `sqrt` at a root of a sum that XLA rounds in two ways.
ROUNDED_ROOT = """
def step(b, t, x):
    c = 0
    level = (-0.006 + 0.236 * t)
    v = 0.290 * x + b.normal(0, 0, 1.379 + 0.276 * t)
    flag = v + b.coin(1, v) < (0.561 + -0.533 * t) + 0.5
    x = v; c = c + 2.445 * flag + xp.where(v > 0, xp.sqrt(v), 0)
    v = 0.296 * x + b.normal(2, 0.107 * t, 0.434) + b.normal(3, 0, 1.305)
    flag = (v < level) | ~(v >= level)
    x = v; c = c + 1.535 * flag + xp.where(v > 0, xp.sqrt(v), 0)
    return (x,), c
def init(b, t): return (b.normal(4, -0.365 * t, 1.297),)
def terminal(t, x): return 0.478 * x
"""

# A phantom of a held draw tests a sum for equality with a maximum that holds it.
ROUNDED_BEST = """
def step(b, t, x):
    v = 0.486 * x + b.normal(0, 0, 1.497 + 0.213 * t)
    return (v,), 2.72 * above(-0.207 - 0.3 * t, v) + xp.where(v > 0, xp.sqrt(v), 0)
def init(b, t): return (b.normal(1, 0.184 * t, 0.66),)
def terminal(t, x): return 0
"""


def test_the_slice_has_every_kind():
    assert {"chain", *(generate(number).kind for number in NUMBERS)} == set(KINDS)


@pytest.mark.parametrize("number", NUMBERS)
@pytest.mark.slow
def test_a_random_program(number):
    program = generate(number)
    verdict, evidence = judge(program)
    allowed = ["right", "refused"] if program.kind == "hard" else ["right"]
    assert verdict in allowed, f"{verdict}: {evidence}\n{program}"


@pytest.mark.slow
def test_a_root_that_is_rounded_in_two_ways():
    model = Model("chain", ROUNDED_ROOT, Horizon("Steps", 2, 0.8))
    verdict, evidence = judge(Program("chain", model, Spelling()), repeats=64)
    assert verdict == "right", evidence


@pytest.mark.parametrize("number", [26, 58, 72])
@pytest.mark.slow
def test_a_searched_root_whose_kink_is_rounded_in_two_ways(number):
    verdict, evidence = judge(generate(number))
    assert verdict == "right", evidence


@pytest.mark.slow
def test_a_maximum_that_is_rounded_in_two_ways():
    model = Model("chain", ROUNDED_BEST, Horizon("Steps", 3), varies=True)
    verdict, evidence = judge(Program("chain", model, Spelling(above="best")))
    assert verdict == "right", evidence
