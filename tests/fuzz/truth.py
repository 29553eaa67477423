"""The value and the slope of a model, found without JAX."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from . import brute_force, exact

STEP, FINE_STEP, EXACT_STEP = 0.04, 0.01, 1e-5
BATCH = 20_000

# Weights of the totals at multiples of the step. Both have an error of second order.
CENTRAL = {-1: -0.5, 1: 0.5}
FORWARD = {0: -1.5, 1: 2.0, 2: -0.5}


class Figure(NamedTuple):
    mean: float
    error: float = 0.0
    bias: float = 0.0


class Truth(NamedTuple):
    """There are two `slopes` if the expectation bends or jumps just beside the point."""

    value: Figure
    slopes: tuple[Figure, ...]


def is_exact(model):
    return model.process in ("jump", "finite chain")


def in_rows(total, model, *arguments):
    """`total(model, *arguments)`, with a run of its own for each row of a `Time`."""
    span = model.horizon
    if not (span.rows and span.name == "Time"):
        return total(model, *arguments)
    half = dataclasses.replace(span, length=span.length / 2, stretch=span.stretch / 2)
    early = total(dataclasses.replace(model, horizon=half), *arguments)
    return early + 2 * total(model, *arguments)


@functools.lru_cache(maxsize=8)
def truth(model, fine=False):
    """`fine` takes a shorter step and eight times the paths, with noise of its own."""
    stencil = FORWARD if model.one_sided else CENTRAL
    if is_exact(model):

        def at(multiple):
            return in_rows(
                exact.expected_total, model, model.point + multiple * EXACT_STEP
            )

        slope = sum(weight * at(k) for k, weight in stencil.items()) / EXACT_STEP
        return Truth(Figure(at(0)), (Figure(slope),))

    doubled = {2 * k: weight / 2 for k, weight in stencil.items()}
    if not fine:
        value, near, far = measure(
            model, STEP, [stencil, doubled], range(batches(model))
        )
        return Truth(value, (near._replace(bias=abs(near.mean - far.mean) / 3),))

    seeds = range(batches(model), 9 * batches(model))
    if model.one_sided:
        # A change beyond the noise shows a kink, whose bias is of first order.
        value, near, far = measure(model, FINE_STEP, [stencil, doubled], seeds)
        change = abs(near.mean - far.mean)
        return Truth(value, (near._replace(bias=change * (change > 3 * near.error)),))
    stencils = [stencil, {-1: -1, 0: 1}, {0: -1, 1: 1}]
    value, slope, left, right = measure(model, FINE_STEP, stencils, seeds)
    # Curvature alone parts the two sides by a few hundredths.
    gap = 5 * np.hypot(left.error, right.error) + 0.03 * max(abs(slope.mean), 1)
    return Truth(
        value, (left, right) if abs(left.mean - right.mean) > gap else (slope,)
    )


def batches(model):
    steps = model.horizon.warmup + model.horizon.length
    return 10 if model.process == "events" else int(np.clip(60 // steps, 2, 16))


def measure(model, step, stencils, seeds):
    """The value, and then the slope by each stencil, under common random numbers."""
    multiples = sorted({0}.union(*stencils))
    rows = [[k == 0 for k in multiples]]
    rows += [[stencil.get(k, 0) / step for k in multiples] for stencil in stencils]
    points = [model.point + k * step for k in multiples]
    moments = []
    for seed in seeds:
        totals = in_rows(brute_force.totals, model, points, BATCH, seed)
        samples = np.einsum("rk,kp->rp", rows, totals)
        moments.append([samples.mean(1), samples.var(1)])
    mean, variance = np.mean(moments, 0)
    return list(map(Figure, mean, np.sqrt(variance / (BATCH * len(seeds)))))
