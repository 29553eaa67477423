"""A `JumpProcess` as steps of Gillespie's direct method, and the site that it has."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._distributions import counts
from .._distributions.laws import StandardExponential, StandardUniform
from .._distributions.primitives import draw, require
from .._markers import tangent_only
from .._processes.continuous import JumpProcess
from .graph import Node
from .model import Model
from .motion import Motion
from .moves import Change, Move, Mover, PerEvent, Scalar, Timing, as_vector, switch
from .signals import tag, tag_p
from .sources import line_of, quote

# Up to this many events, `jump` is traced for each. XLA is slow to look up a table.
_MOST_BRANCHES = 12


def race(rates: PerEvent, exponential: Scalar, uniform: Scalar) -> tuple[Scalar, Array]:
    """The time to the next event and which it is, or infinity and -1."""
    total = counts.total(rates)
    event = counts.pick(uniform, rates)
    return exponential / total, jnp.where(total > 0, event, -1)


class Gillespie(Mover):
    """Where times move, `inner` has the derivative of each event's gathered hazard."""

    def __init__(
        self, process: JumpProcess, timing: Timing, end: Callable[[], Scalar] | None
    ) -> None:
        super().__init__(timing, end)
        self._process, self.source = process, line_of(process.rates)
        self.change = Change(
            "jump", line_of(process.jump), lambda x, event, _: process.jump(x, event)
        )

    def rates(self, state: PyTree) -> PerEvent:
        return as_vector(self._process.rates(state), "rates").astype(float)

    def enabled(self, state: PyTree) -> Bool[Array, " events"]:
        return lax.stop_gradient(self.rates(state)) > 0

    def start(self, state: PyTree, key: PRNGKeyArray) -> PyTree:
        return (
            None if self.timing is Timing.STILL else jnp.zeros_like(self.rates(state))
        )

    def move(
        self, state: PyTree, inner: PyTree, now: Scalar, key: PRNGKeyArray
    ) -> Move:
        rates, line = self.rates(state), quote(self.source)
        rates = require(
            rates,
            counts.total((~((rates >= 0) & (rates < jnp.inf))).astype(int)) > 0,
            message=f"`rates`{line}returned a rate that is negative, infinite or NaN. "
            "Give an event the rate 0 in the states where it cannot happen.",
        )
        rates = tag(rates, "rates")
        still = lax.stop_gradient(rates)
        laws = {"exponential": StandardExponential(), "uniform": StandardUniform()}
        noise = [
            tag(draw(law, part, (), rates.dtype), name)
            for (name, law), part in zip(
                laws.items(), jax.random.split(key), strict=True
            )
        ]
        wait, event = map(tag, race(still, *noise), ("wait", "event"))
        if self.end is None:
            ends, left = counts.total(still) == 0, jnp.zeros_like(wait)
        else:
            left = tag(self.end(), "end") - tag(now, "now")
            ends = wait >= lax.stop_gradient(left)
        wait = tag(jnp.where(ends, lax.stop_gradient(left), wait), "sojourn")
        fired = ~ends & (event >= 0)

        if len(rates) > _MOST_BRANCHES:
            following = switch(fired, state, [lambda: self.fire(state, event, key)])
        else:
            each = functools.partial(self.fire, state, key=key)
            changes = [lambda k=k: each(jnp.int32(k)) for k in range(len(rates))]
            following = switch(jnp.where(fired, event + 1, 0), state, changes)
        if self.timing is Timing.STILL:
            return Move(following, None, wait, event, fired, ends, None, None)

        # The event fires once its hazard reaches a level that does not move.
        chosen = jnp.arange(len(rates)) == event
        own = jnp.where(chosen, (inner + rates * wait) / jnp.where(chosen, still, 1), 0)
        wait = tag(wait + tangent_only(jnp.where(ends, left, -own.sum())), "moved")
        hazard = tangent_only(inner + rates * wait)
        return Move(following, hazard, wait, event, fired, ends, rates * wait, hazard)


@dataclasses.dataclass(frozen=True)
class Race:
    """A site: the events of a jump process whose rates move.

    Attributes:
        wait, event: What the noise gives. An event of -1 is none.
        sojourn: The wait, cut off at the end of the horizon.
    """

    rates: Node
    exponential: Node
    uniform: Node
    wait: Node
    event: Node
    sojourn: Node
    lasting = True

    @property
    def node(self) -> Node:
        return self.rates


def tagged(model: Model) -> dict[str, Node]:
    nodes = model.graph.ancestry(model.transition.targets)
    return {node.params["name"]: node for node in nodes if node.op == tag_p.name}


def find_race(model: Model, motion: Motion) -> Race | None:
    tags = tagged(model)
    if tags.get("rates") not in motion.moving:
        return None
    # With one event there is nothing to choose, and any noise serves.
    tags.setdefault("uniform", tags["exponential"])
    return Race(*(tags[field.name] for field in dataclasses.fields(Race)))
