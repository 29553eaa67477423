"""An `EventSystem` as steps, in which every comparison has a fresh draw.

A clock is ranked among the running ones in the step that draws it, and the ranks alone
say which event is next. Each change of order is thus an ordinary threshold.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from ..._core.errors import BiasError
from ..._core.hints import tangent_only
from ..._distributions.base import Distribution
from ..._distributions.continuous import Normal, Uniform
from ..._distributions.primitives import require
from ..._tracing.continuity import continuous
from ..._tracing.signals import counted, tag
from ..._tracing.sources import line_of
from .dynamics import (
    Advance,
    Change,
    Clock,
    Dynamics,
    Limit,
    PerEvent,
    Scalar,
    as_active,
    switch,
)
from .hazards import refuse_underflow
from .timing import Timing

# The time left on a clock that does not run.
_NEVER = 1e30
# Clocks this many roundings apart are made equal. The two phantoms of a change in order
# then have the same times, and meet if the order does not matter.
_TIE = 1024


class Board(NamedTuple):
    """The clock of each event, and last that of the horizon.

    Attributes:
        rank: The order in which they run out, or their number for one that is off.
        drawn: How many lifetimes each event has had.
    """

    left: Float[Array, " clocks"]
    rank: Int[Array, " clocks"]
    drawn: UInt32[Array, " events"]
    age: PerEvent


class Clocks(Dynamics):
    def __init__(self, process: Any, timing: Timing) -> None:
        super().__init__(process, timing)
        self._size = len(process.clocks)
        self.source = line_of(process.active)
        self.change = Change("fire", line_of(process.fire), process.fire)

    def enabled(self, state: PyTree) -> Bool[Array, " events"]:
        return as_active(self.process.active(state), self._size)

    def start(self, state: PyTree, limit: Limit | None, key: PRNGKeyArray) -> Board:
        size, last = self._size, jnp.arange(self._size + 1) == self._size
        left = jnp.where(last, _NEVER if limit is None else limit.last, _NEVER)
        counters = jnp.zeros(size, jnp.uint32)
        empty = Board(left, jnp.where(last, 0, size + 1), counters, jnp.zeros(size))
        return self._wind(empty, self.enabled(state), key)

    def advance(
        self,
        state: PyTree,
        inner: Board,
        now: Clock,
        limit: Limit | None,
        key: PRNGKeyArray,
    ) -> Advance:
        size, (left, rank, drawn, age) = self._size, inner
        first, running = rank == 0, rank <= size
        event, ends = jnp.where(first, jnp.arange(size + 1), 0).sum(), first[-1]
        wait = jnp.where(first, left, 0).sum()
        wait = tag(jnp.where(ends & (limit is None), 0, wait), "moved")

        turn = jnp.where(first[:-1], drawn * size + event.astype(drawn.dtype), 0).sum()
        routing = counted(key, size, turn.astype(drawn.dtype), ~ends)
        following = switch(~ends, state, [lambda: self.fire(state, event, routing)])
        active = self.enabled(following) & ~ends
        kept = running & ~first & jnp.append(active, True)
        rank = jnp.where(kept, (kept & (rank < rank[:, None])).sum(1), size + 1)
        left = jnp.where(kept, left - wait, _NEVER)
        if limit is not None:
            # The horizon's clock is the longest, and would lose the shortest waits.
            last = kept & (jnp.arange(size + 1) == size)
            left = jnp.where(
                last, jnp.maximum(now.after(wait).until(limit.last), 0), left
            )
        board = Board(left, rank, drawn, jnp.where(kept[:-1], age + wait, 0))
        board = self._wind(board, active & ~kept[:-1], key)

        gained = hazard = None
        if self.timing.needs_events and self.process.terminal:
            hazard = self._hazard(jnp.where(running[:-1], age + wait, 0))
            gained = hazard - self._hazard(age)
        return Advance(following, board, wait, event, ~ends, ends, gained, hazard)

    def _wind(self, board: Board, starts: Bool[Array, " events"], key: Array) -> Board:
        """Draw the clocks that start, and rank each among those that run."""
        (left, rank, drawn, age), size = board, self._size
        # Of two that start together, the later is the pivot. It should be the wider.
        clocks = list(enumerate(self.process.clocks))
        clocks.sort(key=lambda pair: not isinstance(pair[1], Uniform | Normal))
        for k, clock in clocks:
            life = _lifetime(clock, k, counted(key, k, drawn[k], starts[k]), starts[k])
            life, here = life.astype(left.dtype), jnp.arange(size + 1) == k
            sides = life, left
            if self.timing.moves:
                sides = lax.stop_gradient(sides)
            running = rank <= size
            place = (running & ~(sides[0] < sides[1])).sum()
            ranked = jnp.where(here, place, rank + (running & (rank >= place)))
            rank = jnp.where(starts[k], ranked, rank)
            left = jnp.where(starts[k], jnp.where(here, _tied(life, left), left), left)
        return Board(left, rank, drawn + starts, age)

    def _hazard(self, ages: PerEvent) -> PerEvent:
        def one(clock: Distribution, age: Scalar) -> Scalar:
            # No hazard has gathered at the age 0, where its slope may be infinite.
            survival = clock.survival(jnp.where(age > 0, age, 1))
            survival = jnp.where((age > 0) & (survival > 0), survival, 1)
            return -jnp.log(survival)

        try:
            for clock in self.process.clocks if self.timing.accrues else ():
                refuse_underflow(clock, ages[0], self.source)
            return jnp.stack(list(map(continuous(one), self.process.clocks, ages)))
        except NotImplementedError as missing:
            raise BiasError(
                f"`SPA` and `Dynkin` need the hazard rate of each clock, but {missing} "
                "Define it, or use `mvd.Auto()`."
            ) from None


def _lifetime(clock: Distribution, number: int, key: Array, used: Array) -> Scalar:
    life, name = jnp.asarray(clock.sample(key)), f"`clocks[{number}]`"
    if life.shape != () or not jnp.issubdtype(life.dtype, jnp.floating):
        raise ValueError(
            f"{name} must be a continuous distribution of one number, but its draw is "
            f"{jax.typeof(life)}."
        )
    # A phantom at a tie with a clock that has just run out may round to below 0.
    held = filter(eqx.is_array_like, jax.tree.leaves(clock))
    scale = sum(abs(jnp.asarray(leaf, float)).max() for leaf in held)
    message = (
        f"{name} drew a negative lifetime. Use a distribution of positive numbers."
    )
    return require(life, used & (life < -1e-5 * scale), message=message)


@continuous
def _tied(life: Scalar, left: Float[Array, " clocks"]) -> Scalar:
    close = abs(left - life) <= _TIE * jnp.finfo(life.dtype).eps * life
    other = jnp.where(close, left, 0).max()
    return jnp.where(close.any(), other + tangent_only(life - other), life)
