"""Variance x time of each method, as a ratio to that of `Auto` on the same model."""

import functools
from collections.abc import Callable

import jax

import jaxmvd as mvd
from benchmarks.measure import averaged, figure, race, table
from jaxmvd import models

METHODS = {
    "Auto()": mvd.Auto(),
    "Phantom()": mvd.Phantom(),
    "Phantom(continuous=True)": mvd.Phantom(continuous=True),
    "GLR()": mvd.GLR(),
    "Score()": mvd.Score(),
    "SingleRun()": mvd.SingleRun(),
    "Pathwise()": mvd.Pathwise(),
}


def waits(rate: jax.Array, key: jax.Array, **options: object) -> jax.Array:
    queue = models.Lindley(mvd.Exponential(rate))
    return mvd.expect(queue.process(), 100, key, **options)


MODELS = {
    "Inventory": (lambda s, key, **x: models.Inventory(s)(key, **x), 10.0),
    "Ruin": (lambda credit, key, **x: models.Ruin(credit)(key, **x)["dividends"], 0.0),
    "Queue": (lambda p, key, **x: models.SlottedQueue(p)(key, **x), 0.4),
    "Waits": (waits, 1.5),
}


def column(loss: Callable[..., jax.Array], point: float) -> list[str]:
    found = {}
    for name, method in METHODS.items():
        slope = functools.partial(jax.grad(loss), point, method=method)
        try:
            found[name] = averaged(slope, 2**14, repeats=500)
        except mvd.BiasError:
            continue
    auto = race(*found.values())[0]
    cells = {
        name: f"{figure(one.cost / auto.cost)} ({figure(one.variance)})"
        for name, one in found.items()
    }
    return [cells.get(name, "refused") for name in METHODS]


def report() -> str:
    columns = [column(*model) for model in MODELS.values()]
    names = [f"`{name}`" for name in METHODS]
    return table(("Method", *MODELS), list(zip(names, *columns, strict=True)))
