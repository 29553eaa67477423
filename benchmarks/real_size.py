"""Models of real size, against central differences of `expect` under common keys."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmvd as mvd
from benchmarks.handwritten_workloads import KERNELS
from benchmarks.measure import Contender, figure, per_path, race, table, timed
from benchmarks.other_models import OTHERS, Model
from benchmarks.workloads import WORKLOADS

# A named method can be hundreds of times slower, and gets fewer runs.
PATHS, REPEATS, FEWER = 256, 200, 50
NAMED = {"Phantom()": mvd.Phantom(), "Score()": mvd.Score()}


def loss(model: Model, t: jax.Array, key: jax.Array, **options: Any) -> jax.Array:
    return mvd.expect(*model(t), key, paths=PATHS, **options)


def sampled(estimator: Callable[[jax.Array], Any], repeats: int = REPEATS) -> Contender:
    """For `estimator(key)`, a mean over `PATHS` paths."""
    contender = timed(functools.partial(estimator, jax.random.key(0)), PATHS)
    keys = jax.random.split(jax.random.key(1), repeats)
    samples = np.array([estimator(key) for key in keys], float)
    contender.mean, contender.variance = samples.mean(0), samples.var(0, ddof=1) * PATHS
    return contender


def gradient(model: Model, point: np.ndarray, **options: Any) -> Contender:
    slopes = jax.jit(jax.grad(functools.partial(loss, model, **options)))
    repeats = FEWER if options else REPEATS
    return sampled(functools.partial(slopes, jnp.asarray(point)), repeats)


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
    theirs, ours = race(differences(model, point, steps), gradient(model, point))
    error = np.sqrt((ours.variance + theirs.variance) / (PATHS * REPEATS))
    allowed = 5 * error + 0.05 * abs(theirs.mean).max()
    if (abs(ours.mean - theirs.mean) > allowed).any():
        raise AssertionError(f"{name}: {ours.mean}, but differences give {theirs.mean}")
    return [
        f"`{name}`",
        geometric(theirs.cost / ours.cost),
        geometric(theirs.variance / ours.variance),
        theirs.seconds / ours.seconds,
        ours.compile / theirs.compile,
    ]


def report(models: Iterable[tuple[str, tuple]]) -> str:
    rows = sorted((row(name, *x[:3]) for name, x in models), key=lambda x: -x[1])
    header = (
        *("Model", "Efficiency over differences", "From variance", "From time"),
        "First call over the simulation's",
    )
    mean = figure(geometric([one[1] for one in rows]))
    return f"{table(header, rows)}\n\nThe geometric mean is **{mean}**."


def workloads() -> str:
    return report(WORKLOADS.items())


def others() -> str:
    return report(OTHERS.items())


def against_numba() -> str:
    rows = []
    for name, kernel in KERNELS.items():
        model, point, steps, known, error = WORKLOADS[name]
        ours = gradient(model, point)
        theirs = per_path(functools.partial(kernel, point, np.array(steps), 4096), 4)
        race(ours, theirs)
        noise = np.sqrt(theirs.variance / (4 * 4096) + error**2)
        if (abs(theirs.mean - known) > 5 * noise + 0.03 * abs(known).max()).any():
            raise AssertionError(f"{name}: Numba gives {theirs.mean}, not {known}")
        ratios = theirs.cost / ours.cost, theirs.variance / ours.variance
        rows.append(
            [f"`{name}`", *map(geometric, ratios), theirs.seconds / ours.seconds]
        )
    return table(("Model", "Efficiency over Numba", "From variance", "From time"), rows)


def against_named() -> str:
    rows = []
    for name, (model, point, *_) in WORKLOADS.items():
        named = {}
        for label, method in NAMED.items():
            try:
                named[label] = gradient(model, point, method=method)
            except Exception as error:
                # A refusal at run time comes through JAX, as one of several types.
                if "BiasError" not in f"{type(error).__name__} {error}":
                    raise
        ours = race(gradient(model, point), *named.values(), rounds=3)[0]
        leads = {label: geometric(x.cost / ours.cost) for label, x in named.items()}
        rows.append([f"`{name}`", *(leads.get(label, "refused") for label in NAMED)])
    return table(("`Auto` leads by", *(f"`{label}`" for label in NAMED)), rows)
