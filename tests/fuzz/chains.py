"""Random chains. The state is `x` and its record `m`, and `c` is the cost of a step.

A step has one or two blocks. Each draws a value `v`, tests it, and acts on the `flag`.
"""

import dataclasses

from .model import POINT, Horizon, Model, define

# These forget `x` quickly, so that a chain of them settles.
FORGETFUL = [
    "Q * x + b.normal(#, A * t, P)",
    "Q * x + b.normal(#, 0, P + Q * t)",
    "Q * x + b.uniform(#, -K, K + t)",
    "Q * x + b.lognormal(#, A * t, Q) - 1",
    "Q * x + b.gamma(#, 2.5, K + t) - 1",
    "Q * x + b.weibull(#, P, K + t) - 1",
    "Q * x + A * t + b.plain_normal(#)",
    "Q * x + b.normal(#, A * t, Q) + b.normal(#, 0, P)",
    "Q * x + b.poisson(#, P + Q * t) - 1 + b.normal(#, 0, Q)",
    "Q * x + pick(b.bernoulli(#, Q + 0.2 * t) == 1, b.normal(#, 0, P), "
    "b.exponential(#, P))",
]

VALUES = [
    *FORGETFUL,
    "x + 1 - b.exponential(#, P + Q * t)",
    "xp.maximum(x + b.normal(#, A * t, P), -1.5)",
    "xp.clip(x + b.normal(#, A * t, P), -1.5, 1.5)",
    "b.basket(#, A * t + Q * xp.tanh(x), Q) - 3",
    "b.loop(#, Q * x, LEVEL)",
    "b.shared_branches(#, x > 0.1, Q + 0.2 * t, A * t) + Q * x",
]

# Each has a term that vanishes at t = 0, while its slope does not.
VANISHING = [
    "t * x + b.normal(#, 0, P)",
    "Q * x + t * b.poisson(#, P) + b.normal(#, 0, P)",
    "Q * x + t * b.exponential(#, P) + b.normal(#, 0, P)",
    "Q * x + (1 + t * b.bernoulli(#, Q)) * b.normal(#, A, P)",
    "Q * x + b.normal(#, t, P)",
]

SIMPLE_TESTS = [
    "above(level, v)",
    "above(v, LEVEL)",
    "above(LEVEL, x)",
    "above(v, LEVEL - 0.5) & above(LEVEL + 0.5, v)",
    "above(abs(v - A), P + Q * t)",
    "b.coin(#, v + A * t)",
]

TESTS = [
    *SIMPLE_TESTS,
    "above(v, m)",
    "v >= xp.maximum(m, v)",
    "b.is_best(#, v, A * t)",
    "xp.clip(v + A * t, -1, 0.5) == 0.5",
    "above(b.exponential(#, P), P + t)",
    "~(v >= LEVEL)",
    "(v < level) & (2 * v <= 2 * level)",
    "(v < level) | ~(v >= level)",
    "above(LEVEL, v) | above(b.normal(#, A * t, 1), P)",
    "above(P + Q * t, (v - A) ** 2)",
    "above(P + Q * t, abs(v + 1j * b.normal(#, 0, Q)) ** 2)",
    "above(xp.exp(v), P + Q * t)",
    "above(v + xp.tanh(v), LEVEL)",
    "above(b.softplus(v), P + Q * t)",
    "above(b.ndtr(v), Q + 0.2 * t)",
    "above(b.normal(#, A * t, Q), v)",
    "above(LEVEL, pick(above(LEVEL, v), v + P, v))",
    "above(level, pick(above(level, v), v - P, v))",
    "above(LEVEL + 0.5, v + b.coin(#, v))",
    "above(LEVEL + 1, v + b.poisson(#, 1 + 0.5 * xp.tanh(v)))",
    "b.any_above(#, v, LEVEL + 1)",
    "b.all_above(#, v, LEVEL - 1)",
    "b.argmin(#, v, A * t) == 1",
    "b.second(#, v, A * t) == 0",
    "xp.sign(v - LEVEL) > 0",
]

# At t = 0 one outcome has no chance, and gains it as t grows.
EDGES = [
    "b.bernoulli(#, t) == 1",
    "above(t, b.uniform(#, 0, 1))",
    "b.poisson(#, P * t) > 0",
    "above(1 - t, b.uniform(#, 0, 1))",
    "b.bernoulli(#, 1 - t) == 1",
    "above(b.exponential(#, P), t)",
    "b.categorical(#, [0.5 - t, t, 0.5]) == 1",
    "above(b.uniform(#, -1, 2 + t), 2)",
    "b.binomial(#, 3, 1 - t) == 3",
    "b.bernoulli(#, t * b.ndtr(v)) == 1",
    "b.geometric(#, 1 - t) > 0",
    "above(b.exponential(#, P) - t, 0) & above(v, LEVEL)",
    "b.categorical(#, [1 - t, 0.25 * t, 0.75 * t]) == 2",
]

