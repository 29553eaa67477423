"""`tune` beside SimOpt's ASTRO-DF, and the coverage of its intervals.

Both solvers keep their default settings, and get SimOpt's start, bounds and budget of
paths. A gap is the loss where a run ends less the least loss, under one common key.
"""

import functools
import json
import os
import subprocess
import time
from typing import Any

import jax
import numpy as np

import jaxmvd as mvd
from benchmarks.measure import figure, table
from benchmarks.simopt_problems import PROBLEMS
from examples.inventory_exact import exact_cost

RUNS, CALLS = 20, 200


def simopt(*arguments: Any) -> Any:
    command = [os.environ["SIMOPT_PYTHON"], "-m", "benchmarks.simopt_astrodf"]
    return json.loads(subprocess.check_output([*command, *map(str, arguments)]))


def compare(name: str) -> list[Any]:
    loss, peer = PROBLEMS[name], simopt("solve", name, RUNS)
    start, bounds = np.array(peer["start"]), peer["bounds"]
    few = functools.partial(loss, paths=peer["budget"] // CALLS)
    ends, times = [], []
    for run in range(RUNS):
        began = time.perf_counter(), time.process_time()
        result = mvd.tune(few, start, jax.random.key(run), calls=CALLS, bounds=bounds)
        times.append(np.subtract((time.perf_counter(), time.process_time()), began))
        ends.append(np.asarray(result.params))

    # The judge is one large sample, and the least loss is its own minimum.
    paths = 2**14 if name in ("MM1-1", "SSCONT-1", "IRONORECONT-1") else 2**18
    judge = jax.jit(lambda x: loss(x, jax.random.key(RUNS), paths))
    many = functools.partial(loss, paths=paths // 32)
    best = mvd.tune(many, result, jax.random.key(RUNS + 1), bounds=bounds).params
    ours, theirs = (
        np.array([judge(np.float32(x)) for x in xs], float)
        for xs in (ends, peer["ends"])
    )
    least = min(float(judge(best)), ours.min(), theirs.min())
    for point in (start, best):
        mean, error = simopt("simulate", name, point.tolist(), 2000)
        if abs(judge(np.float32(point)) - mean) > 5 * error + 1e-6:
            raise AssertionError(f"Our {name} is not SimOpt's at {point}.")

    def gap(losses: np.ndarray) -> str:
        error = losses.std(ddof=1) / RUNS**0.5
        return f"{figure(losses.mean() - least)} ± {float(f'{error:.2g}'):.12g}"

    ratio = (ours.mean() - least) / (theirs.mean() - least)
    clocks = times[0], np.mean(times[1:], 0), (peer["wall"], peer["cpu"])
    seconds = [f"{wall:.2g} ({cpu:.2g})" for wall, cpu in clocks]
    return [name, peer["budget"], gap(ours), gap(theirs), f"{ratio:.2g}", *seconds]


def astrodf() -> str:
    if not os.environ.get("SIMOPT_PYTHON"):
        return "SimOpt is not installed."
    header = ["Problem", "Paths", "Gap of `tune`", "Gap of ASTRO-DF", "Ratio"]
    header += ["`tune`, first run: wall (CPU) s", "Later runs", "ASTRO-DF"]
    return table(header, list(map(compare, PROBLEMS)))


def coverage(runs: int = 200) -> str:
    """Inventory from (20, 60), on 2,000 paths in all."""

    def loss(policy: jax.Array, key: jax.Array) -> jax.Array:
        return mvd.models.Inventory(*policy)(key, paths=2000 // CALLS)

    best, rows = np.array([5.488, 29.995]), []
    for run in range(runs):
        result = mvd.tune(
            loss, np.array([20.0, 60.0]), jax.random.key(run), calls=CALLS
        )
        low, high = result.interval
        gap = exact_cost(result.params.tolist()) / exact_cost(best.tolist()) - 1
        covers = (low <= best) & (best <= high) & np.isfinite(high - low)
        rows.append([gap, *covers, *(high - low)])
    gaps, *columns = np.transpose(rows)
    covered = [f"{x.mean():.1%}" for x in columns[:2]]
    row = [runs, f"{gaps.mean():.4%}", f"{gaps.max():.4%}", *covered]
    header = ["Runs", "Mean gap", "Worst gap", "Covers s", "Covers S"]
    widths = [x[np.isfinite(x)].mean() for x in columns[2:]]
    unknown = int(np.isinf(columns[2:]).any(0).sum())
    header += ["Width for s", "Width for S", "Runs with an unknown interval"]
    return table(header, [[*row, *widths, unknown]])


if __name__ == "__main__":
    print(coverage(), astrodf(), sep="\n\n")
