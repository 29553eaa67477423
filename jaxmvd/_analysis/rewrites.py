"""Rewrites that leave every path as it is, and bring comparisons to their pivots."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._graph.nodes import Node
from .._graph.operations import LEVEL
from .._graph.program import Leaf, Program, Stage
from .._graph.queries import (
    is_comparison,
    is_complex,
    is_discrete_draw,
    known_sign,
    maker,
    operation,
)
from .._tracing.builder import Builder, Scope
from .dependence import Dependence, moved_jumps
from .pivots import Comparison


def spell_out(program: Program, dependence: Dependence) -> Program:
    """Write as comparisons the jumps that move, or that could bound the cell of one."""
    builder = Builder(program.graph)
    stages = program.start, program.transition
    moved = {x for stage in stages for x in moved_jumps(program, stage, dependence)}
    before = set(program.graph.ancestry(moved))

    def rule(old: Node, new: Node) -> Node:
        call = functools.partial(builder.call, scope=Scope(old.source))
        if old not in before or not old.varies:
            return new
        if old.op == "abs" and is_complex(old.args[0].dtype):
            return call(lambda x: jnp.sqrt(x.real**2 + x.imag**2), *new.args)
        spell, operands = operation(maker(old)).as_comparisons, maker(old).args
        bounds = operation(old).elementwise and dependence.noisy.intersection(operands)
        if not (spell and old.jump and (old in moved or bounds)):
            return new
        if any(is_complex(operand.dtype) for operand in operands):
            return new

        def spelt(*values: Array) -> Array | None:
            value = spell(old, *values)
            return (
                None
                if value is None
                else jnp.broadcast_to(value, old.shape).astype(old.dtype)
            )

        return call(spelt, *maker(new).args) or new

    return program.rewrite(rule)


def pin_kinks(program: Program, dependence: Dependence) -> Program:
    """Let a comparison choose the branch of an `abs`, `max` or `min` that kinks with it.

    A later gap is then smooth across that boundary of its cell, where a root may lie.
    """
    graph, stages = program.graph, (program.start, program.transition)
    later = [x for stage in stages for x in moved_jumps(program, stage, dependence)]
    later = [arg for x in later if is_comparison(x) for arg in x.args]
    tests: dict[tuple[Node | None, ...], Node] = {}
    for node in graph.ancestry(later):
        if is_comparison(node) and node.op not in ("eq", "ne"):
            tests.setdefault(_sides(*node.args), node)

    def rule(old: Node, new: Node) -> Node:
        if old.op not in ("abs", "max", "min") or old not in dependence.noisy:
            return new
        sides = _sides(*old.args) if old.op != "abs" else (old.args[0], None)
        test = tests.get(sides) or tests.get(sides[::-1])
        if not test or not any(x.descends(old) and x.descends(test) for x in later):
            return new
        first_larger = (test.op in ("gt", "ge")) == (_sides(*test.args) == sides)
        current = dict(zip(old.args, new.args, strict=True))
        args = [current.get(arg, arg) for arg in test.args]
        kept = test.shape, test.dtype, test.params, test.run, test.source, True

        def branch(flag: Array, first: Array, *second: Array) -> Array:
            way = 1 if first_larger != (old.op == "min") else -1
            if second:
                return jnp.where(flag, *(first, *second)[::way])
            # As a product, so that the analysis still sees where it is 0.
            return first * jnp.where(flag, way, -way).astype(first.dtype)

        return Builder(graph).call(
            branch, graph.add(test.op, args, *kept), *new.args, scope=Scope(old.source)
        )

    return program.rewrite(rule) if tests else program


def _sides(*operands: Node) -> tuple[Node | None, ...]:
    return tuple(None if known_sign(x) == "0" else x for x in operands)


def hoist(program: Program, comparisons: Sequence[Comparison]) -> Program:
    """Make comparisons on the incoming state a step earlier, where its noise is drawn.

    Their outcomes, and the discrete draws and the levels that they read, join the state.
    """
    graph = program.graph
    members = [member for comparison in comparisons for member in comparison.members]
    read = (node for node in graph.ancestry(members) if node.varies)
    carried = members + [x for x in read if is_discrete_draw(x) or x.op == LEVEL]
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
