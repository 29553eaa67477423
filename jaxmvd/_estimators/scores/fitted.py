"""One run that keeps a tape, from which the weights of its scores are found."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._analysis.sites import Sites
from ..._core.faults import Code, least
from ..._core.folds import total
from ..._core.hints import tangent_only
from ..._graph.nodes import Node
from ..._graph.program import Program
from ..base import Batch, Estimator, Lane, Outcome, where
from ..flows.sensitivity import Memory
from ..one_run.weights import weighed
from .base import Report, Scoring
from .regressors import Surprises, features
from .values import Rows, Weights, weigh

# The most rows of even length, and the most that one fit serves.
_MOST_ROWS, _BLOCK = 48, 8
# If the end is not known, each row is longer than the last, up to this step.
_LAST_STEP, _ROWS_A_DOUBLING = 8192, 16


def _row_of_each_step(program: Program) -> np.ndarray:
    """Later steps than these go in the last row."""
    steps = np.arange(min(program.limit, _LAST_STEP))
    if program.transition.done is None or program.limit <= 4 * _MOST_ROWS:
        return steps // -(-len(steps) // _MOST_ROWS)
    doublings = np.log2(1 + steps / (1.5 * _ROWS_A_DOUBLING))
    return (_ROWS_A_DOUBLING * doublings + 0.5).astype(int)


class _Tape(NamedTuple):
    """`rows` and `scores` have a spare last row, and `open` the sums of the present one."""

    start: tuple[Array, Array]
    scores: Float[Array, "rows lanes"]
    score: Float[Array, " lanes"]
    rows: Rows
    open: tuple[Array, Array]


class _Carried(NamedTuple):
    step: Int[Array, ""]
    rare: Bool[Array, " lanes"]
    tape: _Tape | None


class FittedScore(Scoring):
    treatment = "score with a fitted value function"

    def __init__(
        self, sites: Sites, differentiated: Sequence[Node], paths: int, reason: str
    ) -> None:
        super().__init__(sites, differentiated, paths, reason)
        program = sites.program
        # A step's surprises serve only the scores that come before it.
        earlier = program.limit > 1 or self._held[True] or sites.start.flips
        own = self._site and self._site.surprises
        self._surprises = Surprises(program, own, needed=bool(earlier))
        self._features = functools.partial(
            features, program, self._site.hidden if self._site else ()
        )
        self._row_of = _row_of_each_step(program)
        rows = int(self._row_of[-1]) + 1
        blocks = -(-rows // _BLOCK)
        self._block = -(-rows // blocks)
        self._rows = blocks * self._block
        self._weights: Weights | None = None
        # One step from one state leaves nothing to fit but the mean.
        fits = earlier or any(leaf.varies for leaf in program.start.state)
        self.tape = 32 * self._rows if fits else 0

    def observe(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[Outcome, Report, Memory]:
        outcome, report, memory = super().observe(lane, memory)
        surprises = None if lane.first else self._surprises.read(lane.fixed)
        return outcome, report._replace(surprises=surprises), memory

    def settle(
        self, batch: Batch, report: Report, carried: _Carried | None
    ) -> tuple[list[Array] | None, _Carried, Code]:
        score = where(batch.alive, report.score, 0)
        rare = where(batch.alive, report.rare, False)
        step = jnp.zeros((), int) if carried is None else carried.step + 1
        rare = rare if carried is None else rare | carried.rare
        if self._weights is not None:
            rows = self._weights.rows[self._row(step - 1)]
            terms = self._terms(
                score * (self._weights.start if carried is None else rows)
            )
            return terms, _Carried(step, rare, None), least([])
        if not self.tape:
            costs = (where(batch.alive, x, 0) for x in batch.outcome.costs)
            terms = [weighed(score, x, batch.counted) for x in costs]
            return terms, _Carried(step, rare, None), least([])
        lanes = len(batch.counted)
        costs = [x.astype(float).reshape(-1, lanes) for x in batch.outcome.costs]
        costs = where(batch.alive, jnp.concatenate(costs), 0)
        if carried is None or carried.tape is None:
            tape = self._blank(batch, score, costs)
        else:
            surprises = where(batch.alive, report.surprises, 0)  # pyright: ignore
            tape = self._record(carried.tape, step - 1, batch, score, surprises, costs)
        return None, _Carried(step, rare, tape), least([])

    def _row(self, step: Array) -> Array:
        return jnp.asarray(self._row_of)[jnp.clip(step, 0, len(self._row_of) - 1)]

    def _blank(self, batch: Batch, score: Array, costs: Array) -> _Tape:
        lanes = len(batch.counted)
        state = jax.eval_shape(lambda x: self._features(x, lanes), batch.outcome.state)
        surprises = jnp.zeros((self._surprises.count, lanes))
        rows = (
            jnp.zeros((self._rows + 1, *x.shape)) for x in (state, surprises, costs)
        )
        return _Tape(
            (score, costs),
            jnp.zeros((self._rows + 1, lanes)),
            jnp.zeros_like(score),
            Rows(*rows),
            (surprises, jnp.zeros_like(costs)),
        )

    def _record(
        self, tape: _Tape, step: Array, batch: Batch, score: Array, *more: Array
    ) -> _Tape:
        row = self._row(step)
        new = (step == 0) | (row != self._row(step - 1))
        score, surprises, costs = (
            jnp.where(new, 0, old) + x
            for old, x in zip((tape.score, *tape.open), (score, *more), strict=True)
        )
        state = self._features(lax.stop_gradient(batch.state), len(score))

        def put(rows: Array, value: Array, place: Array = row) -> Array:
            return lax.dynamic_update_index_in_dim(rows, value, place, 0)

        rows = Rows(
            put(
                tape.rows.features,
                where(batch.alive, state, 0),
                jnp.where(new, row, self._rows),
            ),
            put(tape.rows.surprises, surprises),
            put(tape.rows.costs, costs),
        )
        return _Tape(
            tape.start, put(tape.scores, score), score, rows, (surprises, costs)
        )

    def _weigh(self, carried: _Carried, counted: Bool[Array, " lanes"]) -> Weights:
        assert carried.tape is not None
        rows, start = lax.stop_gradient((carried.tape.rows, carried.tape.start[1]))
        used = self._row(carried.step - 1) + 1
        return weigh(rows, start, used, counted, self.group, self._block)

    def _terms(self, flat: Float[Array, "costs lanes"]) -> list[Array]:
        costs = self.program.transition.costs
        parts = jnp.split(flat, np.cumsum([cost.size for cost in costs])[:-1])
        return [
            tangent_only(part.reshape(*cost.shape, -1).astype(cost.dtype))
            for part, cost in zip(parts, costs, strict=True)
        ]

    def finish(
        self, carried: _Carried, counted: Bool[Array, " lanes"]
    ) -> tuple[list[Array] | None, Code]:
        if carried.tape is None:
            return None, least([])
        weights = self._weigh(carried, counted)
        later = total(weights.rows * carried.tape.scores[:, None], [0])
        return self._terms(weights.start * carried.tape.start[0][None] + later), least(
            []
        )

    def replaying(self, carried: _Carried, counted: Bool[Array, " lanes"]) -> Estimator:
        other = copy.copy(self)
        other._weights, other.tape = self._weigh(carried, counted), 0
        return other

    def incomplete(self, carried: _Carried) -> Bool[Array, " lanes"]:
        return carried.rare

    def differentiable(self, carried: _Carried) -> PyTree:
        flags: Any = carried.tape and ((True, False), True, True, False, False)
        return _Carried(False, False, flags and _Tape(*flags))  # pyright: ignore