# At t = 0 two things coincide. The expectation has a slope there: thresholds that part
# as t grows act on separate terms of the total.
TIES = [
    "above(t + b.laplace(#, P), 0)",
    "above(v, level); c = c + K * above(v, level - P * t)",
    "above(b.exponential(#, 1.5 + t), b.exponential(#, 1.5))",
    "above(v, level) & ~above(level, v)",
    "b.choose(#, [t, 0, 0]) == 0",
    "above(b.laplace(#, P), -t) & above(v, LEVEL)",
    "above(v, t); c = c + K * above(-t, v)",
    "above(v, level) | (3 * v > 3 * level)",
    "above(b.uniform(#, -1, 1), t)",
    "above(abs(b.normal(#, t, P)), 1 + t)",
]

# These may be refused. NaN would tell the spellings of `above` apart, so none uses it.
HARD_TESTS = [
    "xp.isfinite(xp.log(v + t))",
    "xp.sqrt(v + t) < P + Q * t",
    "xp.interp(v + t, xp.array([-9.0, 0, 0, 9]), xp.array([0.0, 0, 1, 1])) > 0.5",
    "b.cubic_root(v + t) > A; c = c + b.cubic_root(v + t)",
    "b.bfloat16(v + t) > 0",
    "b.straight_through(v + t) > 0.5",
    "xp.floor(v + A * t) == 0",
    "xp.isnan(xp.sqrt(v + t))",
    "b.relu_slope(v + t) > 0.5",
    "xp.sin(3 * v) > LEVEL",
    "xp.log(-1 + 1j * (v + t)).imag > 0",
    "x - b.bernoulli(#, 0.5) * b.exponential(#, 1.0) < LEVEL",
]

EFFECTS = [
    "x = pick(flag, A + A * t, v); c = c + K * flag",
    "x = v + K * Q * flag; c = c + Q * abs(x)",
    "x = v; c = c + (K + t) * flag * (1 + Q * v)",
    "x = b.cond(flag, lambda v: Q * v + t, lambda v: v - Q, v); c = c + K * flag",
    "x = b.jit(lambda v, f: pick(f, -v, v))(v, flag); c = c + xp.tanh(x)",
    "x = b.checkpoint(lambda v, f: v - P * f)(v, flag); c = c + K * above(v, level)",
    "x = v; c = c + K * flag + xp.where(v > 0, xp.sqrt(v), 0)",
]

STARTS = ["A + A * t", "b.normal(#, A * t, P)"]
TERMINALS = ["0", "Q * x + Q * m", "K * above(x, LEVEL)"]
STOPS = [None, None, "above(x, LEVEL + 0.7)", "above(abs(x), P + Q * t)"]


def source(w, blocks, terminal="0", stop=None):
    lines = ["c = 0", "level = LEVEL"]
    for value, test in blocks:
        lines += [f"v = {value}", f"flag = {test}", w.choice(EFFECTS)]
    return w.fill(
        define("init(b, t)", f"return {w.choice(STARTS)}, A")
        + define("step(b, t, x, m)", *lines, "return (x, xp.maximum(m, v)), c")
        + define("terminal(t, x, m)", f"return {terminal}")
        + define("stop(t, x, m)", f"return {stop}")
    )


def short(w, blocks, point=POINT, one_sided=False):
    stop = w.choice(STOPS)
    # From 9 steps on, `Auto` fits control variates.
    steps = w.choice([1, 2, 2, 3, 3, 4, 4, 9])
    horizon = Horizon("Until" if stop else "Steps", steps, w.choice([1.0, 1.0, 0.8]))
    text = source(w, blocks, w.choice(TERMINALS), stop)
    return Model("chain", text, horizon, point, one_sided)


def plain(w):
    blocks = [(w.choice(VALUES), w.in_turn(TESTS))]
    if w.random() < 0.25:
        blocks.append((w.choice(VALUES), w.choice(TESTS)))
    return short(w, blocks)


def by_step(w):
    model = plain(w)
    horizon = dataclasses.replace(model.horizon, rows=model.horizon.name == "Steps")
    return dataclasses.replace(model, horizon=horizon, varies=True)


def at_zero(w):
    return short(w, [(w.in_turn(VANISHING), w.choice(TESTS))], 0.0)


def on_edge(w):
    point = w.choice([0.0, 0.0, 0.0, 2.0**-20])
    return short(w, [(w.choice(FORGETFUL), w.in_turn(EDGES))], point, one_sided=True)


def on_tie(w):
    """The second derivative may jump at a tie, so differences keep to one side."""
    return short(w, [(w.choice(FORGETFUL), w.in_turn(TIES))], 0.0, one_sided=True)


def hard(w, test):
    return short(w, [(w.choice(FORGETFUL), test)])


def small_gammas(w):
    """A sum of draws whose density is far from square integrable, under a threshold."""
    text = (
        define("init(b, t)", "return (0.0,)")
        + define("step(b, t, x)", "return (x + b.gamma(#, 0.05, 1),), 0.0")
        + define("terminal(t, x)", "return 5 * above(x, P + t)")
        + define("stop(t, x)", "return None")
    )
    return Model("chain", w.fill(text), Horizon("Steps", 30))


def steady(w):
    text = source(w, [(w.choice(FORGETFUL), w.choice(SIMPLE_TESTS))])
    return Model("chain", text, Horizon("SteadyState", 32, warmup=24))
