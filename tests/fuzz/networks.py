"""Random systems whose state is two counts, `i` and `j`, that events change."""

from dataclasses import replace

from .model import POINT, Horizon, Model, define

# Sizes, rates and the state after event `e`. With the rate `u` at 0, each still has an
# event in every state, one recurrent class, and a way to i = 2.
NETWORKS = [
    # A queue whose server breaks down.
    (
        (4, 2),
        "[v * above(3, i), w * above(i, 0) * (1 - j), u * (1 - j), K * j]",
        "i + (e == 0) - (e == 1), pick(e == 2, 1, pick(e == 3, 0, j))",
    ),
    # Two stations in a row, with blocking. Jobs may leave the first unserved.
    (
        (3, 3),
        "[v * above(2, i), w * above(i, 0) * above(2, j), K * j, u * i]",
        "i + (e == 0) - (e == 1) - (e == 3), j + (e == 1) - (e == 2)",
    ),
    # Two kinds of machine and one repairer, who prefers the second.
    (
        (3, 2),
        "[v * (2 - i), u * (1 - j), w * above(i, 0) * (j == 0), K * j]",
        "pick(e == 0, i + 1, i - (e == 2)), j + (e == 1) - (e == 3)",
    ),
    # Arrivals to a full store are events that change nothing. A flush empties it.
    (
        (4, 2),
        "[v, w * i, u, K * j]",
        "pick(e == 2, 0, xp.minimum(i + (e == 0), 3) - (e == 1)), "
        "pick(e == 2, 1, j - (e == 3))",
    ),
]

# The rates, the point and whether it has one side: anywhere, at a rate of 0, on a tie.
REGIMES = [
    ("u, v, w = P + A * t, P + A * t, K + t", POINT, False),
    ("u, v, w = P * t, P, K + A * t", 0.0, True),
    ("r = P; u, v, w = r + t, r + A * t, r", 0.0, False),
]

COSTS = ["K * i + (K + t) * j", "K * above(i, 1) + K * j", "(P + t) * i * (1 + j)"]
TERMINALS = ["0", "K * (i == 0)", "(P + t) * (i - j) ** 2"]

CLOCKS = [
    "b.exponential(#, P + Q * t)",
    "b.gamma(#, K, 1 + K + t)",
    "b.weibull(#, P + Q * t, K + A * t)",
    "b.uniform(#, Q + Q * t, 1 + P + A * t)",
]

# Of the second clock. The last pauses it in states that the first event leaves.
SPEEDS = ["1", "(K + t) / (1 + i)", "(P + Q * t) * (i != 1)"]
EVERY_FEATURE = "constant", "speeds", "scale"

# The number of clocks, which are active, the state after event `e`, and a stop.
SYSTEMS = [
    # A queue that loses arrivals, and may do a job again.
    (
        2,
        "[True, above(i, 0)]",
        "pick(e == 0, xp.minimum(i + 1, 2), i - 1 + b.bernoulli(#, Q + 0.2 * t)), j",
        "above(i, 1)",
    ),
    # A race in which one event fills a store and the other empties it.
    (
        2,
        "[above(2, i), True]",
        "pick(e == 0, i + 1, 0), pick(e == 0, j, xp.minimum(i, 1))",
        "above(i, 1)",
    ),
    # A failure races a planned replacement, and a repair follows either.
    (3, "[i == 0, i == 0, i == 1]", "1 - i, pick(e == 0, 1, 0)", "above(j, 0)"),
]


def ends(w, terminal, stop):
    return (
        define("init(b, t)", f"return {w.choice([0, 1])}, 0")
        + define("cost(t, i, j)", f"return {w.choice(COSTS)}")
        + define("terminal(t, i, j)", f"return {terminal}")
        + define("stop(t, i, j)", f"return {stop}")
    )


def finite(w, process, horizon, regime, terminal="0"):
    sizes, rates, jump = w.choice(NETWORKS)
    line, point, one_sided = regime
    text = (
        f"SIZES = {sizes}\n"
        + define("rates(t, i, j)", line, f"return {rates}")
        + define("jump(e, i, j)", f"return {jump}")
        + ends(w, terminal, "above(i, 1)")
    )
    return Model(process, w.fill(text), horizon, point, one_sided)


