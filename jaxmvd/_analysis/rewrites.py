"""Rewrites that leave every path as it is, and show its jumps as comparisons."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from .._graph.nodes import Node
from .._graph.program import Program
from .._graph.queries import (
    is_comparison,
    is_complex,
    known_sign,
    maker,
    operation,
)
from .._tracing.builder import Builder, Scope
from .dependence import Dependence, moved_jumps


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
