"""The mean over all paths, taken a chunk at a time."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._errors import Kind, Problem
from .._estimators.base import GROUP
from .._faults import CLEAR, Code, Faults, Verdict, least
from .jacobians import run_chunk
from .loop import Job
from .settling import unsettled
from .sums import Sum

# How many numbers a chunk should work on at a time. JAX 0.12 runs a simple loop on one
# core, best from its L2 cache. Earlier ones spread a step's kernels over the cores,
# which pays only for large kernels: these fit an L3 cache.
_CPU_NUMBERS = 2**17 if jax.__version_info__ >= (0, 12) else 2**21
_ACCELERATOR_NUMBERS = 2**25

_BAD_GRADIENT = Problem(
    Kind.GRADIENT,
    "The gradient is NaN or infinite. Look for an infinite cost, for a cost that is "
    "NaN after an outcome that the paths seldom take, and for `sqrt`, `log` or a "
    "power at 0.",
)


def lanes(job: Job, paths: int) -> int:
    """How many paths a chunk holds."""
    model = job.estimator.model
    state = sum(leaf.size for leaf in model.state)
    copies = job.estimator.copies + (0 if job.reverse else job.tangents)
    numbers = copies * (2 * state + 4) + job.step_size // 4
    budget = _CPU_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_NUMBERS
    if paths <= GROUP:
        return paths
    even = -(-paths // -(-paths // max(budget // numbers, GROUP)))
    return -(-even // GROUP) * GROUP


def mean(
    job: Job, paths: int, consts: Sequence[Any], key: Array
) -> tuple[list[Array], list[list[Array]], Verdict]:
    """The mean total for each cost, and its Jacobian in each differentiated constant."""
    faults, width = Faults(), lanes(job, paths)
    count = -(-paths // width)

    def chunk(number: Array) -> tuple[Any, Code]:
        numbers = number * np.uint32(width) + jnp.arange(width, dtype=jnp.uint32)
        # The paths are dealt into groups of even sizes, whatever the size of a chunk.
        group, groups = numbers // GROUP, np.uint32(-(-paths // GROUP))
        numbers = numbers % GROUP * groups + group
        # Spare lanes repeat a path, so that they can raise no error of their own.
        counted = (numbers < np.uint32(paths)) & (group < groups)
        last = np.uint32(paths - 1)
        *sums, (gauges, code) = run_chunk(
            job, consts, key, jnp.minimum(numbers, last), counted, faults
        )
        return [*sums, gauges], code

    if count == 1:
        sums, code = chunk(jnp.uint32(0))
    else:
        chunk = jax.jit(chunk)
        likes, tree = jax.tree.flatten(chunk.eval_shape(jnp.uint32(0))[0])

        def add(carry: tuple[Array, Sum, Code]) -> tuple[Array, Sum, Code]:
            sums, code = chunk(carry[0])
            return carry[0] + 1, carry[1].add(jax.tree.leaves(sums)), code

        zeros = Sum.of([jnp.zeros(x.shape, x.dtype) for x in likes], terms=count)
        _, total, code = lax.while_loop(
            lambda carry: (carry[0] < count) & (carry[2] == CLEAR),
            add,
            (jnp.uint32(0), zeros, least([])),
        )
        sums = tree.unflatten(total.values)
    values, jacobian, gauges = jax.tree.map(lambda total: total / paths, sums)
    codes = [
        faults.flag(_BAD_GRADIENT, ~jnp.isfinite(block).all())
        for block in jax.tree.leaves(jacobian)
    ]
    if tolerance := job.estimator.model.tolerance:
        codes.append(unsettled(gauges, values, paths, tolerance, faults))
    return values, jacobian, faults.verdict(least([code, *codes]))
