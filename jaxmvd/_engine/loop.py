"""The loop over the steps of a chunk of paths."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.errors import Kind, Problem
from .._core.faults import Code, Faults, least
from .._estimators.base import Estimator
from .._graph.program import Stage
from .stepper import Carry

_Looped = TypeVar("_Looped")

# Reverse mode costs about as much as carrying this many tangents forward.
_TANGENTS_A_COTANGENT = 12
# The most numbers on a tape. A longer run is checkpointed instead.
_LONGEST_TAPE = 2**26
_FEWEST_CHECKPOINTS, _MOST_CHECKPOINTS = 8, 150

_NAN_COST = Problem(
    Kind.COST, "The cost that `step` or `terminal` returns is NaN on some path."
)


@dataclasses.dataclass(frozen=True)
class RunPlan:
    """`differentiated` holds the positions of some of the model's constants."""

    estimator: Estimator
    differentiated: tuple[int, ...] = ()

    @functools.cached_property
    def tangents(self) -> int:
        return sum(self.estimator.program.consts[i].size for i in self.differentiated)

    @functools.cached_property
    def reverse(self) -> bool:
        program = self.estimator.program
        cotangents = sum(cost.size for cost in program.transition.costs)
        cotangents *= program.limit if program.per_step else 1
        # JAX cannot reverse a `while_loop` of the user's.
        loops = any(node.params.get("forward_only") for node in self.estimator.moving)
        return self.tangents > _TANGENTS_A_COTANGENT * cotangents and not loops

    @property
    def tape(self) -> int:
        """About how many numbers a path keeps of its past."""
        return self.estimator.tape * (16 + (0 if self.reverse else self.tangents)) // 16

    @property
    def refills(self) -> bool:
        """Whether a lane can take one path after another."""
        program = self.estimator.program
        stops = program.transition.done is not None and program.tolerance is None
        # A path's start is then computed on every step.
        cheap = 4 * self._size(program.start) <= self.step_size
        possible = stops and self.estimator.reusable and not self.reverse
        return possible and cheap

    @functools.cached_property
    def step_size(self) -> int:
        """How many numbers one step of one path computes."""
        return self._size(self.estimator.program.transition)

    def _size(self, stage: Stage) -> int:
        nodes = self.estimator.program.graph.ancestry(stage.targets)
        return sum(node.size for node in nodes if node.varies)


def finish(
    estimator: Estimator, carry: Carry, counted: Array, faults: Faults
) -> tuple[list[Array], Code]:
    """The total of each path, and the worst fault of any."""
    terms, code = estimator.finish(carry.carried, counted)
    codes = [code, carry.fault.min()]
    if carry.alive is not None:
        for who, left in (
            ("A path", carry.alive),
            ("A phantom", estimator.unfinished(carry.carried)),
        ):
            message = f"{who} {estimator.program.overflow}"
            codes.append(faults.flag(Problem(Kind.UNFINISHED, message), jnp.any(left)))
    codes += [faults.flag(_NAN_COST, jnp.isnan(x).any()) for x in carry.totals.values]
    assert terms is None or not estimator.program.per_step, "A term has no step."
    totals = carry.totals if terms is None else carry.totals.add(terms)
    return totals.values, least(codes)


def loop(
    plan: RunPlan, advance: Callable[[_Looped], _Looped], start: _Looped
) -> _Looped:
    """Advance a `Carry`, or a pair that begins with one, until all is finished."""
    limit = plan.estimator.program.limit

    def carry_of(looped: Any) -> Carry:
        return looped if isinstance(looped, Carry) else looped[0]

    def unfinished(looped: _Looped) -> Array:
        carry = carry_of(looped)
        more = carry.step < np.uint32(limit)
        if carry.alive is None:
            return more
        busy = carry.alive | plan.estimator.unfinished(carry.carried)
        if carry.waiting is None:
            return more & jnp.any(busy)
        return jnp.where(busy, jnp.where(more, 1, 2), carry.waiting).max() == 1

    first = carry_of(start)
    tape = limit * first.fault.size * (plan.step_size + 4 * plan.estimator.copies)
    if limit == 0:
        return start
    if not plan.reverse and plan.tangents:
        return lax.while_loop(unfinished, advance, start)
    if first.alive is None and not (plan.reverse and tape > _LONGEST_TAPE):
        return lax.scan(lambda x, _: (advance(x), None), start, length=limit)[0]
    if not plan.reverse:
        return lax.while_loop(unfinished, advance, start)
    size = sum(leaf.size for leaf in jax.tree.leaves(start))
    # With the root of twice the steps as checkpoints, each step is taken again once.
    count = min(math.isqrt(2 * limit) + 1, _MOST_CHECKPOINTS, _LONGEST_TAPE // size)
    return eqxi.while_loop(
        unfinished,
        advance,
        start,
        max_steps=limit,
        kind="checkpointed",
        checkpoints=max(count, min(limit, _FEWEST_CHECKPOINTS)),
    )
