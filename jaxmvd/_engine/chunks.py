"""The mean over all paths, taken a chunk at a time."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from .._errors import Kind, Problem
from .._estimators.base import GROUP
from .._faults import CLEAR, Code, Faults, Verdict, least
from .devices import Mesh, over_devices
from .jacobians import run_chunk
from .loop import Job
from .refills import Queue
from .settling import unsettled
from .sums import Sum

# How many numbers a chunk should work on at a time. JAX 0.12 runs a simple loop on one
# core, best from its L2 cache. Earlier ones spread a step's kernels over the cores,
# which pays only for large kernels: these fit an L3 cache.
_CPU_NUMBERS = 2**17 if jax.__version_info__ >= (0, 12) else 2**21
# Beside that, the fewest lanes that keep the back end busy, and the most that help.
_CPU, _ACCELERATOR = (_CPU_NUMBERS, 2**12, 2**14), (2**25, 2**16, 2**20)
# With fewer paths a lane, the unluckiest lane holds up the rest. With more, its sums
# would lose precision.
_FEWEST_ROUNDS, _MOST_ROUNDS = 64, 1024

_BAD_GRADIENT = Problem(
    Kind.GRADIENT,
    "The gradient is NaN or infinite. Look for an infinite cost, for a cost that is "
    "NaN after an outcome that the paths seldom take, and for `sqrt`, `log` or a "
    "power at 0.",
)


def lanes(job: Job, paths: int) -> int:
    """How many paths a chunk works on at a time."""
    model = job.estimator.model
    state = sum(leaf.size for leaf in model.state)
    copies = job.estimator.copies + (0 if job.reverse else job.tangents)
    numbers = copies * (2 * state + 4) + job.step_size // 4
    budget, fewest, most = _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
    if paths <= GROUP:
        return paths
    most = min(max(budget // numbers, GROUP), most)
    if job.refills:
        most = min(most, max(paths // _FEWEST_ROUNDS, fewest))
    return _up(_up(paths, _up(paths, most)), GROUP) * GROUP


def _up(number: int, divisor: int) -> int:
    return -(-number // divisor)


def mean(
    job: Job, paths: int, mesh: Mesh | None, consts: Sequence[Any], key: Array
) -> tuple[list[Array], list[list[Array]], Verdict]:
    """The mean total for each cost, and its Jacobian in each differentiated constant."""
    faults = Faults()
    share = paths if mesh is None else _up(_up(paths, mesh.size), GROUP) * GROUP

    def on_device(device: Array, consts: Sequence[Any], key: Array) -> tuple[Any, Code]:
        return _sums(job, paths, share, device * np.uint32(share), consts, key, faults)

    sums, code = over_devices(on_device, mesh, consts, key)
    values, jacobian, gauges = jax.tree.map(lambda total: total / paths, sums)
    codes = [
        faults.flag(_BAD_GRADIENT, ~jnp.isfinite(block).all())
        for block in jax.tree.leaves(jacobian)
    ]
    if tolerance := job.estimator.model.tolerance:
        codes.append(unsettled(gauges, values, paths, tolerance, faults))
    return values, jacobian, faults.verdict(least([code, *codes]))


def _sums(
    job: Job,
    paths: int,
    share: int,
    first: UInt32[Array, ""],
    consts: Sequence[Any],
    key: Array,
    faults: Faults,
) -> tuple[Any, Code]:
    """Over one device's `share` of the places for paths, from the `first` on."""
    width = lanes(job, share)
    rounds = min(_up(share, width), _MOST_ROUNDS) if job.refills else 1
    count = _up(share, width * rounds)

    def chunk(number: Array) -> tuple[Any, Code]:
        start = first + number * np.uint32(width * rounds)
        places = numbers = start + jnp.arange(width, dtype=jnp.uint32)
        end = jnp.minimum(first + np.uint32(share), np.uint32(paths))
        counted = places < end
        if job.estimator.grouped:
            # Paths are dealt into groups of even sizes, whatever the size of a chunk.
            groups = np.uint32(_up(paths, GROUP))
            numbers = places % GROUP * groups + places // GROUP
            counted = (numbers < np.uint32(paths)) & (places - places % GROUP < end)
        end = jnp.minimum(end, start + np.uint32(width * rounds))
        queue = Queue(width, end) if rounds > 1 else None
        # Spare lanes repeat a path, so that they can raise no error of their own.
        numbers = jnp.minimum(numbers, np.uint32(paths - 1))
        *sums, (gauges, code) = run_chunk(
            job, consts, key, numbers, counted, queue, faults
        )
        return [*sums, gauges], code

    if count == 1:
        return chunk(jnp.uint32(0))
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
    return tree.unflatten(total.values), code
