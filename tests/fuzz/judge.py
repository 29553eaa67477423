"""Judge numbered programs: `python -m tests.fuzz.judge FIRST LAST`, or `--show N`."""

import argparse
import collections
import functools
import gc
import logging
import sys
import time

import jax
import numpy as np

import jaxmvd as mvd

from ..measure import STANDARD_ERRORS
from . import jax_backend
from .programs import KINDS, generate
from .truth import is_exact, truth

VERDICTS = ["right", "refused", "too noisy", "failed", "wrong"]

# The largest standard error, and the allowance for rounding, as shares of max(|truth|, 1).
CAP, ROUNDING = 0.03, 1e-4
MOST_BATCHES = 16


@functools.cache
def quick_compiler():
    """Options that save XLA about a third of its time, if this version has them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return None
    return options


def paths(model):
    if model.horizon.name == "SteadyState":
        return 200
    return 512 if model.process == "jump" else 2048


def estimates(program, repeats):
    """Rows of the value, and then of the slope in `t` as each parameter tells it."""
    model = program.model
    options = quick_compiler() if program.spelling.compiler == "quick" else None
    with jax.enable_x64(program.spelling.floats == "float64"):
        theta, weights = jax_backend.parameters(program)
        loss = functools.partial(jax_backend.total, program, paths=paths(model))
        both = jax.jit(jax.value_and_grad(loss), compiler_options=options)
        rows = []
        # The spread alone decides whether to go on, and never the truth.
        for keys in jax.random.split(jax.random.key(0), (MOST_BATCHES, repeats)):
            rows += [np.append(*both(theta, x)) / np.append(1, weights) for x in keys]
            if sharp_enough(np.array(rows)[:, 1:]):
                break
    return np.array(rows)


def compare(name, samples, figure):
    """The verdict on the column of `samples` that is furthest from `figure`."""
    means = samples.mean(0)
    errors = np.sqrt(samples.var(0, ddof=1) / len(samples) + figure.error**2)
    scale = max(abs(figure.mean), 1)
    excess = abs(means - figure.mean) - STANDARD_ERRORS * errors - figure.bias
    worst = excess.argmax()
    evidence = (
        f"{name} {means[worst]:.4f}, truth {figure.mean:.4f}, error {errors[worst]:.4f}"
    )
    if not excess[worst] <= ROUNDING * scale:
        return "wrong", evidence
    sharp = errors.max() + figure.bias / STANDARD_ERRORS <= CAP * scale
    return "right" if sharp else "too noisy", evidence


def weigh(samples, known):
    def gravity(result):
        return VERDICTS.index(result[0])

    slopes = [compare("slope", samples[:, 1:], slope) for slope in known.slopes]
    value = compare("value", samples[:, :1], known.value)
    return max(min(slopes, key=gravity), value, key=gravity)


def sharp_enough(samples):
    """Whether the error leaves half of the cap to the truth."""
    error = samples.std(0, ddof=1).max() / np.sqrt(len(samples))
    return error <= CAP / 2 * max(abs(samples.mean()), 1)


def judge(program, repeats=32):
    """One of `VERDICTS`, and the evidence."""
    try:
        samples = estimates(program, repeats)
    except Exception as error:
        message = " ".join(str(error).split())
        if isinstance(error, mvd.BiasError) or "BiasError" in message:
            return "refused", message.rpartition("BiasError: ")[2][:200]
        return (
            "failed",
            f"{type(error).__name__}: {message.rpartition('found an error')[2][:400]}",
        )

    # A kink within the step biases the differences, so any doubt is put to finer ones.
    # jaxmvd's estimate is never drawn again.
    verdict, evidence = weigh(samples, truth(program.model))
    if verdict == "right" or is_exact(program.model):
        return verdict, evidence
    return weigh(samples, truth(program.model, fine=True))


def run(numbers, kind=None):
    """Print a line a program and a tally. True if none was wrong or failed."""
    tally, models, began = collections.Counter(), set(), time.process_time()
    for number in numbers:
        program, start = generate(number), time.process_time()
        if kind not in (None, program.kind):
            continue
        verdict, evidence = judge(program)
        tally[verdict] += 1
        models.add(program.model)
        if tally.total() % 10 == 0:
            jax.clear_caches()
            gc.collect()
        seconds = f"{time.process_time() - start:.1f} s"
        fields = number, program.kind, program.spelling, verdict, evidence, seconds
        print(*fields, sep=" | ", flush=True)
    print(
        f"{tally.total()} programs of {len(models)} models",
        f"in {time.process_time() - began:.0f} CPU seconds:",
        ", ".join(f"{tally[verdict]} {verdict}" for verdict in VERDICTS),
    )
    return tally["wrong"] + tally["failed"] == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?")
    parser.add_argument("last", type=int, nargs="?", help="excluded, as in `range`")
    parser.add_argument("--kind", choices=KINDS, help="skip programs of other kinds")
    parser.add_argument("--show", type=int, metavar="N", help="print program N")
    args = parser.parse_args()
    # JAX logs a traceback for each refusal at run time.
    logging.getLogger("jax").setLevel(logging.CRITICAL)
    if args.show is not None:
        print(generate(args.show), end="")
    elif args.last is None:
        parser.error("give FIRST and LAST, or --show N")
    elif not run(range(args.first, args.last), args.kind):
        sys.exit(1)


if __name__ == "__main__":
    main()
