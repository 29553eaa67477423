"""The site of an `Agenda`: the laws of its clocks, and the order of its events.

A parameter of a law is scored, by the hazard of each clock for as long as it ran. A
constant, a speed, an end of a support or a time of the horizon moves the times instead.
A running clock with a hazard then changes places with each event at its hazard rate, and
phantoms take the two orders. Two clocks without one must not care about their order.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._analysis.dependence import Dependence, moved_jumps, upstream
from ..._core.errors import BiasError, Kind, Problem
from ..._core.faults import Code, least
from ..._core.hints import store, tangent_only
from ..._distributions import counts
from ..._distributions.laws import Counts, Flags, Reals
from ..._estimators.base import Batch, Events, Lane, Outcome
from ..._estimators.flows.trial import Trial, push
from ..._estimators.phantoms.couplings import run_alike
from ..._estimators.phantoms.slots import Slots
from ..._estimators.process_site import ProcessSite
from ..._graph.evaluate import Values, evaluate
from ..._graph.nodes import Node
from ..._graph.program import Program
from ..._tracing.signals import tag_p, tagged
from ..._tracing.sources import quote

# A smaller share of the largest tangent of a wait so far is taken for rounding.
_STILL = 2e-5
# The two orders of two events agree if they are this many roundings apart.
_ROUNDINGS = 16

_PROBLEMS = {
    "race": "A parameter moves the time of an event of this system{}past that of another, "
    "or past a time of the horizon. Neither has a hazard rate, as a constant has none, "
    "and their order matters. Give the moving clock a law, such as a narrow "
    "`mvd.Gamma`, and let the parameter move that in place of a constant or a speed. If "
    "the other is the horizon, it is enough to pay `terminal` as a `cost`, or to end by "
    "`Until`.",
    "stall": "A parameter moves a speed of this system{}where that speed is 0. Its clock "
    "never runs there, so the gradient would miss its event. Keep the speed above 0, or "
    "multiply it by a flag of the state.",
    "times": "A parameter moves a constant, a speed, the support of a clock or the "
    "horizon of this system{}so that the times of events move, which this method would "
    "miss. Use `mvd.Auto()`.",
    "singular": "A clock of this system{}has a law that its density does not describe: it "
    "has no width, as at a `scale` of 0, or it is your own, and its draws round to an end "
    "or a chance in it is 0 or 1. Move the parameter inside its range. Write a fixed time "
    "as a number in `clocks`, and a choice of laws as a `mvd.Mixture`.",
    "underflow": "Two clocks of this system{}both have lifetimes that underflow to 0, so "
    "their order is lost. Use float64, or a larger `concentration`.",
}


@dataclasses.dataclass(frozen=True)
class Overtaking:
    """The clock `rival` runs out just before the step's event, or else just after."""

    site: "Rivalry"
    rival: Counts
    mass: Reals
    factor: Reals
    edge = False

    def side(self, plus: bool) -> Values:
        return {self.site.tags["rival"]: self.rival, self.site.tags["ahead"]: plus}

    def direction(self, lane: Lane, chosen: Flags) -> Float[Array, ""]:
        hazard = counts.entry(lane.values[self.site.tags["hazard"]], self.rival)
        return jnp.where(chosen, tangent_only(hazard) * self.factor, 0)


class _Memory(NamedTuple):
    """The tangents of the state in the trial direction, and the largest of a wait.

    `planned` says that a clock with no hazard ended the last wait that took any time.
    """

    trial: Values
    scale: Float[Array, ""]
    planned: Bool[Array, ""]


