"""Event systems: compile time against the number of clocks, and speed against SimPy."""

import functools
import random
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import simpy

import jaxmvd as mvd
from benchmarks.measure import clock, on_each_core, race, table, timed
from benchmarks.workloads import WORKLOADS

KEY = jax.random.key(0)
LINE, POINT, *_ = WORKLOADS["production_line"]
# As in that workload.
WORK, ROOM, MINUTES = (1.0, 1.1, 0.9, 1.05), 3, 50.0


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
    return clock(lambda: jax.jit(jax.grad(loss))(1.0))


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


def against_simpy() -> str:
    """Needs a device for each core, which only a new process can have."""
    system, horizon = LINE(POINT)
    stored = mvd.simulate(system, mvd.Time(MINUTES, max_events=300), KEY, paths=1024)
    cores, rng = jax.make_mesh((jax.device_count(),), ("paths",)), random.Random(0)
    lines = [SimPyLine(rng) for _ in range(1024)]
    names, made = ["SimPy"], [np.mean([line.stock[-1] for line in lines])]
    contenders = [timed(lambda: [SimPyLine(rng).events for _ in lines], len(lines))]
    for paths, mesh in ((1024, None), (8192, None), (1024, cores), (8192, cores)):
        mean = functools.partial(mvd.expect, system, horizon, paths=paths, mesh=mesh)
        contenders.append(timed(functools.partial(jax.jit(mean), KEY), paths))
        names.append(f"{paths:,} paths" + (f" on {mesh.size} devices" if mesh else ""))
        made.append(float(contenders[-1].run()))
    theirs, *ours = (x.seconds for x in race(*contenders, rounds=15))
    rates = [np.mean([line.events for line in lines]) / theirs]
    rates += [float(stored.length.mean()) / x for x in ours]
    rows = list(zip(names, made, rates, np.divide(rates, rates[0]), strict=True))
    return table(["Production line", "Parts made", "Events a second", "Ratio"], rows)


def report() -> str:
    rows = []
    for name, constant in (("Random", False), ("One a constant", True)):
        first_gradient(2, constant=constant)  # The first use pays for imports too.
        few, many = (first_gradient(count, constant=constant) for count in (5, 50))
        rows.append([name, few, many, many / few])
    header = ["First gradient, in seconds", "5 clocks", "50 clocks", "Ratio"]
    return "\n\n".join([table(header, rows), on_each_core("benchmarks.events")])


if __name__ == "__main__":
    print(against_simpy())
