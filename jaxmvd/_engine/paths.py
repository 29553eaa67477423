"""The sum of the totals of a chunk of paths, and its Jacobian."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

from .._errors import Kind, Problem
from .._estimators.base import Estimator
from .._faults import CLEAR, Code, Faults, least
from .stepper import Carry, Stepper, prelude, prelude_fault

# Reverse mode costs about as much as carrying this many tangents forward.
_TANGENTS_A_COTANGENT = 12
# The most numbers on a tape. A longer run is checkpointed instead.
_LONGEST_TAPE = 2**26

_NAN_COST = Problem(
    Kind.COST, "The cost that `step` or `terminal` returns is NaN on some path."
)


@dataclasses.dataclass(frozen=True)
class Job:
    """`differentiated` holds the positions of some of the model's constants."""

    estimator: Estimator
    differentiated: tuple[int, ...] = ()

    @functools.cached_property
    def tangents(self) -> int:
        return sum(self.estimator.model.consts[i].size for i in self.differentiated)

    @functools.cached_property
    def reverse(self) -> bool:
        model = self.estimator.model
        cotangents = sum(cost.size for cost in model.transition.costs)
        # JAX cannot reverse a `while_loop` of the user's.
        loops = any(node.op == "while" for node in self.estimator.moving)
        return self.tangents > _TANGENTS_A_COTANGENT * cotangents and not loops

    @functools.cached_property
    def step_size(self) -> int:
        """How many numbers one step of one path computes."""
        model = self.estimator.model
        nodes = model.graph.ancestry(model.transition.targets)
        return sum(node.size for node in nodes if node.varies)


def run_chunk(
    job: Job,
    consts: Sequence[Any],
    key: Array,
    paths: UInt32[Array, " lanes"],
    counted: Bool[Array, " lanes"],
    faults: Faults,
) -> tuple[list[Array], list[list[Array]], Code]:
    """The sum for each cost, its Jacobian in each differentiated constant, a fault."""

    def sums(chosen: list[Array]) -> tuple[list[Array], tuple[list[Array], Code]]:
        given = dict(zip(job.differentiated, chosen, strict=True))
        values = [given.get(i, const) for i, const in enumerate(consts)]
        totals, code = _totals(job, values, key, paths, faults)
        result = [jnp.where(counted, total, 0).sum(-1) for total in totals]
        return result, (result, code)

    if not job.differentiated:
        values, code = sums([])[1]
        return values, [[] for _ in values], code
    differentiate = jax.jacrev if job.reverse else jax.jacfwd
    chosen = [consts[i] for i in job.differentiated]
    jacobian, (values, code) = differentiate(sums, has_aux=True)(chosen)
    return values, jacobian, code


def _totals(
    job: Job, consts: Sequence[Any], key: Array, paths: Array, faults: Faults
) -> tuple[list[Array], Code]:
    estimator = job.estimator
    shared = prelude(estimator, consts, key)
    code = prelude_fault(estimator, shared, faults)
    stepper = Stepper(estimator, shared, paths, faults)
    carry, _ = stepper.start()
    if carry.alive is not None:
        carry = carry._replace(alive=carry.alive & (code == CLEAR))
    carry = _loop(job, lambda carry: stepper.advance(carry)[0], carry)
    terms, other = estimator.finish(carry.carried)
    totals = carry.totals if terms is None else carry.totals.add(terms)
    return totals.values, final_fault(estimator, carry, faults, least([code, other]))


def final_fault(estimator: Estimator, carry: Carry, faults: Faults, code: Code) -> Code:
    codes = [code, carry.fault.min()]
    if carry.alive is not None:
        for who, left in (
            ("A path", carry.alive),
            ("A phantom", estimator.unfinished(carry.carried)),
        ):
            message = (
                f"{who} took `max_steps` = {estimator.model.limit} steps without "
                "stopping. Raise `max_steps` of `Until`, or pass `truncate=True` to end "
                "paths there."
            )
            codes.append(faults.flag(Problem(Kind.UNFINISHED, message), jnp.any(left)))
    codes += [faults.flag(_NAN_COST, jnp.isnan(x).any()) for x in carry.totals.values]
    return least(codes)


def _loop(job: Job, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
    limit = job.estimator.model.limit

    def unfinished(carry: Carry) -> Array:
        more = carry.step < np.uint32(limit)
        if carry.alive is None:
            return more
        return more & jnp.any(carry.alive | job.estimator.unfinished(carry.carried))

    tape = limit * carry.fault.size * (job.step_size + 4 * job.estimator.copies)
    if limit == 0:
        return carry
    if carry.alive is None and not (job.reverse and tape > _LONGEST_TAPE):
        return lax.scan(lambda carry, _: (advance(carry), None), carry, length=limit)[0]
    if not job.reverse:
        return lax.while_loop(unfinished, advance, carry)
    return eqxi.while_loop(
        unfinished, advance, carry, max_steps=limit, kind="checkpointed"
    )
