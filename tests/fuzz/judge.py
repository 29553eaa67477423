"""Judge random programs: `python -m tests.fuzz.judge FIRST LAST` prints a tally."""

import collections
import sys

import jax
import numpy as np

import jaxmvd as mvd

from ..measure import STANDARD_ERRORS, repeat
from .backends import brute_force, jaxmvd_loss
from .programs import generate

POINT, STEP, BRUTE_PATHS = 0.3, 0.04, 400_000


def judge(seed, paths=2048, **options):
    """One of "right", "refused", "wrong", "failed" and "too noisy", and the evidence."""
    program = generate(seed)
    loss = jaxmvd_loss(program, paths, **options)
    try:
        ours = repeat(lambda key: jax.grad(loss)(POINT, key))[:, 0]
    except (mvd.BiasError, RuntimeError, ValueError) as error:
        if not isinstance(error, mvd.BiasError) and "BiasError" not in str(error):
            return "failed", str(error)[-700:]
        return "refused", str(error).rpartition("BiasError")[2][:300]

    # A kink within the step biases the differences, so a disagreement is put to finer
    # ones, and then to those on one side. jaxmvd's estimate is never drawn again.
    for step, batches, side in (STEP, 1, 0), *((STEP / 10, 20, x) for x in (0, 1, -1)):
        slope, variance, bias = differences(program, step, batches, side, seed)
        error = np.sqrt(ours.var(ddof=1) / len(ours) + variance)
        evidence = f"ours {ours.mean():.4f}, differences {slope:.4f}, error {error:.4f}"
        if abs(ours.mean() - slope) <= STANDARD_ERRORS * error + bias + 1e-4:
            return "right" if error < 0.03 * max(
                abs(slope), 1
            ) else "too noisy", evidence
    return "wrong", evidence


def differences(program, step, batches, side, seed):
    """Differences about a point `side` steps away, their variance and their likely bias."""
    points = [POINT + (side + multiple) * step for multiple in (1, -1, 2, -2)]
    rows = []
    for batch in range(batches):
        totals = brute_force(program, points, BRUTE_PATHS, seed + 10**6 * batch)
        near = (totals[0] - totals[1]) / (2 * step)
        rows.append(
            (near.mean(), near.var(), (totals[2] - totals[3]).mean() / (4 * step))
        )
    near, variance, far = np.mean(rows, 0)
    return near, variance / (batches * BRUTE_PATHS), abs(near - far) / 3


def main(first, last):
    tally = collections.Counter()
    for seed in range(first, last):
        verdict, evidence = judge(seed)
        tally[verdict] += 1
        print(seed, verdict, " ".join(evidence.split()), flush=True)
        if seed % 20 == 0:
            jax.clear_caches()
    print(dict(tally))
    return tally["wrong"] + tally["failed"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
