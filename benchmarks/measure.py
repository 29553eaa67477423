"""Variance a path and time a path, the two halves of efficiency."""

import dataclasses
import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

ROUNDS = 7


@dataclasses.dataclass
class Contender:
    """`run()` takes `paths` paths. `compile` is the time of its first call."""

    run: Callable[[], Any]
    paths: int
    mean: Any = np.nan
    variance: Any = np.nan
    compile: float = np.nan
    seconds: float = np.nan

    @property
    def cost(self) -> Any:
        """One over the efficiency."""
        return self.variance * self.seconds


def clock(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def timed(run: Callable[[], Any], paths: int = 1) -> Contender:
    """For what has no variance."""
    return Contender(run, paths, compile=clock(run))


def per_path(run: Callable[[], Any], batches: int = 1) -> Contender:
    """For a function that returns an estimate for each path, along the first axis."""
    compile_time = clock(run)
    samples = np.concatenate([np.asarray(run(), float) for _ in range(batches)])
    return Contender(
        run, len(samples) // batches, samples.mean(0), samples.var(0), compile_time
    )


def averaged(
    estimator: Callable[..., Any], paths: int, few: int = 1024, repeats: int = 1000
) -> Contender:
    """For `estimator(key, paths)`, a mean. Many runs of `few` paths give its variance."""
    whole = jax.jit(functools.partial(estimator, paths=paths))
    contender = timed(functools.partial(whole, jax.random.key(0)), paths)
    part = functools.partial(estimator, paths=few)
    keys = jax.random.split(jax.random.key(1), repeats)
    samples = np.asarray(jax.jit(functools.partial(jax.lax.map, part))(keys), float)
    contender.mean, contender.variance = samples.mean(0), samples.var(0) * few
    return contender


def race(*contenders: Contender, rounds: int = ROUNDS) -> Sequence[Contender]:
    """Set the median time a path of each. They take turns, so that all see one load."""
    times = [[clock(one.run) for one in contenders] for _ in range(rounds)]
    for one, median in zip(contenders, np.median(times, 0), strict=True):
        one.seconds = median / one.paths
    return contenders


def on_each_core(module: str) -> str:
    """What `module` prints, in a process that has a CPU device for each core."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(os.cpu_count())}
    command = [sys.executable, "-m", module]
    return subprocess.check_output(command, env=environment, encoding="utf-8").strip()


def figure(number: float) -> str:
    """To three digits."""
    return f"{float(f'{number:.3g}'):,.12g}"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        shown = (cell if isinstance(cell, str) else figure(cell) for cell in cells)
        return f"| {' | '.join(shown)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])
