"""The sum of the totals of a chunk of paths, and its Jacobian, in either mode."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, UInt32

from .._faults import Code, Faults
from .._tracing.evaluate import Values
from .loop import Job, finish, loop
from .refills import Queue, Refilling
from .settling import statistics
from .stepper import Carry, Stepper, prelude

# The statistics of the test for settling, and a fault.
Extra = tuple[list[Array], Code]
Sums = tuple[list[Array], list[list[Array]], Extra]


def replaced(values: Sequence[Any], positions: Sequence[int], others: Any) -> tuple:
    given = dict(zip(positions, others, strict=True))
    return tuple(given.get(i, value) for i, value in enumerate(values))


def run_chunk(
    job: Job,
    consts: Sequence[Any],
    key: Array,
    paths: UInt32[Array, " lanes"],
    counted: Bool[Array, " lanes"],
    queue: Queue | None,
    faults: Faults,
) -> Sums:
    """The sum for each cost, its Jacobian in each differentiated constant, and more."""

    def shared(chosen: list[Array]) -> Values:
        return prelude(job.estimator, replaced(consts, job.differentiated, chosen), key)

    def make_stepper(values: Values) -> Stepper | Refilling:
        stepper = Stepper(job.estimator, values, paths, counted, faults)
        return stepper if queue is None else Refilling(stepper, queue)

    def sums(carry: Carry) -> tuple[list[Array], Extra]:
        totals, code = finish(job.estimator, carry, counted, faults)
        totals, gauges = jax.tree.map(
            lambda x: jnp.where(counted, x, 0).sum(-1),
            (totals, statistics(carry.gauges)),
        )
        return totals, (gauges, code)

    def plain(chosen: list[Array]) -> tuple[list[Array], tuple[list[Array], Extra]]:
        stepper = make_stepper(shared(chosen))
        values, extra = sums(
            loop(job, lambda c: stepper.advance(c)[0], stepper.start()[0])
        )
        return values, (values, extra)

    chosen = [jnp.asarray(consts[i]) for i in job.differentiated]
    if job.reverse:
        jacobian, (values, extra) = jax.jacrev(plain, has_aux=True)(chosen)
        return values, jacobian, extra
    if job.tangents == 0:
        values, extra = plain(chosen)[1]
        empty = [[jnp.zeros(x.shape + y.shape) for y in chosen] for x in values]
        return values, empty, extra
    return _forward(job, chosen, shared, make_stepper, sums)


def _forward(
    job: Job,
    chosen: list[Array],
    shared: Callable[[list[Array]], Values],
    make_stepper: Callable[[Values], Stepper | Refilling],
    sums: Callable[[Carry], tuple[list[Array], Extra]],
) -> Sums:
    """Carry the tangents through the loop, so that there is no tape.

    Only the body is differentiated. `jacfwd` of the loop would trace it many times.
    """
    moving = job.estimator.moving
    ends = np.cumsum([0] + [value.size for value in chosen])
    basis = [
        jnp.eye(job.tangents, value.size, -start, value.dtype).reshape(-1, *value.shape)
        for value, start in zip(chosen, ends, strict=False)
    ]

    def prepare(chosen: list[Array]) -> tuple[Values, Values]:
        values = shared(chosen)
        return {n: x for n, x in values.items() if n in moving and n.dtype}, values

    values, changes, everything = _push(prepare, [chosen], [basis])
    stepper = make_stepper(everything)

    def split(carry: Carry) -> tuple[PyTree, PyTree]:
        return eqx.partition(carry, stepper.differentiable(carry))

    def advance(both: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        part, rest = split(both[0])

        def step(values: Values, part: PyTree) -> tuple[PyTree, PyTree]:
            return split(stepper.using(values).advance(eqx.combine(part, rest))[0])

        part, tangents, rest = _push(step, [values, part], [changes, both[1]])
        return eqx.combine(part, rest), tangents

    start = lambda values: split(stepper.using(values).start()[0])  # noqa: E731
    part, tangents, rest = _push(start, [values], [changes])
    carry, tangents = loop(job, advance, (eqx.combine(part, rest), tangents))
    part, rest = split(carry)
    totals, rows, extra = _push(
        lambda x: sums(eqx.combine(x, rest)), [part], [tangents]
    )
    jacobian = [
        [
            jnp.moveaxis(row[start:end], 0, -1).reshape(row.shape[1:] + value.shape)
            for value, start, end in zip(chosen, ends, ends[1:], strict=False)
        ]
        for row in rows
    ]
    return totals, jacobian, extra


def _push(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, ...]:
    """`jax.jvp` with an auxiliary result, for tangents stacked on a first axis."""
    jvp = functools.partial(jax.jvp, function, primals, has_aux=True)
    return jax.vmap(jvp, out_axes=(None, 0, None))(tangents)
