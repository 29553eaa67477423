"""Efficiency against hand-written code and peers. jaxmvd runs with its defaults."""

import functools
import json
import os
import subprocess
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import small
from benchmarks.handwritten import GENERATORS
from benchmarks.measure import Contender, averaged, figure, per_path, race, table, timed
from jaxmvd import models

KEY = jax.random.key(0)
Rows = Iterator[list]


def slope(loss: Callable[..., jax.Array], point: float) -> Callable[..., jax.Array]:
    """The point is hidden from the compiler, as it is in an optimisation."""

    def estimator(key: jax.Array, paths: int) -> jax.Array:
        return jax.grad(loss)(
            jax.lax.optimization_barrier(jnp.asarray(point)), key, paths
        )

    return estimator


def row(
    work: str, name: str, ours: Contender, theirs: Contender, target: float
) -> list:
    def both(number: Callable[[Contender], float]) -> str:
        return " / ".join(figure(np.sum(number(one))) for one in (ours, theirs))

    ratio = np.sum(theirs.cost) / np.sum(ours.cost)
    cells = both(lambda x: x.variance), both(lambda x: x.seconds * 1e6)
    return [
        work,
        name,
        *cells,
        both(lambda x: x.compile),
        f"**{figure(ratio)}**",
        target,
    ]


def against_numba(work: str, ours: Contender, kernel: str, target: float) -> Rows:
    for name, kernels in GENERATORS.items():
        theirs = per_path(functools.partial(getattr(kernels, kernel), ours.paths), 8)
        yield row(work, name, *race(ours, theirs), target)


def inventory() -> Rows:
    loss = lambda s, key, paths: models.Inventory(s)(key, paths=paths)  # noqa: E731
    yield from against_numba(
        "Inventory", averaged(slope(loss, 10.0), 2**15), "inventory", 4
    )


def ruin() -> Rows:
    def loss(credit: jax.Array, key: jax.Array, paths: int) -> jax.Array:
        return models.Ruin(credit)(key, paths=paths)["dividends"]

    yield from against_numba(
        "Ruin", averaged(slope(loss, 0.0), 2**20, repeats=4000), "ruin", 1.5
    )


def queue_slope(steps: int) -> Callable[..., jax.Array]:
    return slope(
        lambda p, k, paths: models.SlottedQueue(p, steps=steps)(k, paths=paths), 0.4
    )


def plain_score(key: jax.Array, paths: int, p: float = 0.4) -> jax.Array:
    """Each cost, less its mean over the paths, meets the scores before it."""

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        length, score, total = carry
        up = jax.random.bernoulli(key, p, (paths,))
        length = jnp.clip(length + 2 * up - 1, 0, 20)
        score += jnp.where(up, 1 / p, -1 / (1 - p))
        return (length, score, total + score * (length - length.mean())), None

    return jax.lax.scan(step, (jnp.zeros(paths),) * 3, jax.random.split(key, 1000))[0][
        2
    ]


def queue() -> Rows:
    work, ours = "Queue, 1,000 steps", averaged(queue_slope(1000), 2**14)
    yield from against_numba(work, ours, "queue", 2)
    theirs = per_path(
        functools.partial(jax.jit(plain_score, static_argnums=1), KEY, 2**14)
    )
    yield row(work, "JAX score function", *race(ours, theirs), 10)


def genjax() -> Rows:
    if not (python := os.environ.get("GENJAX_PYTHON")):
        yield ["Queue, 25 steps", "GenJAX", *["not run"] * 4, 20]
        return
    (ours,) = race(averaged(queue_slope(25), 2**17))
    command = [python, "-m", "benchmarks.genjax_queue"]
    numbers = json.loads(subprocess.check_output(command).splitlines()[-1])
    yield row("Queue, 25 steps", "GenJAX", ours, Contender(print, *numbers), 20)


def random_walk() -> Rows:
    ours = averaged(slope(small.random_walk, 50.0), 1024)
    deviation = f"deviation **{figure(np.sqrt(ours.variance))}**"
    yield [
        "Random walk",
        "StochasticAD.jl's 22",
        ours.variance,
        "",
        "",
        deviation,
        "11 or less",
    ]


def policy() -> Rows:
    """Variances are summed over the weights. Differences take 32 of them, in proportion."""
    weights = small.WEIGHTS
    ours = averaged(slope(small.policy, weights), 1024, 64, 200)
    chosen = np.linspace(0, weights.size - 1, 32).astype(int)

    def totals(weights: jax.Array, key: jax.Array) -> jax.Array:
        step = functools.partial(small.policy_step, weights)
        path = lambda keys: jax.lax.scan(step, 40.0, keys)[1].sum()  # noqa: E731
        return jax.vmap(path)(jax.random.split(key, (1024, 100)))

    @jax.jit
    def differences(key: jax.Array) -> jax.Array:
        def one(shift: jax.Array) -> jax.Array:
            return (totals(weights + shift, key) - totals(weights - shift, key)) / 0.2

        return jax.lax.map(one, 0.1 * jnp.eye(weights.size)[chosen]).T

    theirs = per_path(functools.partial(differences, KEY))
    race(ours, theirs, rounds=3)
    ours.variance = ours.variance[chosen] * weights.size / len(chosen)
    theirs.variance *= weights.size / len(chosen)
    theirs.seconds *= weights.size / len(chosen)
    yield row("Policy, 1,021 weights", "JAX differences, step 0.1", ours, theirs, 50)


def simulation() -> Rows:
    paths, policy = 2**15, jnp.array([10.0, 40.0])
    runs = (
        lambda x, key: models.Inventory(*x)(key, paths=paths),
        functools.partial(small.plain_inventory, paths=paths),
    )
    pair = race(
        *(timed(functools.partial(jax.jit(x), policy, KEY), paths) for x in runs)
    )
    for one in pair:
        one.variance = 1
    found = row("Simulation alone", "`vmap` of `lax.scan`", *pair, 3)
    yield [*found[:2], "", *found[3:]]


PARTS = inventory, ruin, queue, genjax, random_walk, policy, simulation


def report(parts: tuple[Callable[[], Rows], ...] = PARTS) -> str:
    header = (
        "Work",
        "Baseline",
        "Variance a path",
        "µs a path",
        "First call, s",
        "Ratio",
        "Target",
    )
    return table(header, [cells for part in parts for cells in part()])
