"""The derivative of a path in one trial direction of the parameters, fixed in advance.

It tells which way a root moves, and whether two gaps are the same function. Masses may
depend on it, since it is not the direction that the user differentiates in.
"""

import functools
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._analysis.dependence import upstream
from ..._graph.evaluate import Values, careful, evaluate
from ..._graph.nodes import Node
from ..._graph.program import Program, Stage
from .pivot_view import irregular


class Trial:
    """Follows the leaves of the state that the `watched` nodes depend on."""

    def __init__(
        self, program: Program, moving: frozenset[Node], watched: Iterable[Node]
    ) -> None:
        self._program = program
        nodes = upstream(program, watched, moving.__contains__) & moving
        self._consts = [node for node in program.consts if node in nodes]
        self._leaves = [leaf for leaf in program.state if leaf in nodes]

    def inputs(self, fixed: Values, carried: Values | None) -> Values:
        """The tangents of a stage's inputs.

        Every parameter grows, unless one is 1 and none is 0: then all shrink, so that a
        probability on either edge moves into its range.
        """
        values = {x: jnp.asarray(fixed[x]) for x in self._consts}

        def some_are(number: int) -> Array:
            flags = (jnp.any(value == number) for value in values.values())
            return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))

        way = jnp.where(some_are(1) & ~some_are(0), -1, 1)
        return {
            node: (way * irregular(node) * jnp.where(x == 0, 1, abs(x))).astype(
                node.dtype
            )
            for node, x in values.items()
        } | (carried or {})

    def following(self, stage: Stage, fixed: Values, inputs: Values) -> Values:
        """The tangents to carry to the next stage."""
        results = dict(zip(self._program.state, stage.state, strict=True))
        found = push([results[leaf] for leaf in self._leaves], fixed, inputs)
        return {leaf: found[results[leaf]] for leaf in self._leaves}


def push(
    targets: Sequence[Node],
    fixed: Values,
    inputs: Values,
    changed: Values | None = None,
) -> Values:
    """The tangents of `targets`, where some nodes have the values `changed`."""
    if not targets:
        return {}
    tangents = {x: t for x, t in inputs.items() if any(y.descends(x) for y in targets)}

    def at(values: Values) -> Values:
        found = evaluate(targets, fixed, {**values, **(changed or {})}, rule=careful)
        return {target: jnp.asarray(found[target], target.dtype) for target in targets}

    values = {node: jnp.asarray(fixed[node], node.dtype) for node in tangents}
    return jax.jvp(at, (values,), (tangents,))[1]
