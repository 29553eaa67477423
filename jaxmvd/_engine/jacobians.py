"""The sum of the totals of a chunk of paths, and its Jacobian, in either mode."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, UInt32

from .._core import bits
from .._core.faults import Code, Faults
from .._core.hints import store
from .._estimators.controls.regression import Moments, moments
from .._estimators.scores.differences import Pilot
from .._estimators.scores.tilted import TiltedPairs
from .._graph.evaluate import Values
from . import pairs
from .loop import RunPlan, finish, loop
from .pilot import Weights, less_controls
from .refills import Queue, Refilling
from .settling import statistics
from .stepper import Carry, Stepper, prelude


class Extra(NamedTuple):
    """What a chunk finds that has no derivative."""

    settling: list[Array]
    fault: Code
    incomplete: Bool[Array, ""] | None = None


class Sums(NamedTuple):
    """Over a chunk. `jacobian` has a block for each cost and differentiated constant."""

    values: list[Array]
    jacobian: list[list[Array]]
    moments: Moments | None
    extra: Extra


def replaced(values: Sequence[Any], positions: Sequence[int], others: Any) -> tuple:
    given = dict(zip(positions, others, strict=True))
    return tuple(given.get(i, value) for i, value in enumerate(values))


def run_chunk(
    plan: RunPlan,
    consts: Sequence[Any],
    key: Array,
    paths: UInt32[Array, " lanes"],
    counted: Bool[Array, " lanes"],
    queue: Queue | None,
    faults: Faults,
    weights: Weights | None,
) -> Sums:
    """The sum for each cost, its Jacobian in each differentiated constant, and more.

    In reverse mode, `weights` are those of any controls.
    """
    run = functools.partial(
        _run, consts=consts, key=key, paths=paths, counted=counted, faults=faults
    )
    sums = run(plan, queue, weights)
    extra = sums.extra._replace(incomplete=None)
    if (remainder := plan.estimator.remainder) is None:
        return sums._replace(extra=extra)

    def add(before: tuple[Any, ...]) -> tuple[Any, ...]:
        rest = run(RunPlan(remainder, plan.differentiated), None, None)
        jacobian = jax.tree.map(jnp.add, before[1], rest.jacobian)
        return False, jacobian, jnp.minimum(before[2], rest.extra.fault)

    # Not `cond`, which under `vmap` would always run it.
    _, jacobian, fault = jax.lax.while_loop(
        lambda x: x[0], add, (sums.extra.incomplete, sums.jacobian, extra.fault)
    )
    return sums._replace(jacobian=jacobian, extra=extra._replace(fault=fault))


def _run(
    plan: RunPlan,
    queue: Queue | None,
    weights: Weights | None,
    *,
    consts: Sequence[Any],
    key: Array,
    paths: UInt32[Array, " lanes"],
    counted: Bool[Array, " lanes"],
    faults: Faults,
) -> Sums:
    if plan.reverse and plan.estimator.tape:
        # Reverse mode would copy the tape at every step, so a plain run reads it first.
        first = RunPlan(plan.estimator)
        values = prelude(plan.estimator, consts, key)
        stepper = Stepper(plan.estimator, values, paths, counted, faults)
        carry = loop(first, lambda c: stepper.advance(c)[0], stepper.start()[0])
        estimator = plan.estimator.replaying(carry.carried, counted)
        plan = RunPlan(estimator, plan.differentiated)

    def shared(chosen: list[Array], key: Array = key) -> Values:
        return prelude(
            plan.estimator, replaced(consts, plan.differentiated, chosen), key
        )

    def make_stepper(values: Values) -> Stepper | Refilling:
        stepper = Stepper(
            plan.estimator, values, paths, counted, faults, reverse=plan.reverse
        )
        return stepper if queue is None else Refilling(stepper, queue)

    def ends(carry: Carry) -> tuple[list[Array], Extra]:
        totals, code = finish(plan.estimator, carry, counted, faults)
        incomplete = jnp.any(plan.estimator.incomplete(carry.carried))
        settling = _summed(statistics(carry.settling), counted)
        return totals, Extra(settling, code, incomplete)

    def plain(chosen: list[Array]) -> tuple[list[Array], tuple[list[Array], Extra]]:
        stepper = make_stepper(shared(chosen))
        carry = loop(plan, lambda c: stepper.advance(c)[0], stepper.start()[0])
        totals, extra = ends(carry)
        if weights is not None:
            totals = less_controls(
                *plan.estimator.separate(totals, carry.carried), weights
            )
        values = _summed(totals, counted)
        return values, (values, extra)

    chosen = [jnp.asarray(consts[i]) for i in plan.differentiated]
    if plan.reverse:
        jacobian, (values, extra) = jax.jacrev(plain, has_aux=True)(chosen)
        return Sums(values, jacobian, None, extra)
    if plan.tangents == 0:
        values, extra = plain(chosen)[1]
        empty = [[jnp.zeros(x.shape + y.shape) for y in chosen] for x in values]
        return Sums(values, empty, None, extra)
    prepared = _prepared(plan, chosen, shared)
    totals, rows, controls, slopes, extra = _forward(plan, prepared, make_stepper, ends)
    sums = None
    if isinstance(plan.estimator, TiltedPairs):
        other = functools.partial(
            shared, key=bits.wrap(store(bits.streams(key, (), bits.PAIRS)))
        )
        _, changes, values = _prepared(plan, chosen, other)
        pilot = Pilot(totals, rows, slopes[:, 0])
        rows, code = pairs.derivatives(
            plan.estimator, pilot, values, changes, paths, counted, faults
        )
        extra = extra._replace(fault=jnp.minimum(extra.fault, code))
    elif controls is not None:
        sums = moments(rows, controls, slopes, counted)
    totals = _summed(totals, counted)
    return Sums(totals, blocks(plan, totals, _summed(rows, counted)), sums, extra)


def _summed(arrays: list[Array], counted: Bool[Array, " lanes"]) -> list[Array]:
    return [jnp.where(counted, x, 0).sum(-1) for x in arrays]


def blocks(plan: RunPlan, values: list[Array], rows: list[Array]) -> list[list[Array]]:
    """The Jacobian of each value in each constant, from a row for each tangent."""
    nodes = [plan.estimator.program.consts[i] for i in plan.differentiated]
    cuts = np.cumsum([node.size for node in nodes])[:-1]
    return [
        [
            jnp.moveaxis(part, 0, -1).reshape(value.shape + node.shape)
            for part, node in zip(jnp.split(row, cuts), nodes, strict=True)
        ]
        for value, row in zip(values, rows, strict=True)
    ]


def _prepared(
    plan: RunPlan, chosen: list[Array], shared: Callable[[list[Array]], Values]
) -> tuple[Any, ...]:
    """The shared values that move, their tangents, and all the shared values."""
    moving = plan.estimator.moving
    starts = np.cumsum([0] + [value.size for value in chosen])
    basis = [
        jnp.eye(plan.tangents, value.size, -start, value.dtype).reshape(
            -1, *value.shape
        )
        for value, start in zip(chosen, starts, strict=False)
    ]

    def prepare(chosen: list[Array]) -> tuple[Values, Values]:
        values = shared(chosen)
        return {n: x for n, x in values.items() if n in moving and n.dtype}, values

    return _push(prepare, [chosen], [basis])


def _forward(
    plan: RunPlan,
    prepared: tuple[Any, ...],
    make_stepper: Callable[[Values], Stepper | Refilling],
    ends: Callable[[Carry], tuple[list[Array], Extra]],
) -> tuple[Any, ...]:
    """For each path: its totals and their tangents, its controls and theirs, and more.

    The tangents are carried through the loop, so that there is no tape. Only the body is
    differentiated. `jacfwd` of the loop would trace it many times.
    """
    values, changes, everything = prepared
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
    carry, tangents = loop(plan, advance, (eqx.combine(part, rest), tangents))
    part, rest = split(carry)

    def separated(part: PyTree) -> tuple[PyTree, Extra]:
        carry = eqx.combine(part, rest)
        totals, extra = ends(carry)
        return plan.estimator.separate(totals, carry.carried), extra

    (totals, controls), (rows, slopes), extra = _push(separated, [part], [tangents])
    return totals, rows, controls, slopes, extra


def _push(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, ...]:
    """`jax.jvp` with an auxiliary result, for tangents stacked on a first axis."""
    jvp = functools.partial(jax.jvp, function, primals, has_aux=True)
    return jax.vmap(jvp, out_axes=(None, 0, None))(tangents)
