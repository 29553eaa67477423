"""Event systems: compile time against the number of clocks, and speed against SimPy.

Times are the process's CPU seconds. Run with `python -m benchmarks.events`.
"""

import functools
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import simpy

import jaxmvd as mvd
from benchmarks.measure import figure, table
from benchmarks.workloads import WORKLOADS

KEY = jax.random.key(0)
LINE, POINT, STEPS, *_ = WORKLOADS["production_line"]
# As in that workload.
WORK, ROOM, MINUTES = (1.0, 1.1, 0.9, 1.05), 3, 50.0


def seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = jax.block_until_ready(run())
    return time.process_time() - start, result


def first_gradient(count: int, *, constant: bool) -> float:
    """Of a ring of servers, in a list, of which the first may take a constant time."""

    def loss(scale: jax.Array) -> jax.Array:
        def fire(jobs: jax.Array, server: jax.Array, _: Any) -> jax.Array:
            done = 1 * (jnp.arange(count) == server)
            return jobs - done + jnp.roll(done, 1)

        clocks = [mvd.Weibull(scale, 1.5 + k / count) for k in range(count)]
        clocks = [1.0, *clocks[1:]] if constant else clocks
        start = jnp.ones(count, int)
        ring = mvd.EventSystem(clocks, lambda n: n > 0, fire, start, lambda n: n[0])
        return mvd.expect(ring, mvd.Time(5.0), KEY, paths=256)

    jax.clear_caches()
    return seconds(lambda: jax.jit(jax.grad(loss))(1.0))[0]


class SimPyLine:
    """`production_line`. A part stays in its buffer until its station has finished it."""

    def __init__(self, rng: random.Random) -> None:
        self.rng, self.env = rng, simpy.Environment()
        self.failure, self.repair = POINT.tolist()
        self.stock, self.events = [np.inf, 0, 0, 0, 0], 0
        self.idle: dict[int, simpy.Event] = {}
        for number in range(len(WORK)):
            self.env.process(self.station(number))
        self.env.run(MINUTES + 1e-9)

    def can_work(self, k: int) -> bool:
        return self.stock[k] > 0 and (k == len(WORK) - 1 or self.stock[k + 1] < ROOM)

    def station(self, k: int) -> Iterator[simpy.Event]:
        while True:
            if not self.can_work(k):
                self.idle[k] = self.env.event()
                yield self.idle[k]
            life = self.rng.expovariate(self.failure)
            yield self.env.timeout(min(life, WORK[k]))
            if life < WORK[k]:
                self.events += 1
                yield self.env.timeout(self.rng.expovariate(1 / self.repair))
            else:
                self.stock[k] -= 1
                self.stock[k + 1] += 1
                for other in (k - 1, k + 1):
                    if other in self.idle and self.can_work(other):
                        self.idle.pop(other).succeed()
            self.events += 1


def against_simpy(paths: int = 1024, rounds: int = 9) -> str:
    """The two take turns, so that both see one load."""
    system, horizon = LINE(POINT)
    stored = mvd.simulate(system, mvd.Time(MINUTES, max_events=300), KEY, paths=1024)
    ours = jax.jit(lambda key: mvd.expect(system, horizon, key, paths=paths))
    made, rng, rates = float(ours(KEY)), random.Random(0), []
    for _ in range(rounds):
        spent, runs = seconds(lambda: [SimPyLine(rng) for _ in range(paths)])
        own = paths * stored.length.mean() / seconds(lambda: ours(KEY))[0]
        rates.append([sum(run.events for run in runs) / spent, own])
    theirs, own = np.median(rates, 0)
    rows = [
        ["SimPy", np.mean([run.stock[-1] for run in runs]), theirs, 1],
        [f"jaxmvd, {paths:,} paths", made, own, own / theirs],
    ]
    return table(["Production line", "Parts made", "Events a second", "Ratio"], rows)


def against_differences(repeats: int = 200) -> str:
    def loss(point: jax.Array, key: jax.Array) -> jax.Array:
        return mvd.expect(*LINE(point), key, paths=256)

    def measure(function: Callable[..., Any]) -> tuple[float, Any]:
        """The time to compile, and variance times time."""
        jax.clear_caches()
        run = functools.partial(jax.jit(function), jnp.asarray(POINT))
        keys = list(jax.random.split(KEY, repeats))
        first = seconds(lambda: run(KEY))[0]
        spent, samples = seconds(lambda: list(map(run, keys)))
        return first, np.var(samples, 0) * spent

    plain, own = measure(loss), measure(jax.grad(loss))
    other = measure(jax.grad(mvd.differences(loss, jnp.asarray(STEPS))))
    ratios = " and ".join(map(figure, other[1] / own[1]))
    return (
        f"With 256 paths, the line's gradient is {ratios} times as efficient as central "
        f"differences in its two parameters, and takes {figure(own[0] / plain[0])} times "
        "as long to compile as its simulation."
    )


def report() -> str:
    first_gradient(2, constant=True)  # JAX's own first use is slow.
    rows = []
    for name, constant in (("Random", False), ("One a constant", True)):
        few, many = (first_gradient(count, constant=constant) for count in (5, 50))
        rows.append([name, few, many, many / few])
    header = ["First gradient, in seconds", "5 clocks", "50 clocks", "Ratio"]
    return "\n\n".join([table(header, rows), against_simpy(), against_differences()])


if __name__ == "__main__":
    print(report())
