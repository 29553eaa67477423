"""A model is source text that runs on either back end, with a horizon and a point.

In the text `t` is the parameter, `b` the back end and `xp` its array module. The first
argument of a draw names its noise. `above(p, q)` is `p > q`, and `pick(flag, p, q)` is
`where`: a spelling defines both. A state is a tuple, passed as separate arguments.
"""

import dataclasses
import itertools
import random
import re

# In a template, # is a new name for noise, and each of these is a new random number.
RANGES = {"A": (-0.6, 0.6), "P": (0.5, 1.5), "K": (1, 3), "Q": (0.2, 0.5)}
LEVEL = "(A + A * t)"

# Where the parameter is, unless a model puts it at 0.
POINT = 0.3
FADING, WAVE = 0.7, 0.6


@dataclasses.dataclass(frozen=True)
class Horizon:
    """`name` is that of jaxmvd's class. `Time` lasts `length + stretch * t`.

    With `rows`, the result has a row for each step, or for half the time and all of it,
    and row k counts k + 1 times.
    """

    name: str
    length: float
    discount: float = 1.0
    truncate: bool = True
    warmup: float = 0
    stretch: float = 0.0
    rows: bool = False


@dataclasses.dataclass(frozen=True)
class Model:
    """Every `source` defines `init(b, t)`, `terminal(t, *state)` and `stop(t, *state)`.

    The rest depends on `process`:

    - "chain": `step(b, t, *state) -> (state, cost)`.
    - "jump": `rates(t, *state)`, `jump(event, *state)`, `cost(t, *state)`, and `SIZES`,
      the number of values that each field of the state takes.
    - "finite chain": the same. The rates, and 1 for staying put, are the odds of a step.
    - "events": `clocks(b, t)`, `active(*state)`, `fire(b, t, event, *state)`, `cost`.
      It may define `speeds(t, *state)`, and `scale(time, *state)` for each new lifetime.

    If it `varies`, step k of a chain has `t * FADING**k` as an input in place of `t`, and
    the rates and the cost of a jump process are `1 + WAVE * sin(2 * time)` times as large.

    If `one_sided`, the truth is the slope to the right of `point`.
    """

    process: str
    source: str
    horizon: Horizon
    point: float = POINT
    one_sided: bool = False
    varies: bool = False


class Writer(random.Random):
    """The random choices of one model, which is number `turn` of its kind."""

    def __init__(self, seed, turn):
        super().__init__(seed)
        self.turn, self.names = turn, itertools.count()

    def in_turn(self, options):
        """Successive models of a kind take every option before any comes again."""
        return options[self.turn % len(options)]

    def fill(self, template):
        text = template.replace("LEVEL", LEVEL)
        text = re.sub("#", lambda _: str(next(self.names)), text)
        return re.sub(
            r"\b[APKQ]\b", lambda m: f"{self.uniform(*RANGES[m[0]]):.3f}", text
        )


def define(signature, *lines):
    return "\n    ".join([f"def {signature}:", *lines]) + "\n"
