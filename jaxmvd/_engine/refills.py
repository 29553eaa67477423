"""Give a lane its next path as soon as its last has stopped."""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

from .._core.faults import CLEAR
from .._estimators.base import Outcome, where
from .._graph.evaluate import Values
from .stepper import Carry, Stepper
from .sums import Sum


class Queue(NamedTuple):
    """A lane takes every `stride`-th path below `end`. None is dropped for its length."""

    stride: int
    end: int


class Refilling:
    """A stepper whose lanes each have their own step, and add up all their paths."""

    def __init__(self, stepper: Stepper, queue: Queue) -> None:
        self._stepper, self._queue = stepper, queue
        self.differentiable = stepper.differentiable

    def using(self, values: Values) -> "Refilling":
        other = copy.copy(self)
        other._stepper = self._stepper.using(values)
        return other

    def start(self) -> tuple[Carry, Outcome]:
        carry, outcome = self._stepper.start()
        paths = self._stepper.paths
        return carry._replace(
            step=jnp.zeros_like(paths),
            totals=Sum.of(
                carry.totals.values, terms=2**31, rough=self._stepper.estimator.rough
            ),
            path=paths,
            waiting=self._has_next(paths),
        ), outcome

    def advance(self, carry: Carry) -> tuple[Carry, Outcome]:
        assert not (carry.alive is None or carry.path is None or carry.waiting is None)
        busy = carry.alive | self._stepper.estimator.unfinished(carry.carried)
        free = ~busy & carry.waiting
        path = jnp.where(free, carry.path + np.uint32(self._queue.stride), carry.path)
        stepper = self._stepper.on(path)
        new = stepper.start()[0]
        state, memory = jax.tree.map(
            lambda x, y: where(free, x, y),
            (new.state, new.memory),
            (carry.state, carry.memory),
        )
        fault = jnp.minimum(carry.fault, new.fault)
        carry = carry._replace(
            step=jnp.where(busy, carry.step, 0),
            state=state,
            alive=(carry.alive | free) & (fault == CLEAR),
            fault=fault,
            memory=memory,
        )
        following, outcome = stepper.advance(carry)
        waiting = self._has_next(path) & (fault == CLEAR)
        return following._replace(path=path, waiting=waiting), outcome

    def _has_next(self, paths: UInt32[Array, " lanes"]) -> Bool[Array, " lanes"]:
        return paths < np.uint32(self._queue.end - self._queue.stride)
