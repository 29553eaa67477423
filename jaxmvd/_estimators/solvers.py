"""Check that a solver's value changes as its derivative says.

Comparisons inside a solver are no sites. Each path moves the solver's operands a little
towards those of another path. A jump, or a rule that is not the derivative, then shows as
a change that the slopes along the way do not explain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._graph.evaluate import Values, plain
from .._graph.nodes import Node
from .._graph.program import Program, Stage

# The share of the way to the other path, or else to 0.
_STEP = 0.05
# The shares of its own change, and of the mean change, by which a path may be off.
_OWN, _MEAN = 0.1, 0.1


class Solver(NamedTuple):
    """`results` are the nodes of those of its results that are used."""

    node: Node
    results: tuple[Node, ...]


def find_solvers(
    program: Program, stage: Stage, moving: frozenset[Node]
) -> list[Solver]:
    nodes = program.graph.ancestry(stage.results)
    return [
        Solver(node, tuple(x for x in nodes if x.op == "get" and x.args[0] is node))
        for node in nodes
        if node.params.get("solver") and node.varies and node in moving
    ]


def disagrees(
    solver: Solver, operands: Sequence[Array], moving: frozenset[Node]
) -> Bool[Array, " lanes"]:
    """`operands` have the lanes on their last axis."""
    node = solver.node
    chosen = {i: operands[i] for i, arg in enumerate(node.args) if arg in moving}
    steps = {}
    for i, value in chosen.items():
        other = jnp.roll(value, 1, -1)
        step = _STEP * jnp.where(other == value, -value / 2, other - value)
        steps[i] = jnp.where(jnp.isfinite(step), step, 0)

    def along(operands: Sequence[Array], steps: Values, share: Array) -> list[Array]:
        values = [
            x + share.astype(x.dtype) * steps[i] if i in steps else x
            for i, x in enumerate(operands)
        ]  # pyright: ignore
        results = plain(node, *values)
        results = [results[x.params["position"]] for x in solver.results]
        return [
            x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)
            for x in results
        ]

    def lane(
        operands: Sequence[Array], steps: Values
    ) -> tuple[list[Array], list[Array]]:
        def at(share: Array) -> tuple[list[Array], list[Array]]:
            return jax.jvp(
                lambda x: along(operands, steps, x), (share,), (jnp.ones(()),)
            )

        return jax.vmap(at)(jnp.array([0, 0.5, 1]))

    flags = jnp.zeros(operands[0].shape[-1], bool)
    for values, slopes in zip(*jax.vmap(lane, -1, -1)(operands, steps), strict=True):
        change, expected = (
            values[2] - values[0],
            (slopes[0] + 4 * slopes[1] + slopes[2]) / 6,
        )
        sizes = abs(change) + abs(expected)
        usable = jnp.isfinite(sizes)
        mean = jnp.where(usable, sizes, 0).mean(-1, keepdims=True)
        allowed = abs(slopes - slopes[jnp.array([1, 2, 0])]).max(0)
        allowed += _OWN * sizes + _MEAN * mean + 1e-4 * abs(values).max(0)
        off = usable & (abs(change - expected) > allowed)
        flags |= off.reshape(-1, len(flags)).any(0)
    return flags
