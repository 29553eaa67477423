"""What a method supplies to the engine, which owns the loop.

The engine differentiates the total of each path pathwise. A method adds terms whose
value is 0 and whose derivative is the part that the pathwise one misses.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .._core import bits
from .._core.errors import Problem
from .._core.faults import Code, Faults, least
from .._core.hints import share_of_lanes, store
from .._graph.evaluate import Values, evaluate
from .._graph.nodes import Node
from .._graph.program import Itemised, Program, Stage

GROUP = 64
_Kept = TypeVar("_Kept")

_PHANTOM = (
    "\n\nThis happened on a phantom: a copy of a path in which one draw or comparison "
    "took another outcome. The model must make sense for those outcomes too."
)


class Outcome(NamedTuple):
    """The values of a stage's results."""

    state: tuple[Array, ...]
    costs: tuple[Array, ...]
    done: Bool[Array, "..."] | None
    fault: Code
    itemised: Itemised = Itemised()

    def with_faults(self, *codes: Code) -> "Outcome":
        return self._replace(fault=least([self.fault, *codes]))


def read_outcome(
    stage: Stage, values: Values, faults: Faults, *, phantom: bool = False
) -> Outcome:
    note = _PHANTOM if phantom else ""
    codes = [
        faults.flag(
            Problem(check.problem.kind, check.problem.message.rstrip() + note),
            values[check.bad].any(),
        )
        for check in stage.checks
        if check.bad.varies and not check.signed
    ]

    def read(node: Node) -> Array:
        value = values[node]
        return jnp.asarray(value, node.dtype) if node.real else value

    done = stage.done and jnp.asarray(values[stage.done])
    return Outcome(
        tuple(map(read, stage.state)), tuple(map(read, stage.costs)), done, least(codes)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moving(Generic[_Kept]):
    """A part of a method's memory that keeps its derivatives from step to step."""

    value: _Kept


class Uniforms:
    """A method's own noise for one step of one path.

    It only chooses among phantoms, so a short mixing function serves. Each path starts
    from a Threefry hash, which is made once outside the loop.
    """

    def __init__(self, seed: bits.Words, step: UInt32[Array, ""]) -> None:
        self._seed, self._step, self._used = seed, step, 0

    @staticmethod
    def seed(key: Array, path: UInt32[Array, "..."]) -> bits.Words:
        """Stored, since XLA would compile each hash again in every kernel that reads it."""
        return store(bits.threefry(store(bits.streams(key, (), bits.METHOD)), path, 0))

    def take(self) -> Float[Array, ""]:
        self._used += 1
        word = bits.mix(self._seed[0] + self._step * np.uint32(0x9E3779B9))
        word = bits.mix(word ^ (self._seed[1] + bits.mix(jnp.uint32(self._used))))
        return (word >> 9).astype(jnp.int32).astype(float) * 2.0**-23 + 2.0**-24


@dataclasses.dataclass(frozen=True)
class Lane:
    """One stage of one path, as a method sees it.

    Attributes:
        first: Whether the stage is the start of the path rather than a step.
        values: The value of each node, which carries its pathwise derivative.
        fixed: The same values without derivatives.
        counted: False if the path has stopped, or repeats another.
        width: How many lanes run together.
    """

    first: bool
    stage: Stage
    values: Values
    fixed: Values
    uniforms: Uniforms
    faults: Faults
    counted: Bool[Array, ""]
    width: int

    def outcome(self) -> Outcome:
        outcome = read_outcome(self.stage, self.values, self.faults)
        itemised = jax.tree.map(
            lambda x: jnp.asarray(self.values[x], x.dtype), self.stage.itemised
        )
        return outcome._replace(itemised=itemised)

    def often(self, flag: Bool[Array, ""], among: Any = True) -> Bool[Array, ""]:
        """`flag`, if it holds on too many of some lanes to be a coincidence."""
        seen, tried = (
            self.width * share_of_lanes(x & self.counted) for x in (flag, among)
        )
        return flag & (seen > jnp.minimum(1.5 + tried / 100, 3) + tried / 1000)

    def costs(self) -> tuple[Array, ...]:
        """Without derivatives."""
        return tuple(jnp.asarray(self.fixed[x], x.dtype) for x in self.stage.costs)


@dataclasses.dataclass(frozen=True)
class Batch:
    """One stage of a chunk of paths, which lie along the last axis of each array.

    Attributes:
        counted: False for the spare lanes of the last chunk, which repeat a path.
        alive: Which paths had not stopped before the stage, or None for all.
        state: Their state before the stage, with its derivatives.
        outcome: Their results, without derivatives.
        across: `across(function, *arrays)` calls `function(known, *arrays)` on each
            lane. `known(state)` gives the inputs of the step from another state, under
            the same noise.
    """

    counted: Bool[Array, " lanes"]
    alive: Bool[Array, " lanes"] | None
    state: tuple[Array, ...]
    outcome: Outcome
    across: Callable[..., Any]
    stage: Stage
    faults: Faults

    def outcome_of(self, known: Values, changed: Values | None = None) -> Outcome:
        values = evaluate(self.stage.targets, known, changed)
        return read_outcome(self.stage, values, self.faults, phantom=True)


class Events(Protocol):
    """The ways in which probability flows at one site, on one path."""

    @property
    def site(self) -> Any: ...

    @property
    def mass(self) -> Float[Array, "..."]:
        """How much each deserves a pair of phantoms."""
        ...

    @property
    def edge(self) -> Any:
        """Where a side takes an outcome of probability 0."""
        ...

    def direction(self, lane: Lane, chosen: Bool[Array, "..."]) -> Float[Array, ""]:
        """Zero, whose derivative is the chosen one's flow over its mass."""
        ...


class Estimator:
    """A method prepared for one model. This base class adds nothing.

    Attributes:
        model: The model to run. A method may rewrite it, if no path changes.
        moving: The nodes that have derivatives.
        copies: About how many copies of the state a path carries.
        reusable: Whether what a finished path carries serves to start another.
        group: If not 0, paths share something within each group of this many lanes.
        tape: How many numbers a path keeps of its past.
        remainder: What gives the rest of the derivative, where `incomplete` says so.
        controls: How many control variates each tangent has.
        pilot: For reverse mode, what gives the values of the controls and no more.
        rough: How many of the last costs need no compensated sum.
    """

    copies: int = 1
    group: int = 0
    tape: int = 0
    remainder: "Estimator | None" = None
    reusable: bool = True
    controls: int = 0
    pilot: "Estimator | None" = None
    rough: int = 0

    def __init__(self, program: Program, moving: frozenset[Node] = frozenset()) -> None:
        self.program, self.moving = program, moving

    def observe(self, lane: Lane, memory: PyTree) -> tuple[Outcome, PyTree, PyTree]:
        """The path's outcome, a report on it, and a memory for the next stage.

        The first stage gets None for `memory`.
        """
        return lane.outcome(), None, None

    def settle(
        self, batch: Batch, report: PyTree, carried: PyTree
    ) -> tuple[Sequence[Array] | None, PyTree, Code]:
        """Terms to add to the costs, what to carry on (None at first), and faults."""
        return None, None, least([])

    def treatments(self) -> dict[Node, str]:
        """For `explain`: how each draw and comparison that is a site is treated."""
        return {}

    def differentiable(self, carried: PyTree) -> PyTree:
        """A prefix of `carried` that is true where it has derivatives."""
        return False

    def finish(
        self, carried: PyTree, counted: Bool[Array, " lanes"]
    ) -> tuple[Sequence[Array] | None, Code]:
        """Terms to add to the totals after the last step, and a fault."""
        return None, least([])

    def separate(
        self, totals: list[Array], carried: PyTree
    ) -> tuple[list[Array], Float[Array, "controls lanes"] | None]:
        """The totals, and any controls: sums of mean 0, as are their derivatives."""
        return totals, None

    def incomplete(self, carried: PyTree) -> Bool[Array, " lanes"] | bool:
        """Where the `remainder` has something to add."""
        return False

    def replaying(self, carried: PyTree, counted: Bool[Array, " lanes"]) -> "Estimator":
        """With a `tape`: an estimator that needs none, to run the same paths again."""
        return self

    def unfinished(self, carried: PyTree) -> Bool[Array, " lanes"] | bool:
        """Where the method needs more steps, even if the path has stopped."""
        return False


def where(flag: Any, first: Array, second: Any) -> Array:
    """`jnp.where` for flags laid out [..., lanes] and values [..., *shape, lanes]."""
    if flag is None:
        return first
    return jnp.where(spread(flag, jnp.ndim(first)), first, second)


def spread(array: Array, ndim: int) -> Array:
    return jnp.expand_dims(array, range(array.ndim - 1, ndim - 1))
