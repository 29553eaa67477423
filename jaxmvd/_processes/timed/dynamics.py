"""What the processes in continuous time share: a wait, and then perhaps an event."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core.hints import tangent_only
from ..._tracing import contracts
from .timing import Timing

Scalar = Float[Array, ""]
PerEvent = Float[Array, " events"]


class Clock(NamedTuple):
    """The time, as Kahan's sum of the waits. `lost` is what `time` could not hold."""

    time: Scalar
    lost: Scalar

    def after(self, wait: Scalar) -> "Clock":
        term = wait + self.lost
        time = self.time + term
        # Not `stop_gradient`, which `Score` must refuse wherever it hides a real slope.
        lost = term - (time - self.time)
        return Clock(time, lost - tangent_only(lost))

    def until(self, end: Any) -> Scalar:
        return (end - self.time) - self.lost


class Limit(NamedTuple):
    """The next time at which a total is due, and the last such time."""

    next: Scalar
    last: Scalar


class Advance(NamedTuple):
    """One step.

    Attributes:
        inner: What the process keeps beside the user's state.
        ends: Whether the next limit is reached or, with none, no event can come.
        gained: The hazard that each event gathered in the wait, if a method needs it.
        hazard: The same since its clock started. Only its derivative counts.
    """

    state: PyTree
    inner: PyTree
    wait: Scalar
    event: Int[Array, ""]
    fired: Bool[Array, ""]
    ends: Bool[Array, ""]
    gained: PerEvent | None
    hazard: PerEvent | None


class Change(NamedTuple):
    """The user's function of an event, as one of a state, an event and a key."""

    name: str
    source: str
    function: Callable[..., Any]


class Dynamics(abc.ABC):
    """The steps of one kind of process.

    Attributes:
        source: The user's line that enables events.
        thins: Whether a wait may end in no event, and the cost depends on the time.
    """

    change: Change
    source: str
    thins: bool = False

    def __init__(self, process: Any, timing: Timing) -> None:
        self.process, self.timing = process, timing

    @abc.abstractmethod
    def enabled(self, state: PyTree) -> Bool[Array, " events"]: ...

    @abc.abstractmethod
    def start(self, state: PyTree, limit: Limit | None, key: PRNGKeyArray) -> PyTree:
        """The first value of `inner`."""

    @abc.abstractmethod
    def advance(
        self,
        state: PyTree,
        inner: PyTree,
        now: Clock,
        limit: Limit | None,
        key: PRNGKeyArray,
    ) -> Advance: ...

    def rates(self, state: PyTree, time: Scalar) -> PerEvent | None:
        """The rate of each event, if the state and the time alone set it."""
        return None

    def fire(self, state: PyTree, event: Array, key: PRNGKeyArray) -> PyTree:
        """The state after an event, in types that hold `state` too."""
        name, _, function = self.change
        result = contracts.as_arrays(
            function(state, event, key), f"The result of `{name}`"
        )
        return cast(result, contracts.promote(state, result, name))


def cast(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), tree, like)


def switch(index: Array, state: PyTree, changes: Sequence[Callable[[], PyTree]]) -> Any:
    """`state` for the index 0, or else the result of one of `changes`."""
    like = jax.eval_shape(changes[0])
    branches = [lambda x=x: cast(x(), like) for x in (lambda: state, *changes)]
    return jax.lax.switch(index.astype(int), branches)


def as_active(value: Any, size: int) -> Bool[Array, " events"]:
    active = as_vector(value, "active", size)
    if active.dtype != bool:
        raise TypeError(f"`active` must return booleans, but returned {active.dtype}.")
    return active


def for_each(value: Any, name: str, size: int) -> PerEvent:
    """A number for each event, of which one may stand for all."""
    if not isinstance(value, list | tuple) and jnp.ndim(value) == 0:
        value = jnp.broadcast_to(value, size)
    return as_vector(value, name, size).astype(float)


def as_vector(value: Any, name: str, size: int | None = None) -> Array:
    """A list may hold vectors too, each of which stands for its entries in a row."""
    if isinstance(value, list | tuple) and any(
        getattr(x, "ndim", 0) == 1 for x in value
    ):
        value = jnp.concatenate([jnp.atleast_1d(jnp.asarray(x)) for x in value])
    vector = jnp.atleast_1d(jnp.asarray(value))
    if vector.ndim > 1 or vector.size != (size or max(vector.size, 1)):
        raise ValueError(
            f"`{name}` must return a vector with one entry for each of the "
            f"{f'{size} ' if size else ''}events, but returned the shape {vector.shape}."
        )
    return vector
