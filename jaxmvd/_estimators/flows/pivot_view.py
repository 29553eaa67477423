"""A step as a function of its pivot, with the other noise and earlier jumps held."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._analysis.pivots import Pivot
from ..._distributions.laws import ContinuousLaw, Reals
from ..._graph.evaluate import Values, evaluate, parameters_of, sloped
from ..._graph.nodes import Node
from ..._graph.operation import Role
from ..._graph.queries import law_parameters, operation, unwrapped

Index = Int[Array, ""] | int | None

_DEEPEST_SUM = 3


def places(shape: tuple[int, ...]) -> Int[Array, "..."]:
    """The flat index of each element."""
    return jnp.arange(jnp.empty(shape, bool).size, dtype=jnp.int32).reshape(shape)


def pick(value: Any, shape: tuple[int, ...], element: Index) -> Array:
    """An element of `value` as broadcast to `shape`, or all of them for None."""
    if element is not None and jnp.ndim(value) == 0:
        return jnp.asarray(value)
    value = jnp.broadcast_to(value, shape)
    return value if element is None else value.ravel()[element]


@dataclasses.dataclass(frozen=True)
class PivotView:
    """Moves the element `index` of the pivot, or each on its own if that is None."""

    pivot: Pivot
    fixed: Values
    pinned: Values
    index: Index

    def at(self, index: Index) -> "PivotView":
        return dataclasses.replace(self, index=index)

    @property
    def law(self) -> ContinuousLaw:
        return self.pivot.draw.params["law"]

    @property
    def sample(self) -> Reals:
        return self._own(self.fixed[self.pivot.draw])

    @property
    def parameters(self) -> list[Reals]:
        """One that all elements share does not depend on which is the pivot."""
        draw = self.pivot.draw
        pairs = zip(law_parameters(draw), parameters_of(draw, self.fixed), strict=True)
        return [
            self._own(x)
            if self.index is None or unwrapped(node).shape
            else pick(x, draw.shape, 0)
            for node, x in pairs
        ]

    def _own(self, value: Array) -> Array:
        return pick(value, self.pivot.draw.shape, self.index)

    def place(self, point: Reals) -> Reals:
        """The whole draw, with `point` in the pivot's place."""
        draw = self.pivot.draw
        if self.index is None or draw.size == 1:
            return jnp.broadcast_to(point, draw.shape)
        return jnp.where(places(draw.shape) == self.index, point, self.fixed[draw])

    def given(self, targets: Sequence[Node], draws: Values) -> Values:
        pinned = {
            node: value for node, value in self.pinned.items() if node not in targets
        }
        return evaluate(targets, self.fixed, {**pinned, **draws}, rule=sloped)

    @property
    def spread(self) -> Any:
        return self.law.spread(*self.parameters)

    def value(self, node: Node, element: Index, point: Reals) -> Array:
        values = self.given([node], {self.pivot.draw: self.place(point)})
        return pick(values[node], node.shape, element)

    def slope(self, node: Node, element: Index, point: Reals) -> Reals:
        along = lambda point: self.value(node, element, point)  # noqa: E731
        return jax.jvp(along, (point,), (jnp.ones_like(point),))[1]

    def rounding(self, node: Node, point: Reals) -> Float[Array, "..."]:
        """A bound on the rounding error of `node`, as a function of the pivot."""
        draw = self.pivot.draw
        values = self.given([node], {draw: self.place(point)})
        errors = {draw: ulp(values[draw])}
        for other in sorted(values):
            if other is draw or not other.real or other in self.pinned:
                continue
            if other.descends(draw) and errors.keys() & set(other.args):
                errors[other] = _rounding(other, values, errors)
            elif operation(other).role is Role.ADDS and other.varies:
                errors[other] = _recomputed(other, self.fixed, _DEEPEST_SUM)
        return errors[node]


def irregular(node: Node) -> Array:
    """Numbers in [1, 2] that no linear map of the user's will cancel exactly."""
    if node.size <= 64:
        position = np.arange(node.size).reshape(node.shape) + node.index / 7
        return jnp.asarray(1.5 + 0.5 * np.sin(position**2), node.dtype)
    position = jnp.arange(node.size, dtype=float).reshape(node.shape) + node.index / 7
    return (1.5 + 0.5 * jnp.sin(position**1.5)).astype(node.dtype)


def ulp(value: Array) -> Array:
    return jnp.finfo(value.dtype).eps * _size(value)


def _size(value: Array) -> Array:
    if jnp.iscomplexobj(value):
        return lax.complex(abs(value.real), abs(value.imag))
    return abs(value)


def _recomputed(node: Node, fixed: Values, depth: int) -> Any:
    """How far two copies of a sum can differ, if XLA fuses a product into one alone."""
    if depth == 0 or operation(node).role is not Role.ADDS:
        return 0
    terms = evaluate(node.args, fixed)
    return sum(ulp(terms[x]) + _recomputed(x, fixed, depth - 1) for x in node.args)


def _rounding(node: Node, values: Values, errors: Values) -> Any:
    if node.op == "get":
        return sloped(node, errors[node.args[0]])
    operands = [values[arg] for arg in node.args]
    if node.op == "dot_general":
        operands = [_size(operand) for operand in operands]

    def reals(results: Any) -> list[Any]:
        return [
            x if jnp.issubdtype(x.dtype, jnp.inexact) else jnp.zeros(x.shape)
            for x in jax.tree.leaves(results)
        ]

    total = [operation(node).ulps * ulp(result) for result in reals(values[node])]
    erring = [i for i, arg in enumerate(node.args) if arg in errors]
    # The errors in a call's operands may be one error, so they go through it together.
    for group in [erring] if node.dtype is None else [[i] for i in erring]:

        def partial(chosen: dict[int, Array]) -> list[Any]:
            return reals(
                sloped(node, *(chosen.get(i, x) for i, x in enumerate(operands)))
            )

        given = (
            ({i: operands[i] for i in group},),
            ({i: errors[node.args[i]] for i in group},),
        )
        _, changes = jax.jvp(partial, *given)
        total = [
            error + _size(more) for error, more in zip(total, changes, strict=True)
        ]
    return total if node.dtype is None else total[0]
