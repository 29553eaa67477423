"""Rewrites that leave every path as it is, and bring comparisons to their pivots."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._graph.nodes import Node
from .._graph.operations import is_discrete_draw
from .._graph.program import Leaf, Program, Stage
from .._tracing.flatten import Builder, Scope
from .dependence import Dependence
from .pivots import RECALL, Comparison

# The most values whose order is spelt out as a comparison for each pair.
LARGEST_SORT = 32
_LARGEST_PAIRED_ARGMAX = 6


def spell_out(program: Program, dependence: Dependence) -> Program:
    """Write `sign`, `argmin`, `argmax` and `argsort` of moving values as comparisons."""
    builder = Builder(program.graph)

    def rule(old: Node, new: Node) -> Node:
        call = functools.partial(builder.call, scope=Scope(old.source))
        group = old.args[0] if old.op == "get" else old
        if not (old.jump and old.varies):
            return new
        # A sign of noise alone can still bound the cell of a comparison.
        if old.op == "sign" and old.args[0] in dependence.moving | dependence.noisy:
            return call(lambda x: (x > 0).astype(x.dtype) - (x < 0), *new.args)
        if group.args[0] not in dependence.moving:
            return new
        if old.op in ("argmin", "argmax"):
            (axis,), sign = old.params["axes"], 1 if old.op == "argmax" else -1
            best = lambda x: _argmax(jnp.moveaxis(sign * x, axis, -1))  # noqa: E731
            return call(lambda x: best(x).astype(old.dtype), *new.args)
        if group.op == "sort" and group.params["num_keys"] == 1:
            axis, operands = group.params["dimension"], new.args[0].args
            if old.shape[axis] <= LARGEST_SORT:
                pair = operands[0], operands[old.params["position"]]
                return call(functools.partial(_sort_by, axis=axis), *pair)
        return new

    return program.rewrite(rule)


def _ranks(values: Float[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    """Each value's place in a stable sort."""
    size = values.shape[-1]
    first, second = np.triu_indices(size, 1)
    swapped = values[..., first] > values[..., second]
    columns = np.arange(size)
    moves = (first[:, None] == columns).astype(np.int32) - (second[:, None] == columns)
    return columns.astype(np.int32) + (swapped[..., None] * moves).sum(-2)


def _argmax(values: Float[Array, "*batch n"]) -> Int[Array, "*batch"]:
    size = values.shape[-1]
    if size <= _LARGEST_PAIRED_ARGMAX:
        return jnp.argmin(_ranks(-values), axis=-1)
    record = values[..., 1:] > lax.cummax(values[..., :-1], axis=values.ndim - 1)
    return jnp.where(record, np.arange(1, size), 0).max(-1)


def _sort_by(keys: Array, values: Array, *, axis: int) -> Array:
    order = jnp.argsort(_ranks(jnp.moveaxis(keys, axis, -1)), axis=-1)
    return jnp.take_along_axis(values, jnp.moveaxis(order, -1, axis), axis)


def hoist(program: Program, comparisons: Sequence[Comparison]) -> Program:
    """Make comparisons on the incoming state a step earlier, where its noise is drawn.

    Their outcomes, and the discrete draws that they read, join the state.
    """
    graph = program.graph
    members = [member for comparison in comparisons for member in comparison.members]
    carried = members + list(filter(is_discrete_draw, graph.ancestry(members)))
    later = Builder(graph).call(lambda step: step + np.uint32(1), program.step)

    def ahead(stage: Stage) -> dict[Node, Node]:
        inputs = dict(zip(program.state, stage.state, strict=True))
        return graph.substitute(carried, {**inputs, program.step: later})

    first, following = ahead(program.start), ahead(program.transition)
    leaves = {node: graph.input("state", node, varies=True) for node in carried}
    program = program.extend(
        Leaf(leaves[node], first[node], following[node]) for node in carried
    )
    stage = program.transition
    stage = stage.replace(graph.substitute(stage.nodes, leaves))
    return dataclasses.replace(program, transition=stage).prune()


def remember(program: Program, comparisons: Sequence[Comparison]) -> Program:
    """Give a comparison its last outcome again while its gap stays the same.

    A phantom is born on the comparison's surface. If the next steps leave the gap
    alone, it must stay on the side that it was given.
    """
    graph, builder = program.graph, Builder(program.graph)
    rows: list[tuple[Node, Node, Node]] = []
    memory: dict[Node, tuple[Node, Node, Node]] = {}
    for comparison in comparisons:
        gap = comparison.gap
        last_gap = graph.input("state", gap, varies=True)
        rows.append(
            (last_gap, builder.call(lambda x: jnp.full_like(x, np.inf), gap), gap)
        )
        for member in comparison.members:
            last = graph.input("state", member, varies=True)
            rows.append((last, builder.call(jnp.zeros_like, member), member))
            memory[member] = gap, last_gap, last
    program = program.extend(Leaf(*row) for row in rows)
    stage, current = program.transition, {}

    def rule(old: Node, new: Node) -> Node:
        if old in memory:
            gap, *last = memory[old]
            args = new, graph.substitute([gap], current)[gap], *last
            new = graph.add(
                RECALL, args, old.shape, old.dtype, {}, _recall, old.source, True
            )
        current[old] = new
        return new

    stage = stage.replace(graph.rewrite(stage.nodes, rule))
    return dataclasses.replace(program, transition=stage)


def _recall(
    outcome: Array, gap: Array, last_gap: Array, last: Array
) -> Bool[Array, "..."]:
    return jnp.where((gap == last_gap) & jnp.isfinite(gap), last, outcome)
