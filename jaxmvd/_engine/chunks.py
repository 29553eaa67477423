"""The mean over all paths, taken a chunk at a time."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from .._core.bits import unspent, wrap
from .._core.catching import caught
from .._core.faults import CLEAR, Code, Faults, Verdict, least
from .._estimators.base import GROUP
from .._estimators.controls import regression
from .devices import Mesh, on_cpu, over_devices, with_own_batches
from .jacobians import blocks, run_chunk
from .loop import RunPlan
from .pilot import control_weights
from .refills import Queue
from .settling import unsettled
from .sums import Sum
from .suspects import bad_gradient

# How many numbers a chunk should work on at a time. JAX 0.12 runs a simple loop on one
# core, best from its L2 cache. Earlier ones spread a step's kernels over the cores,
# which pays only for large kernels: these fit an L3 cache.
_CPU_NUMBERS = 2**17 if jax.__version_info__ >= (0, 12) else 2**21
# Beside that, the fewest lanes that keep the back end busy, and the most that help.
_CPU, _ACCELERATOR = (_CPU_NUMBERS, 2**12, 2**14), (2**25, 2**16, 2**20)
# The more paths a lane takes in turn, the less the unluckiest lane holds up the rest.
_MOST_ROUNDS = 256
# The most numbers that the paths of a chunk should keep of their past.
_LONGEST_TAPE = 2**22


def _sizes(mesh: Mesh | None) -> tuple[int, int, int]:
    return _CPU if on_cpu(mesh) else _ACCELERATOR


def all_lanes(plan: RunPlan, paths: int, mesh: Mesh | None = None) -> int:
    """How many lanes the paths fill, whatever the chunks and the devices."""
    if not plan.refills:
        return paths
    return _up(paths, min(_up(paths, _sizes(mesh)[1]), _MOST_ROUNDS))


def lanes(plan: RunPlan, share: int, mesh: Mesh | None = None) -> int:
    """How many of a device's `share` of the lanes a chunk works on."""
    program = plan.estimator.program
    state = sum(leaf.size for leaf in program.state)
    copies = plan.estimator.copies + (0 if plan.reverse else plan.tangents)
    numbers = copies * (2 * state + 4) + plan.step_size // 4
    budget, _, most = _sizes(mesh)
    if share <= GROUP:
        return share
    most = min(budget // numbers, most, _LONGEST_TAPE // (1 + plan.tape))
    unit = _unit(plan)
    return _up(_up(share, _up(share, max(most, unit))), unit) * unit


def _unit(plan: RunPlan) -> int:
    """Chunks and devices get whole multiples of this many lanes."""
    return plan.estimator.group or GROUP


def _up(number: int, divisor: int) -> int:
    return -(-number // divisor)


def mean(
    plan: RunPlan,
    paths: int,
    mesh: Mesh | None,
    consts: Sequence[Any],
    key: Array,
    throw: bool = True,
) -> tuple[list[Array], list[list[Array]], Verdict]:
    """The mean total for each cost, and its Jacobian in each differentiated constant."""
    key = wrap((key[0], key[1])) if key.dtype == np.uint32 else key
    run = functools.partial(_mean, plan, paths, mesh, throw)
    if mesh is None and jax.sharding.get_abstract_mesh().explicit_axes:
        run = with_own_batches(run)
    return run(consts, key)


def _mean(
    plan: RunPlan,
    paths: int,
    mesh: Mesh | None,
    throw: bool,
    consts: Sequence[Any],
    key: Array,
) -> tuple[list[Array], list[list[Array]], Verdict]:
    faults, count = Faults(), all_lanes(plan, paths, mesh)
    unit = _unit(plan)
    share = count if mesh is None else _up(_up(count, mesh.size), unit) * unit

    def on_device(device: Array, consts: Sequence[Any], key: Array) -> tuple[Any, Code]:
        first = device * np.uint32(share)
        run = functools.partial(
            _sums, plan, paths, mesh, share, first, consts, key, faults
        )
        if throw:
            return run()
        # Code that is kept whole, such as a `while_loop` in the step, has its own checks.
        (sums, code), inner = caught(run, faults)
        return sums, least([code, inner])

    sums, code = over_devices(on_device, mesh, consts, key)
    values, jacobian, moments, settling = (
        sums.values,
        sums.jacobian,
        sums.moments,
        sums.extra.settling,
    )
    if moments is not None:
        cuts = np.cumsum([value.size for value in values])[:-1]
        parts = blocks(plan, values, jnp.split(regression.explained(moments), cuts, 1))
        jacobian = jax.tree.map(lambda x, y: x - y.astype(x.dtype), jacobian, parts)
    sums = values, jacobian, settling
    values, jacobian, settling = jax.tree.map(lambda total: total / paths, sums)
    problem = bad_gradient(plan.estimator)
    codes = [
        faults.flag(problem, ~jnp.isfinite(block).all())
        for block in jax.tree.leaves(jacobian)
    ]
    if tolerance := plan.estimator.program.tolerance:
        codes.append(unsettled(settling, values, paths, tolerance, faults))
    return values, jacobian, faults.verdict(least([code, *codes]))


def _sums(
    plan: RunPlan,
    paths: int,
    mesh: Mesh | None,
    share: int,
    first: UInt32[Array, ""],
    consts: Sequence[Any],
    key: Array,
    faults: Faults,
) -> tuple[Any, Code]:
    """Over one device's `share` of the lanes, from the `first` on."""
    width, stride = lanes(plan, share, mesh), all_lanes(plan, paths, mesh)
    count = _up(share, width)
    queue = Queue(stride, paths) if stride < paths else None
    pilot = plan.estimator.pilot if plan.reverse else None
    weights = pilot and control_weights(pilot, consts, unspent(key), paths)

    def chunk(number: Array) -> tuple[Any, Code]:
        start = first + number * np.uint32(width)
        places = numbers = start + jnp.arange(width, dtype=jnp.uint32)
        end = jnp.minimum(first + np.uint32(share), np.uint32(stride))
        counted = places < end
        if size := plan.estimator.group:
            # Paths are dealt into groups of even sizes, whatever the size of a chunk.
            groups = np.uint32(_up(paths, size))
            numbers = places % size * groups + places // size
            counted = (numbers < np.uint32(paths)) & (places - places % size < end)
        # Spare lanes repeat a path, so that they can raise no error of their own.
        numbers = jnp.minimum(numbers, np.uint32(paths - 1))
        sums = run_chunk(
            plan, consts, unspent(key), numbers, counted, queue, faults, weights
        )
        return sums._replace(extra=sums.extra._replace(fault=None)), sums.extra.fault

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
