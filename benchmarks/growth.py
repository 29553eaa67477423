"""How time and memory grow. Memory is the compiled program's, as XLA assigns it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxmvd as mvd
from benchmarks import small
from benchmarks.measure import clock, figure, race, table, timed
from jaxmvd import models

KEY, POLICY = jax.random.key(0), jnp.array([10.0, 40.0])


def megabytes(function: Callable[..., Any], point: Any) -> float:
    usage = jax.jit(function).lower(point, KEY).compile().memory_analysis()
    return (usage.temp_size_in_bytes + usage.output_size_in_bytes) / 1e6


def times(point: Any, *losses: Callable[..., Any], rounds: int = 5) -> list[float]:
    runs = (functools.partial(jax.jit(jax.grad(loss)), point, KEY) for loss in losses)
    return [one.seconds for one in race(*map(timed, runs), rounds=rounds)]


def inventory(paths: int, steps: int = 200) -> Callable[..., jax.Array]:
    return lambda x, key: models.Inventory(*x, periods=steps)(key, paths=paths)


def pair(name: str, first: float, second: float, target: str) -> list:
    return [name, f"{figure(first)} and {figure(second)}", second / first, target]


def rows() -> Iterator[list]:
    short, long = times(POLICY, inventory(4096, 100), inventory(4096, 10**4))
    per_step = short / 100 / 4096 * 1e9, long / 10**4 / 4096 * 1e9
    yield pair("ns a step at 10² and 10⁴ steps", *per_step, "1.5")

    for name, mode in ("value", lambda f: f), ("gradient", jax.grad):
        sizes = (megabytes(mode(inventory(paths)), POLICY) for paths in (10**4, 10**7))
        yield pair(f"MB for the {name} at 10⁴ and 10⁷ paths", *sizes, "2")

    policy = jax.grad(functools.partial(small.policy, paths=1024, steps=10**4))
    size = megabytes(policy, small.WEIGHTS)
    yield ["MB for 1,021 weights, 10⁴ steps and 1,024 paths", size, "", "2,000 MB"]

    lattices = (functools.partial(small.lattice, side=side) for side in (5, 25))
    small, large = times(0.5, *lattices)
    per_cell = small / 25 / 1280 * 1e9, large / 625 / 1280 * 1e9
    yield pair("ns a cell on lattices of 5 × 5 and 25 × 25", *per_cell, "well below 25")

    for steps in 100, 1000:
        plain = functools.partial(small.plain_inventory, paths=1024, steps=steps)
        firsts = []
        for loss in plain, inventory(1024, steps):
            jax.clear_caches()
            firsts.append(
                clock(functools.partial(jax.jit(jax.grad(loss)), POLICY, KEY))
            )
        name = f"s for the first gradient of {steps:,} steps, by autodiff and jaxmvd"
        yield pair(name, *firsts, "5")

    def ruin(max_steps: int, credit: jax.Array, key: jax.Array) -> jax.Array:
        until = mvd.Until(lambda x: x <= -credit, max_steps)
        return mvd.expect(models.Ruin().process(), until, key, paths=2**16)["time"]

    capped = times(0.0, *(functools.partial(ruin, cap) for cap in (200, 10**6)))
    yield pair(
        "ms for Ruin at `max_steps` of 200 and 10⁶", *(1e3 * x for x in capped), "1"
    )


def report() -> str:
    return table(("What", "Measured", "Ratio", "Target, at most"), list(rows()))