def short_horizons(w):
    discount = w.choice([1.0, 0.8])
    return [
        Horizon("Time", w.choice([1.5, 2.5]), stretch=w.choice([0.0, 1.0])),
        Horizon("Steps", w.randint(2, 5), discount),
        Horizon("Until", w.randint(3, 6), discount),
    ]


def jump(w):
    horizons = [*short_horizons(w), Horizon("Until", 5000, truncate=False)]
    horizon, regime = w.in_turn(horizons), w.in_turn(REGIMES)
    return finite(w, "jump", horizon, regime, w.choice(TERMINALS))


def with_rows(w, horizon):
    return replace(horizon, rows=horizon.name != "Until" and w.random() < 0.6)


def thinned(w):
    model = jump(w)
    return replace(model, horizon=with_rows(w, model.horizon), varies=True)


def steady_chain(w):
    horizon = Horizon("SteadyState", 80, warmup=60)
    return finite(w, "finite chain", horizon, w.in_turn(REGIMES))


def steady_jump(w):
    if w.turn % 4 == 1:
        return rare_failures(w)
    return finite(w, "jump", Horizon("SteadyState", 24, warmup=16), w.in_turn(REGIMES))


def rare_failures(w):
    """Repairs are shorter than float32 can resolve at the time when they happen."""
    text = (
        "SIZES = (2,)\n"
        + define("rates(t, i)", "return [1e-4 * (P + t) * (1 - i), 60 * P * i]")
        + define("jump(e, i)", "return (pick(e == 0, 1, 0),)")
        + define("init(b, t)", "return (0,)")
        + define("cost(t, i)", "return 1e6 * i")
        + define("terminal(t, i)", "return 0")
        + define("stop(t, i)", "return None")
    )
    return Model("jump", w.fill(text), Horizon("SteadyState", 5e5, warmup=1e3))


def events(w, first_clock=None):
    # Three clocks take far longer to compile than two, so they are rare.
    count, active, fire, stop = w.choices(SYSTEMS, [5, 4, 1])[0]
    clocks = [first_clock or w.in_turn(CLOCKS), *w.choices(CLOCKS, k=count - 1)]
    text = (
        define("clocks(b, t)", f"return [{', '.join(clocks)}]")
        + define("active(i, j)", f"return {active}")
        + define("fire(b, t, e, i, j)", f"return {fire}")
        + ends(w, w.choice(TERMINALS), stop)
    )
    return Model("events", w.fill(text), w.in_turn(short_horizons(w)))


def agenda(w):
    """Speeds, laws that change, or a constant, which must not race the horizon."""
    count, active, fire, stop = w.choice(SYSTEMS)
    horizon, clocks = (
        with_rows(w, w.in_turn(short_horizons(w))),
        w.choices(CLOCKS, k=count),
    )
    terminal, text = w.choice(TERMINALS), ""
    features = w.in_turn([("constant",), ("speeds",), ("scale",), EVERY_FEATURE])
    if "constant" in features:
        clocks[1] = "b.constant(#, P + Q * t)"
        terminal = "0" if horizon.name == "Time" else terminal
    if "speeds" in features:
        speeds = ["P + Q * t * i", w.choice(SPEEDS), "P"][:count]
        text += define("speeds(t, i, j)", f"return [{', '.join(speeds)}]")
    if "scale" in features:
        text += define("scale(time, i, j)", "return P + Q * i + Q / (1 + time)")
    text += (
        define("clocks(b, t)", f"return [{', '.join(clocks)}]")
        + define("active(i, j)", f"return {active}")
        + define("fire(b, t, e, i, j)", f"return {fire}")
        + ends(w, terminal, stop)
    )
    return Model("events", w.fill(text), horizon)


def small_gamma_clock(w):
    return events(w, "b.gamma(#, 0.4, Q + Q * t)")
