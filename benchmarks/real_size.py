"""Models of real size, against central differences of `expect` under common keys."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmvd as mvd
from benchmarks.measure import Contender, figure, race, table, timed
from benchmarks.other_models import OTHERS, Model
from benchmarks.workloads import WORKLOADS

PATHS, REPEATS = 256, 100
NAMED = mvd.Phantom(), mvd.Phantom(continuous=True), mvd.GLR(), mvd.Score()


def loss(model: Model, t: jax.Array, key: jax.Array, **options: Any) -> jax.Array:
    return mvd.expect(*model(t), key, paths=PATHS, **options)


def sampled(estimator: Callable[[jax.Array], Any]) -> Contender:
    """For `estimator(key)`, a mean over `PATHS` paths."""
    contender = timed(functools.partial(estimator, jax.random.key(0)), PATHS)
    keys = jax.random.split(jax.random.key(1), REPEATS)
    samples = np.array([estimator(key) for key in keys], float)
    contender.mean, contender.variance = samples.mean(0), samples.var(0, ddof=1) * PATHS
    return contender


def gradient(model: Model, point: np.ndarray, **options: Any) -> Contender:
    slopes = jax.jit(jax.grad(functools.partial(loss, model, **options)))
    return sampled(functools.partial(slopes, jnp.asarray(point)))


def differences(model: Model, point: np.ndarray, steps: np.ndarray) -> Contender:
    """All the runs are in one program. `compile` is that of one simulation."""
    value, shifts = functools.partial(loss, model), jnp.diag(jnp.asarray(steps))
    alone = timed(functools.partial(jax.jit(value), point, jax.random.key(0)))

    @jax.jit
    def slopes(t: jax.Array, key: jax.Array) -> jax.Array:
        points = jnp.concatenate([t + shifts, t - shifts])
        up, down = jnp.split(jax.lax.map(lambda x: value(x, key), points), 2)
        return (up - down) / (2 * steps)

    contender = sampled(functools.partial(slopes, jnp.asarray(point)))
    contender.compile = alone.compile
    return contender


def geometric(numbers: Any) -> float:
    return float(np.exp(np.mean(np.log(numbers))))


def row(name: str, model: Model, point: np.ndarray, steps: np.ndarray) -> list[Any]:
    theirs, ours, named = differences(model, point, steps), gradient(model, point), {}
    for method in NAMED:
        try:
            named[method] = gradient(model, point, method=method)
        except mvd.BiasError:
            continue
    race(theirs, ours, *named.values())
    error = np.sqrt((ours.variance + theirs.variance) / (PATHS * REPEATS))
    allowed = 5 * error + 0.05 * abs(theirs.mean).max()
    if (abs(ours.mean - theirs.mean) > allowed).any():
        raise AssertionError(f"{name}: {ours.mean}, but differences give {theirs.mean}")
    leads = [geometric(one.cost / ours.cost) for one in named.values()]
    return [
        f"`{name}`",
        geometric(theirs.cost / ours.cost),
        geometric(theirs.variance / ours.variance),
        theirs.seconds / ours.seconds,
        ours.compile / theirs.compile,
        min(leads, default="all refuse"),
    ]


def report(models: Iterable[tuple[str, tuple]]) -> str:
    rows = sorted((row(name, *x[:3]) for name, x in models), key=lambda x: -x[1])
    header = (
        *("Model", "Efficiency over differences", "From variance", "From time"),
        *("First call over the simulation's", "`Auto` over the best named method"),
    )
    mean = figure(geometric([one[1] for one in rows]))
    return f"{table(header, rows)}\n\nThe geometric mean is **{mean}**."


def workloads() -> str:
    return report(WORKLOADS.items())


def others() -> str:
    return report(OTHERS.items())
