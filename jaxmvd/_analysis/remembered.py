"""A pivot from an earlier step, for a comparison that no fresh draw may move.

Each path remembers the last draw that moved its state, the line along which it moves it,
and the interval in which nothing has switched since. The sites then see a copy of the step
whose state is `state + direction * (pivot - value)`, where the pivot is one more draw.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._distributions.laws import ContinuousLaw, Reals
from .._graph.evaluate import careful
from .._graph.nodes import Node
from .._graph.operations import DRAW
from .._graph.program import Program, Stage
from .._graph.queries import law_parameters, operation
from .._tracing.builder import Builder
from .lines import Line, Source

_QUARTILES = np.array([0.16, 0.84])
_LARGEST = 1e30


class Mapped(NamedTuple):
    """One element of a source, as a function of its draw."""

    source: Source
    operands: Sequence[Array]

    @property
    def law(self) -> ContinuousLaw:
        return self.source.draw.params["law"]

    @property
    def parameters(self) -> Sequence[Array]:
        return self.operands[: len(law_parameters(self.source.draw))]

    def _layers(self) -> Iterator[tuple[Node, int, list[Array]]]:
        others = iter(self.operands[len(self.parameters) :])
        for node, place in self.source.layers:
            yield node, place, [next(others) for _ in node.args[1:]]

    def forward(self, draw: Any) -> Reals:
        def one(value: Array) -> Array:
            for node, place, others in self._layers():
                value = careful(node, *others[:place], value, *others[place:])
            return value

        return jnp.vectorize(one)(jnp.asarray(draw, float))

    def inverse(self, value: Reals) -> Reals:
        for node, place, others in reversed(list(self._layers())):
            undo = operation(node).inverse
            assert undo is not None
            value = undo(node, place, others[0] if others else None, value)[0]
        return jnp.clip(value, *self.law.support(*self.parameters))

    def support(self) -> Reals:
        ends = self.forward(jnp.stack(self.law.support(*self.parameters)))
        return jnp.clip(jnp.stack([ends.min(), ends.max()]), -_LARGEST, _LARGEST)


@dataclasses.dataclass(frozen=True)
class RememberedLaw(ContinuousLaw):
    """That of the value of one of the `sources`. Its support is the interval alone.

    Its parameters are the two ends, the two points between which a root counts, the number
    of the source, and the operands of every source.
    """

    sources: tuple[Source, ...]
    partial = True

    def draw(self, *operands: Array) -> Reals:
        return operands[0]

    def each(
        self, function: Callable[[Mapped], Any], parameters: Sequence[Array]
    ) -> Any:
        """`function` of the source that is remembered."""
        number, operands, result = parameters[4], iter(parameters[5:]), None
        for i, source in enumerate(self.sources):
            own = function(Mapped(source, [next(operands) for _ in source.operands]))
            choose = functools.partial(jnp.where, number == i)
            result = own if result is None else jax.tree.map(choose, own, result)
        return result

    def density(self, value: Reals, *parameters: Reals) -> Reals:
        def density(one: Mapped) -> Reals:
            draw, slope = jax.jvp(one.inverse, (value,), (jnp.ones_like(value),))
            return one.law.density(draw, *one.parameters) * abs(slope)

        inside = (value > parameters[2]) & (value < parameters[3])
        found = self.each(density, parameters)
        return jnp.where(inside & jnp.isfinite(found), found, 0)

    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        def tails(one: Mapped) -> tuple[Reals, Reals]:
            below, above = one.law.tails(one.inverse(value), *one.parameters)
            rises = jnp.diff(_quartiles(one))[0] > 0
            return jnp.where(rises, below, above), jnp.where(rises, above, below)

        return self.each(tails, parameters)

    def support(self, *parameters: Reals) -> tuple[Reals, Reals]:
        return parameters[0], parameters[1]

    def quantiles(self, levels: np.ndarray, *parameters: Reals) -> Reals:
        return self._rising(lambda law, *x: law.quantiles(levels, *x), parameters)

    def grid(self, size: int, *parameters: Reals) -> Reals:
        return self._rising(lambda law, *x: law.grid(size, *x), parameters)

    def _rising(self, points: Callable[..., Any], parameters: Sequence[Array]) -> Reals:
        values = self.each(
            lambda one: one.forward(points(one.law, *one.parameters)), parameters
        )
        return jnp.where(values[0] <= values[-1], values, values[::-1])

    def spread(self, *parameters: Reals) -> Reals:
        return self.each(lambda one: abs(jnp.diff(_quartiles(one))[0]) / 2, parameters)

    def moving(self, value: Reals, *parameters: Reals) -> Reals:
        def moving(one: Mapped) -> Reals:
            still = Mapped(one.source, lax.stop_gradient(one.operands))
            draw = still.inverse(lax.stop_gradient(value))
            draw = jnp.where(jnp.isfinite(draw), draw, 0.5)
            return one.forward(one.law.moving(draw, *one.parameters))

        moved = self.each(moving, parameters)
        return value + (moved - lax.stop_gradient(moved))


def _quartiles(one: Mapped) -> Reals:
    return one.forward(one.law.quantiles(_QUARTILES, *one.parameters))


@dataclasses.dataclass(frozen=True)
class Remembered:
    """The copy of the step.

    Attributes:
        draw: Its operands are inputs: its value, and the parameters of its law.
        directions: The input that holds each leaf's slope in that value.
        shifted: What stands for each of those leaves in the copy.
    """

    line: Line
    draw: Node
    directions: dict[Node, Node]
    shifted: dict[Node, Node]
    stage: Stage

    def originals(self, program: Program, nodes: Sequence[Node]) -> dict[Node, Node]:
        """The node of the step itself that has the value of each of these."""
        leaves = {new: leaf for leaf, new in self.shifted.items()}
        return program.graph.substitute(nodes, leaves)


def with_remembered_pivot(program: Program, line: Line) -> Remembered:
    graph, like = program.graph, jax.ShapeDtypeStruct((), jnp.result_type(float))
    new = functools.partial(graph.input, "remembered", varies=True)
    law = RememberedLaw(line.sources)
    count = 6 + sum(len(source.operands) for source in line.sources)
    value, *parameters = (new(like) for _ in range(count))
    source = line.sources[-1].draw.source
    draw = graph.add(
        DRAW,
        [value, *parameters],
        (),
        like.dtype,
        {"law": law},
        law.draw,
        source,
        False,
    )
    directions = {leaf: new(leaf) for leaf in line.transition.following}
    shifted = {
        leaf: Builder(graph).call(
            lambda x, slope, pivot, value: x + slope * (pivot - value),
            *(leaf, direction, draw, value),
        )
        for leaf, direction in directions.items()
    }
    stage = program.transition
    stage = stage.replace(graph.substitute(stage.nodes, shifted))
    return Remembered(line, draw, directions, shifted, stage)
