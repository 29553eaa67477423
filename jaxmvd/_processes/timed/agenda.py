"""An `EventSystem` as steps on arrays, with constants, speeds and laws that change.

The clock that is due first fires. No comparison of times moves: `Rivalry` accounts for
the order of events, from the signals that `Agenda` leaves in the step.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from ..._core.hints import store, tangent_only
from ..._distributions.primitives import require
from ..._distributions.ranges import least_resolved
from ..._graph.staircases import CONTINUOUS
from ..._tracing.continuity import continuous
from ..._tracing.signals import counted, refuse, signal, tag
from ..._tracing.sources import line_of, quote
from .dynamics import (
    Advance,
    Change,
    Clock,
    Dynamics,
    Limit,
    Scalar,
    as_active,
    for_each,
    switch,
)
from .hazards import (
    gathered,
    hazard_rate,
    is_singular,
    piles_up_at_zero,
    refuse_underflow,
    step_score,
    still,
)
from .lifetimes import Flags, Group, Kind, Lives, Part, as_clocks, find_groups
from .timing import Timing

# Constants tie if they are this many roundings of their lengths apart, and one ties with
# a time of the horizon within so many roundings of that.
_TIE, _END_TIE = 128, 8
# The age at which the hazard rate of a clock that has just started is read.
_YOUNGEST = 1e-12
# Not infinity, since a test for that would make a site of each division in a clock.
_NEVER = 1e30


class Board(NamedTuple):
    """The clocks, group after group. All is 0 for one that does not run.

    Attributes:
        left, age: The work that it has still to do, and that it has done.
        drawn: How many lifetimes it has used.
        laws: If `clocks` is a function, the laws from which those with a hazard came.
    """

    running: Flags
    left: Lives
    age: Lives
    drawn: UInt32[Array, " clocks"]
    laws: tuple[Any, ...]


class _Turn(NamedTuple):
    """What is due next. Each vector ends with an entry for the horizon.

    Attributes:
        due: The time until a clock runs out, or 0 if it is not `ticking`.
        tied, first: Those that are due at the end of the wait, and the one that fires.
    """

    wait: Scalar
    event: Int[Array, ""]
    due: Float[Array, " clocks+1"]
    ticking: Bool[Array, " clocks+1"]
    tied: Bool[Array, " clocks+1"]
    first: Bool[Array, " clocks+1"]


class Agenda(Dynamics):
    def __init__(self, process: Any, timing: Timing) -> None:
        super().__init__(process, timing)
        self.source = line_of(process.active)
        self.change = Change("fire", line_of(process.fire), process.fire)
        self._varies = callable(process.clocks)

    def _clocks(self, state: PyTree, time: Scalar) -> Sequence[Any]:
        if not self._varies:
            return self.process.clocks
        clocks = self.process.clocks(state, tag(time, "time"))
        return as_clocks(clocks, "`clocks` must return")

    def _lay_out(self, groups: list[Group]) -> None:
        sizes = [len(group.events) for group in groups]
        ends = [0, *itertools.accumulate(sizes)]
        self._groups = list(zip(groups, map(slice, ends, ends[1:]), strict=True))
        self._random = [pair for pair in self._groups if pair[0].kind is Kind.HAZARD]
        self._size = ends[-1]
        self._events = np.concatenate([group.events for group in groups])
        self._kinds = np.repeat([group.kind for group in groups], sizes)

    def _placed(self, vector: Array) -> Array:
        """From the order of the events to that of the board."""
        cuts = np.flatnonzero(np.diff(self._events) != 1) + 1
        runs = np.split(self._events, cuts)
        if len(runs) > len(self._groups) + 2:
            return vector[self._events]
        return jnp.concatenate([vector[run[0] : run[-1] + 1] for run in runs])

    def enabled(self, state: PyTree) -> Flags:
        return as_active(self.process.active(state), self._size)

    def start(self, state: PyTree, limit: Limit | None, key: PRNGKeyArray) -> Board:
        clocks = self._clocks(state, jnp.zeros(()))
        self._lay_out(find_groups(clocks, stored=self._varies))
        laws = [group.law(clocks) for group, _ in self._random if self._varies]
        zeros = jnp.zeros(self._size)
        empty = Board(
            jnp.zeros(self._size, bool),
            zeros,
            zeros,
            jnp.zeros(self._size, jnp.uint32),
            jax.tree.map(jnp.zeros_like, tuple(laws)),
        )
        return self._wind(empty, self._placed(self.enabled(state)), clocks, key)

    def advance(
        self,
        state: PyTree,
        inner: Board,
        now: Clock,
        limit: Limit | None,
        key: PRNGKeyArray,
    ) -> Advance:
        size, speed = self._size, self._speeds(state, inner.running)
        turn = self._next(inner, speed, now, limit)
        # Phantoms make a `rival` run out at the same moment, and perhaps go `ahead`.
        rival = jnp.arange(size + 1) == tag(jnp.asarray(-1), "rival", kept=True)
        ahead = tag(jnp.asarray(False), "ahead", kept=True)
        events = np.append(self._events, size)
        first = jnp.where(ahead, rival, turn.first)[:-1]
        event = jnp.where(ahead, jnp.where(rival, events, 0).sum(), turn.event)
        event = tag(event, "turn")
        ends, wait = event == size, tag(turn.wait, "moved")

        uses = jnp.where(first, inner.drawn, 0).sum(dtype=jnp.uint32)
        number = uses * np.uint32(size) + event.astype(jnp.uint32)
        routing = counted(key, len(self._groups), number, ~ends)
        following = switch(~ends, state, [lambda: self.fire(state, event, routing)])
        active = self._placed(self.enabled(following))

        work = speed * wait
        age, left = inner.age + work, inner.left - work
        rest = jnp.maximum(lax.stop_gradient(left), 0)
        left = jnp.where((turn.tied | rival)[:-1], 0, rest) + tangent_only(left)
        kept = inner.running & active & ~first
        # A lifetime that has had no effect serves again, so that more phantoms meet.
        used = first | (lax.stop_gradient(age) > 0) | (self._kinds != Kind.HAZARD)
        board = Board(
            kept,
            jnp.where(kept, left, 0),
            jnp.where(kept, age, 0),
            inner.drawn + (inner.running & ~kept & used).astype(jnp.uint32),
            inner.laws,
        )
        clocks = self._clocks(following, now.after(wait).time)
        board = self._wind(board, active & ~kept, clocks, key)

        gained = hazard = None
        if self.timing.moves:
            gained, hazard = self._hazards(inner, speed, age)
        else:
            self._signal(inner, speed, age, turn)
            # The order of an event and the horizon can matter to a terminal cost alone.
            racers = (self._kinds != Kind.HAZARD).sum()
            if racers + bool(limit and self.process.terminal) > 1:
                signal(turn.tied, "tied")
            if racers and limit and self.process.terminal:
                sudden = lax.stop_gradient(wait) == 0
                signal(jnp.stack([sudden, self._shows(state, following)]), "cascade")
        return Advance(following, board, wait, event, ~ends, ends, gained, hazard)

    def _shows(self, before: PyTree, after: PyTree) -> Bool[Array, ""]:
        """Whether an event changes the terminal cost."""
        with jax.named_scope(CONTINUOUS):
            one, other = (
                jax.tree.leaves(self.process.terminal(x)) for x in (before, after)
            )
            changes = [jnp.any(x != y) for x, y in zip(one, other, strict=True)]
        return jnp.any(jnp.asarray(changes))

    def _speeds(self, state: PyTree, running: Flags) -> Lives:
        if self.process.speeds is None:
            return running.astype(float)
        speed = self._placed(for_each(self.process.speeds(state), "speeds", self._size))
        speed = jnp.where(running, speed, 0)
        return require(
            speed,
            ~((speed >= 0) & (speed < jnp.inf)),
            message=f"`speeds`{quote(line_of(self.process.speeds))}returned a speed "
            "that is negative, infinite or NaN for an active event. Give 0 to pause one.",
        )

    def _next(
        self, board: Board, speed: Lives, now: Clock, limit: Limit | None
    ) -> _Turn:
        left, age, pace = lax.stop_gradient((board.left, board.age, speed))
        size, eps = self._size, jnp.finfo(left.dtype).eps
        ticking = (pace > 0) & (left < _NEVER)
        due, span = jnp.where(ticking, board.left, 0), jnp.where(ticking, left + age, 0)
        if self.process.speeds is not None:
            due /= jnp.where(ticking, speed, 1)
            span /= jnp.where(ticking, pace, 1)
        until = leeway = jnp.zeros_like(now.time)
        if limit is not None:
            until, leeway = now.until(limit.next), lax.stop_gradient(limit.next)
            leeway, rest = _END_TIE * eps * leeway, lax.stop_gradient(until)
            until = jnp.where(rest > leeway / 4, rest, 0) + tangent_only(until)
        due, ticking = jnp.append(due, until), jnp.append(ticking, limit is not None)
        times = store(jnp.where(ticking, lax.stop_gradient(due), _NEVER))

        # A clock with a hazard ties with nothing, except in a phantom, where it is next.
        planned = np.append(self._kinds != Kind.HAZARD, True)
        start = int(planned.argmax())
        slack = jnp.append(_TIE * eps * span, leeway)
        soonest, reach = store((times[start:].min(), (times + slack)[start:].min()))
        tied = (times - slack <= reach)[start:]
        if start:
            chance = times[:start].min()
            wins = (times[:start] <= chance) & (chance <= soonest)
            tied = jnp.append(wins, tied & (soonest < chance))
            soonest = jnp.minimum(soonest, chance)
        tied, events = tied & ticking, np.append(self._events, size)
        event = jnp.where(tied, events, size).min()
        first = event == events
        wait = jnp.where(soonest < _NEVER, soonest, 0)
        wait += tangent_only(jnp.where(first, due, 0).sum())
        return _Turn(wait, event, due, ticking, tied, first)

    def _wind(
        self, board: Board, starts: Flags, clocks: Sequence[Any], key: PRNGKeyArray
    ) -> Board:
        """Draw the clocks that start."""
        lives, laws = [], []
        for salt, (group, place) in enumerate(self._groups):
            law, new, drawn = group.law(clocks), starts[place], board.drawn[place]
            if group.merged:
                own = counted(key, salt, drawn, new)
            elif group.shapes == ((),):
                own = counted(key, salt, drawn[0], new[0])
            else:
                own = jax.random.fold_in(key, salt)

            def draw(
                law: Any, group: Group = group, own: Any = own, new: Any = new
            ) -> Any:
                return group.draw(law, own, new, held=not self.timing.moves)

            lives.append(self._where_valid(draw, group, law, new))
            if self._varies and group.kind is Kind.HAZARD:
                kept = _choose(group, board.running[place], board.laws[salt], None)
                laws.append(_choose(group, new, law, kept))
        left = jnp.where(starts, jnp.concatenate(lives), board.left)
        return Board(board.running | starts, left, board.age, board.drawn, tuple(laws))

    def _where_valid(
        self, function: Callable[[Any], Any], group: Group, law: Any, valid: Flags
    ) -> Any:
        """`function(law)`. A function `clocks` need make no sense where not `valid`."""
        if not self._varies or group.kind is Kind.CONSTANT:
            return function(law)
        if group.merged:
            places = jnp.arange(len(valid))
            one = places == jnp.where(valid, places, -1).max()
            lent = jax.tree.map(lambda x: jnp.where(one, x, 0).sum(), law)
            law = _choose(group, valid, law, lent)
        like = jax.eval_shape(lambda: function(law))
        nothing = lambda: jax.tree.map(jnp.zeros_like, like)  # noqa: E731
        return lax.cond(valid.any(), lambda: function(law), nothing)

    def _each_law(
        self, function: Callable[..., Any], board: Board, *vectors: Array
    ) -> Any:
        """`function(group, law, *vectors)` for the clocks that have a hazard, joined."""
        results = []
        for number, (group, place) in enumerate(self._random):
            law = board.laws[number] if self._varies else group.law(self.process.clocks)

            def own(law: Any, group: Group = group, place: slice = place) -> Any:
                return function(group, law, *(vector[place] for vector in vectors))

            results.append(self._where_valid(own, group, law, board.running[place]))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)

    def _signal(self, board: Board, speed: Lives, age: Lives, turn: _Turn) -> None:
        """Leave what `Rivalry` reads. Its attributes say what each signal is."""
        stalled = jnp.where(board.running & (lax.stop_gradient(speed) == 0), speed, 0)
        signal(jnp.concatenate([stalled, turn.due]), "motion")
        for name in ("ticking", "first"):
            signal(getattr(turn, name), name)
        if not self._random:
            return

        def read(
            group: Group,
            law: Any,
            life: Lives,
            before: Lives,
            after: Lives,
            fires: Flags,
        ) -> Any:
            inside, edges = (group.only(law, x) for x in (Part.SCORE, Part.TIME))
            ages, fixed = lax.stop_gradient((before, after)), jax.tree.map(still, law)
            score = step_score(inside, life, *ages, fires)
            older = jnp.where(ages[1] > 0, after, _YOUNGEST + tangent_only(after))
            rate = lax.stop_gradient(hazard_rate(edges, older))
            piles_up = piles_up_at_zero(fixed, life)
            early = (life <= least_resolved(life.dtype)) & piles_up
            gained = gathered(fixed, ages[1]) - gathered(fixed, ages[0])
            surprise = jnp.where(piles_up, 0, fires.astype(life.dtype) - gained)
            hazard, singular = gathered(edges, older), is_singular(fixed, life)
            return score, surprise, hazard, rate, singular, early

        life = lax.stop_gradient(board.age + board.left)
        score, surprise, hazard, rate, singular, early = self._each_law(
            read, board, life, board.age, age, turn.first
        )
        count = len(score)
        signal((turn.ticking[:count] & early).sum() > 1, "underflow")
        for number, (group, place) in enumerate(self._random):
            law = board.laws[number] if self._varies else group.law(self.process.clocks)
            leaves = sum(map(jnp.sum, jax.tree.leaves(law)), jnp.zeros(()))
            flag = (board.running[place] & singular[place]).any()
            signal(jnp.where(flag, 1 + tangent_only(leaves), 0), f"singular {number}")
        signal(jnp.where(board.running[:count], score, 0).sum(), "score")
        signal(jnp.where(board.running[:count], surprise, 0), "surprises")
        signal(board.left, "left")
        signal(jnp.where(turn.ticking[:count], hazard, 0), "hazard")
        pace = lax.stop_gradient(speed[:count])
        signal(jnp.where(turn.ticking[:count], rate * pace, 0), "pace")

    def _hazards(self, board: Board, speed: Lives, age: Lives) -> tuple[Any, Any]:
        """For the methods whose times move: those of `Advance`, and their refusals."""
        others = "`Pathwise`, `SPA` and `Dynkin` would be biased. Use `mvd.Auto()`."
        if self._varies:
            refuse(
                jnp.asarray(True),
                f"These `clocks`{quote(line_of(self.process.clocks))}are a function, "
                f"whose result may change with the order of events. {others}",
            )
        if self.process.speeds is not None:
            refuse(
                board.running & (speed == 0),
                f"These `speeds`{quote(line_of(self.process.speeds))}pause a clock, so "
                f"the order of events matters. {others}",
            )
        if not (self.timing.needs_events and self.process.terminal):
            return None, None
        if (self._kinds != Kind.HAZARD).any():
            refuse(
                jnp.asarray(True),
                f"For this terminal cost{quote(line_of(self.process.terminal))}`SPA` and "
                "`Dynkin` need the hazard rate of each clock, and a constant or a law "
                "with no differentiable `survival` has none. Use `mvd.Auto()`.",
            )
            return jnp.zeros_like(age), jnp.zeros_like(age)

        def read(_: Group, law: Any, *ages: Lives) -> list[Lives]:
            if self.timing.accrues:
                refuse_underflow(law, ages[0], self.source)
            return [continuous(gathered)(law, x) for x in ages]

        before, after = self._each_law(read, board, board.age, age)
        places = np.argsort(self._events)
        return (after - before)[places], after[places]


def _choose(group: Group, flags: Flags, law: Any, other: Any) -> Any:
    """The leaves of `law` for the flagged clocks, and else those of `other`, or 0."""
    flag = flags if group.merged else flags[0]
    other = jax.tree.map(jnp.zeros_like, law) if other is None else other
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), law, other)
