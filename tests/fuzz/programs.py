"""Seeded random step programs, as source text that runs on either back end.

`t` is the parameter, `x` the state, `c` the cost and `b` the back end. The first
argument of a draw names its noise.
"""

import dataclasses
import itertools
import random
import re

# In a template, # is a new name for noise, and each of these is a new random number.
RANGES = {"A": (-0.6, 0.6), "P": (0.5, 1.5), "K": (1, 3), "Q": (0.2, 0.5)}
LEVEL = "(A + A * t)"

VALUES = [
    "Q * x + b.normal(#, A * t, P)",
    "Q * x + b.normal(#, 0, P + Q * t)",
    "x + 1 - b.exponential(#, P + Q * t)",
    "Q * x + b.uniform(#, -K, K + t)",
    "Q * x + b.lognormal(#, A * t, Q) - 1",
    "Q * x + b.gamma(#, 2.5, K + t) - 1",
    "Q * x + b.weibull(#, P, K + t) - 1",
    "Q * x + A * t + b.plain_normal(#)",
    "Q * x + b.normal(#, A * t, Q) + b.normal(#, 0, P)",
    "xp.maximum(x + b.normal(#, A * t, P), -1.5)",
    "xp.clip(x + b.normal(#, A * t, P), -1.5, 1.5)",
    "b.basket(#, A * t + Q * xp.tanh(x), Q) - 3",
    "Q * x + b.poisson(#, P + Q * t) - 1 + b.normal(#, 0, Q)",
    "Q * x + xp.where(b.bernoulli(#, Q + 0.2 * t), b.normal(#, 0, P), b.exponential(#, P))",
    "b.loop(#, Q * x, LEVEL)",
    "b.shared_branches(#, x > 0.1, Q + 0.2 * t, A * t) + Q * x",
]

TESTS = [
    "v < LEVEL",
    "~(v >= LEVEL)",
    "x < LEVEL",
    "(v < level) & (2 * v <= 2 * level)",
    "(v < level) | ~(v >= level)",
    "(v > LEVEL - 0.5) & (v < LEVEL + 0.5)",
    "(v < LEVEL) | (b.normal(#, A * t, 1) > P)",
    "abs(v - A) > P + Q * t",
    "(v - A) ** 2 < P + Q * t",
    "xp.exp(v) > P + Q * t",
    "v + xp.tanh(v) > LEVEL",
    "b.softplus(v) > P + Q * t",
    "b.ndtr(v) > Q + 0.2 * t",
    "v < b.normal(#, A * t, Q)",
    "xp.where(v < LEVEL, v + P, v) < LEVEL",
    "xp.where(v < level, v - P, v) < level",
    "b.coin(#, v + A * t)",
    "v + b.coin(#, v) < LEVEL + 0.5",
    "v + b.poisson(#, 1 + 0.5 * xp.tanh(v)) < LEVEL + 1",
    "b.any_above(#, v, LEVEL + 1)",
    "b.all_above(#, v, LEVEL - 1)",
    "b.argmin(#, v, A * t) == 1",
    "b.second(#, v, A * t) == 0",
    "xp.sign(v - LEVEL) > 0",
]

# Programs with one of these may be refused.
HARD_TESTS = [
    "xp.floor(v + A * t) == 0",
    "xp.sin(3 * v) > LEVEL",
    "x - b.bernoulli(#, 0.5) * b.exponential(#, 1.0) < LEVEL",
]

EFFECTS = [
    "x = xp.where(flag, A + A * t, v); c = c + K * flag",
    "x = v + K * Q * flag; c = c + Q * abs(x)",
    "x = v; c = c + (K + t) * flag * (1 + Q * v)",
    "x = b.cond(flag, lambda v: Q * v + t, lambda v: v - Q, v); c = c + K * flag",
    "x = b.jit(lambda v, f: xp.where(f, -v, v))(v, flag); c = c + xp.tanh(x)",
    "x = b.checkpoint(lambda v, f: v - P * f)(v, flag); c = c + K * (v > level)",
    "x = v; c = c + K * flag + xp.where(v > 0, xp.sqrt(v), 0)",
]

STARTS = ["A + A * t", "b.normal(#, A * t, P)"]
TERMINALS = ["0", "Q * x", "K * (x > LEVEL)"]
STOPS = [None, None, "x > LEVEL + 0.7", "abs(x) > P + Q * t"]


@dataclasses.dataclass
class Program:
    """`source` defines `init(b, t)`, `step(b, t, x)`, `terminal` and maybe `stop`."""

    source: str
    steps: int
    discount: float


def generate(seed):
    rng, names = random.Random(seed), itertools.count()

    def fill(template):
        text = re.sub("#", lambda _: str(next(names)), template.replace("LEVEL", LEVEL))
        return re.sub(
            r"\b[APKQ]\b", lambda m: f"{rng.uniform(*RANGES[m[0]]):.3f}", text
        )

    lines = ["c = 0", fill("level = LEVEL")]
    for _ in range(rng.choice([1, 1, 2])):
        tests = HARD_TESTS if rng.random() < 0.03 else TESTS
        lines.append(fill(f"v = {rng.choice(VALUES)}"))
        lines.append(fill(f"flag = {rng.choice(tests)}"))
        lines.append(fill(rng.choice(EFFECTS)))
    source = "def step(b, t, x):\n    " + "\n    ".join([*lines, "return x, c"]) + "\n"
    source += fill(f"def init(b, t): return {rng.choice(STARTS)}\n")
    source += fill(f"def terminal(b, t, x): return {rng.choice(TERMINALS)}\n")
    if stop := rng.choice(STOPS):
        source += fill(f"def stop(b, t, x): return {stop}\n")
    return Program(source, rng.randint(1, 4), rng.choice([1.0, 1.0, 0.8]))