class Rivalry(ProcessSite):
    """It reads these tags, whose vectors are in the order of the board.

    Attributes:
        motion: The speeds that are 0, and then the time until each clock is due.
        ticking, tied, first: As in `_Turn`. `tied` is there only if two without a hazard
            can race.
        cascade: Whether the wait is 0, and whether the event changes the terminal cost.
        score: That of the step, in the parameters that move no support.
        surprises: For each clock with a hazard, whether it fires less what it gathers.
        left: The work that each clock has still to do.
        hazard, pace: For each clock with a hazard, what it has gathered at the end of
            the wait, and its hazard rate there in units of time.
        singular 0, singular 1, ...: Whether a clock of that group runs under such a law.
            It is a float, which moves if the law does.
        underflow: Whether two clocks are both due too soon for floats to order them.
    """

    def __init__(self, program: Program, dependence: Dependence) -> None:
        self._program, self.tags = program, tagged(program)
        moving = dependence.moving
        self.scored = self.tags.get("score") in moving
        self._times_move = self.node in moving
        self.lasting = self._times_move and "hazard" in self.tags
        if self.scored and not self._times_move:
            self.hidden = self.tags["left"].args
            if self.hidden[0] in program.state:
                self.surprises = self.tags["surprises"]
        self._singular = [
            node
            for name, node in self.tags.items()
            if name.startswith("singular") and (node in moving or self._times_move)
        ]
        self._watched = [self.tags[x] for x in ("motion", "hazard") if x in self.tags]
        self._trial = Trial(program, moving, self._watched)

    @classmethod
    def find(cls, program: Program, dependence: Dependence) -> "Rivalry | None":
        if "motion" not in tagged(program):
            return None
        site = cls(program, dependence)
        site._refuse_comparisons(dependence)
        return site if site.scored or site._times_move else None

    @property
    def node(self) -> Node:
        return self.tags["motion"]

    def _refuse_comparisons(self, dependence: Dependence) -> None:
        """Those that read the time, or that were moved to the step before their event."""
        program, stage = self._program, self._program.transition
        for jump in moved_jumps(program, stage, dependence):
            turns = [x for x in program.graph.ancestry([jump]) if _is_tag(x, "turn")]
            if any(_is_tag(x, "time") for x in upstream(program, jump.args, _passes)):
                raise BiasError(
                    f"A parameter moves this jump in the time{quote(jump.source)}or moves "
                    "the times at which `clocks` is read. Keep the period in the state, "
                    "and let a clock of its own end it."
                )
            if self._times_move and len(turns) > 1:
                raise BiasError(
                    f"This comparison{quote(jump.source)}has the noise of an earlier "
                    "event, while a parameter moves the order of events. Make it in the "
                    "event that draws the noise, and keep its result in the state."
                )

    def _flag(self, lane: Lane, name: str, bad: Any) -> Code:
        message = _PROBLEMS[name].format(quote(self.node.source))
        return lane.faults.flag(Problem(Kind.BIAS, message), bad)

    def _rounded(self, lane: Lane) -> Code:
        """For lifetimes that their laws' densities do not describe."""
        if lane.first or "underflow" not in self.tags:
            return least([])
        codes = [
            self._flag(lane, "singular", lane.fixed[x] > 0) for x in self._singular
        ]
        lost = lane.fixed[self.tags["underflow"]]
        return least([*codes, self._flag(lane, "underflow", lost)])

    def flows(
        self, lane: Lane, moves: Flags, memory: PyTree
    ) -> tuple[list[Events], PyTree, Code]:
        if not self._times_move:
            return [], None, self._rounded(lane)
        memory = memory or _Memory({}, jnp.zeros(()), jnp.asarray(False))
        inputs = self._trial.inputs(lane.fixed, memory.trial)
        following = self._trial.following(lane.stage, lane.fixed, inputs)
        if lane.first:
            return [], memory._replace(trial=following), least([])

        tangents = push(self._watched, lane.fixed, inputs)
        first = lane.fixed[self.tags["first"]]
        stalled, due = jnp.split(tangents[self.node], [len(first) - 1])
        own = jnp.where(first, due, 0).sum()
        scale = jnp.maximum(memory.scale, abs(own))
        apart = ~(abs(due - own) <= _STILL * scale)
        hidden, planned = self._in_a_cascade(lane, memory.planned)
        matters = self._order_matters(lane, apart) | (hidden & apart[-1])
        codes = [
            self._flag(lane, "stall", (stalled != 0).any()),
            self._flag(lane, "race", matters),
            self._rounded(lane),
        ]
        events: list[Events] = []
        if self.lasting:
            events.append(self._overtaking(lane, tangents[self.tags["hazard"]] != 0))
        return events, _Memory(following, scale, planned), least(codes)

    def _in_a_cascade(self, lane: Lane, planned: Flags) -> tuple[Flags, Flags]:
        """Whether the step's event changes `terminal` at the moment of an earlier one.

        The horizon never comes between them, so `_order_matters` would not try it.
        """
        if "cascade" not in self.tags:
            return jnp.asarray(False), planned
        sudden, shows = lane.fixed[self.tags["cascade"]]
        start = self.tags["pace"].size if "pace" in self.tags else 0
        own = lane.fixed[self.tags["first"]][start:-1].any()
        return sudden & planned & shows, jnp.where(sudden, planned, own)

    def _overtaking(self, lane: Lane, moves: Flags) -> Overtaking:
        """Two clocks that both have hazards share their swap, which each of them sees."""
        pace = lane.fixed[self.tags["pace"]]
        first = lane.fixed[self.tags["first"]][: len(pace)]
        own = jnp.where(first, pace, 0).sum()
        share = jnp.where(first.any(), own / jnp.where(pace > 0, own + pace, 1), 1)
        masses = store(jnp.where(moves & ~first, pace * share, 0))
        rival = store(counts.pick(lane.uniforms.take(), masses))
        rate = counts.entry(pace, rival)
        factor = 1 / jnp.where(rate > 0, rate, 1)
        return Overtaking(self, rival, counts.total(masses), factor)

    def _order_matters(self, lane: Lane, apart: Flags) -> Bool[Array, ""]:
        """Try both orders of the step's event and a random rival, if neither has a hazard.

        Where two can change places, some paths have one fire while the other runs.
        """
        if "tied" not in self.tags:
            return jnp.asarray(False)
        ticking, tied, first = (
            lane.fixed[self.tags[name]] for name in ("ticking", "tied", "first")
        )
        start = self.tags["pace"].size if "pace" in self.tags else 0
        places = jnp.arange(len(first))
        # The horizon cannot be brought forward. It is tried when its own time comes.
        rivals = ticking & apart & ~first & (tied | (places < len(first) - 1))
        rivals &= (places >= start) & first[start:].any()
        rival = counts.pick(lane.uniforms.take(), rivals.astype(float))
        own = jnp.where(first, places, 0).sum()
        one = self._both(lane, rival, own, ahead=True)
        other = self._both(lane, rival, rival, ahead=False)
        same = _agree(one.costs, other.costs) & (one.done == other.done)
        return rivals.any() & ~(same & (one.done | _agree(one.state, other.state)))

    def _both(self, lane: Lane, rival: Counts, second: Counts, *, ahead: bool) -> Any:
        """The step with a rival, and then that of the clock `second`, if it still runs."""
        stage, ticking = lane.stage, self.tags["ticking"]

        def take(changed: Values, rival: Counts, ahead: bool) -> tuple[Outcome, Values]:
            rival = rival.astype(self.tags["rival"].dtype)
            changed |= {
                self.tags["rival"]: rival,
                self.tags["ahead"]: jnp.asarray(ahead),
            }
            values = evaluate([*stage.results, ticking], lane.fixed, changed)
            state, costs = (
                tuple(map(values.get, x)) for x in (stage.state, stage.costs)
            )
            return Outcome(state, costs, values[stage.done], least([])), values  # pyright: ignore

        early, _ = take({}, rival, ahead)
        late, values = take(
            dict(zip(self._program.state, early.state, strict=True)), second, True
        )
        goes = values[ticking][second] & ~jnp.asarray(early.done)
        pairs = zip(early.costs, late.costs, strict=True)
        return early._replace(
            state=tuple(
                map(functools.partial(jnp.where, goes), late.state, early.state)
            ),
            costs=tuple(cost + jnp.where(goes, more, 0) for cost, more in pairs),
            done=early.done | (goes & late.done),
        )

    def couple(
        self, slots: Slots, batch: Batch, uniform: Float[Array, " lanes"]
    ) -> list[Outcome]:
        return run_alike(slots, batch, {})

    def score(self, lane: Lane, values: Values) -> Float[Array, ""]:
        if not self.scored:
            return jnp.zeros(())
        return tangent_only(lane.values[self.tags["score"]])

    def edge_fault(self, lane: Lane, moves: Flags) -> Code:
        return least([self._flag(lane, "times", moves.any()), self._rounded(lane)])


def _is_tag(node: Node, name: str) -> bool:
    return node.op == tag_p.name and node.params["name"] == name


def _passes(node: Node) -> bool:
    return not node.jump


def _agree(first: Sequence[Array], second: Sequence[Array]) -> Bool[Array, ""]:
    same = jnp.asarray(True)
    for one, other in zip(first, second, strict=True):
        equal = one == other
        if jnp.issubdtype(one.dtype, jnp.floating):
            rounding = _ROUNDINGS * jnp.finfo(one.dtype).eps
            equal |= abs(one - other) <= rounding * jnp.minimum(abs(one), abs(other))
        same &= equal.all()
    return same
