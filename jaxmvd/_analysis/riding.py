"""Let a normal draw ride along with the level that it is compared with.

In `x > c`, with x normal, write x as w + d, where d is zero and has the derivative of c.
The comparison of w with a still c is the same, and w is a normal draw too. If w is then
held, its score takes the place of the threshold.
"""

import jax.numpy as jnp
from jax import lax

from .._distributions.laws import StandardNormal
from .._graph.nodes import Node
from .._graph.operations import FROZEN
from .._graph.program import Program, Stage
from .._graph.queries import is_comparison
from .._tracing.builder import Builder, Scope
from .dependence import Dependence, moved_jumps
from .pivots import candidates


def with_still_levels(program: Program, dependence: Dependence) -> Program:
    """The first moving level of each normal value. No path and no derivative changes."""

    def rewritten(stage: Stage) -> Stage:
        levels: dict[Node, Node] = {}
        for node in filter(is_comparison, moved_jumps(program, stage, dependence)):
            for value, level in (node.args, node.args[::-1]):
                if level in dependence.moving and _rides(program, value, level, node):
                    levels.setdefault(value, level)
                    break
        return _shift(program, stage, levels) if levels else stage

    return program.map_stages(rewritten)


def _rides(program: Program, value: Node, level: Node, comparison: Node) -> bool:
    draws = candidates(program.graph, value)
    normal = all(isinstance(x.params["law"], StandardNormal) for x in draws)
    apart = level.index < value.index or not level.varies
    apart = apart and not any(map(level.descends, draws))
    return bool(draws) and normal and apart and value.shape == comparison.shape


def _shift(program: Program, stage: Stage, levels: dict[Node, Node]) -> Stage:
    graph, builder = program.graph, Builder(program.graph)
    sides: dict[Node, dict[Node, Node]] = {}
    current: dict[Node, Node] = {}

    def rule(old: Node, new: Node) -> Node:
        if level := levels.get(old):
            moving, scope = current.get(level, level), Scope(old.source)
            like = moving.shape, moving.dtype, {"trusted": True}
            still = graph.add(FROZEN, [moving], *like, lax.stop_gradient, old.source)
            zero = builder.call(jnp.subtract, moving, still, scope=scope)
            rider = builder.call(jnp.subtract, new, zero, scope=scope)
            sides[old] = {old: rider, level: still}
            new = builder.call(jnp.add, rider, zero, scope=scope)
        elif is_comparison(old):
            for pair in (sides[x] for x in old.args if x in sides):
                if set(pair) == set(old.args):
                    kept = (
                        old.shape,
                        old.dtype,
                        old.params,
                        old.run,
                        old.source,
                        old.jump,
                    )
                    new = graph.add(old.op, [pair[x] for x in old.args], *kept)
        current[old] = new
        return new

    return stage.replace(graph.rewrite(stage.nodes, rule))
