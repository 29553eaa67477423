"""Judge JAX's functions and samplers: `python -m tests.sweep.judge [NAME ...]`.

A name is `jnp.sort`, `sort` or a whole module such as `random`. With none, all are judged.
"""

import collections
import logging
import sys
from typing import NamedTuple

import jax
import numpy as np

import jaxmvd as mvd

from ..measure import REPEATS, STANDARD_ERRORS
from ..models import once
from .cases import POINT
from .compiling import compiled
from .functions import functions
from .known import REFUSED
from .quadrature import function_cases
from .samplers import Sampler, sampler_cases, samplers

PATHS, BATCH = 1024, 12
# Shares of the true slope, or of a quarter of the cost's spread if that is more: the
# largest standard error, and the allowance for the bias of quadrature and differences.
CAP, SLACK = 0.03, 0.003


class Result(NamedTuple):
    name: str
    kind: str
    verdict: str
    evidence: str

    @property
    def passes(self):
        if self.verdict == "refused":
            return self.kind == "threshold" or self.name in REFUSED
        return self.verdict in ("right", "no derivative", "constant")

    def __str__(self):
        evidence = " ".join(self.evidence.split())[:240]
        mark = " " if self.passes else "!"
        return f"{mark} {self.name:28} {self.kind:10} {self.verdict:14} {evidence}"


def subjects():
    return [*functions(), *samplers()]


def gradients(cases, thorough=False):
    """The slopes as [repeats, cases]. Each case has a parameter of its own."""

    def cost(points, key):
        return sum(case.cost(t, key) for case, t in zip(cases, points, strict=True))

    points = [POINT] * len(cases)
    keys = jax.random.split(jax.random.key(0), REPEATS * (32 if thorough else 1))
    gradient = jax.grad(once(cost, PATHS))
    gradient = jax.jit(gradient) if thorough else compiled(gradient, points, keys[0])
    return np.array([jax.device_get(gradient(points, key)) for key in keys], float)


def weigh(case, ours):
    truth = case.truth
    scale = max(abs(truth.slope), truth.spread / 4)
    error = np.sqrt(ours.var(ddof=1) / len(ours) + truth.error**2)
    if not abs(ours.mean() - truth.slope) <= STANDARD_ERRORS * error + SLACK * scale:
        verdict = "wrong"
    else:
        verdict = "right" if error <= CAP * scale else "too noisy"
    evidence = f"ours {ours.mean():.4g}, true {truth.slope:.4g}, error {error:.2g}"
    return Result(case.name, case.kind, verdict, f"{evidence}; {case.note}")


def jax_differentiates(case):
    try:
        jax.eval_shape(jax.grad(case.plain), POINT, jax.random.key(0))
    except (NotImplementedError, ValueError):
        return False
    return True


def judge(case):
    """Noise or a crash is tried again with more keys, compiled as a user's would be."""
    result = attempt(case, thorough=False)
    if result.verdict in ("too noisy", "crashed"):
        return attempt(case, thorough=True)
    return result


def attempt(case, thorough):
    try:
        return weigh(case, gradients([case], thorough)[:, 0])
    except Exception as error:
        evidence = f"{type(error).__name__}: {error}"
        if not jax_differentiates(case):
            verdict = "no derivative"
        elif isinstance(error, mvd.BiasError) or "BiasError" in evidence:
            verdict, evidence = "refused", evidence.rpartition("BiasError: ")[2]
        else:
            verdict, evidence = "crashed", evidence.rpartition("RuntimeError: ")[2]
        return Result(case.name, case.kind, verdict, evidence)


def judge_together(cases):
    """One compilation for all. Any verdict but "right" is that of the case alone."""
    try:
        results = list(map(weigh, cases, gradients(cases).T))
    except Exception:
        return list(map(judge, cases))
    pairs = zip(cases, results, strict=True)
    return [x if x.verdict == "right" else judge(case) for case, x in pairs]


def sweep(chosen):
    """The results for the subjects `chosen`, as they come."""
    smooth = []
    for subject in chosen:
        build = sampler_cases if isinstance(subject, Sampler) else function_cases
        try:
            cases = build(subject)
        except Exception as error:
            yield Result(subject.names[0], "truth", "crashed", repr(error))
            continue
        if not cases:
            yield Result(subject.names[0], "bare", "constant", "")
        smooth += [case for case in cases if case.smooth]
        yield from (judge(case) for case in cases if not case.smooth)
    for start in range(0, len(smooth), BATCH):
        yield from judge_together(smooth[start : start + BATCH])


def main(*wanted):
    def spellings(subject):
        return {x for name in subject.names for x in (name, *name.split("."))}

    if unknown := set(wanted).difference(*map(spellings, subjects())):
        return (
            f"Not among the functions and samplers found: {', '.join(sorted(unknown))}"
        )
    chosen = [x for x in subjects() if not wanted or spellings(x) & set(wanted)]
    # JAX logs the traceback of every refusal at run time.
    logging.disable(logging.ERROR)
    tally, failures = collections.defaultdict(collections.Counter), 0
    for result in sweep(chosen):
        print(result, flush=True)
        tally[result.kind][result.verdict] += 1
        failures += not result.passes
    for kind, counts in tally.items():
        print(kind, dict(counts))
    names = sum(len(subject.names) for subject in chosen)
    print(f"{names} names, {len(chosen)} distinct, {failures} failures (marked !)")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
