"""Jumps in what is read at the very time of the horizon, for the slope in that time.

That reading multiplies a zero, so a parameter that moves one of its jumps has no effect,
unless the jump lies at that time.
"""

from collections.abc import Iterable, Iterator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._core.errors import Kind, Problem
from .._graph.evaluate import plain
from .._graph.nodes import Graph, Node
from .._graph.operation import Role
from .._graph.program import Check
from .._graph.queries import operation
from .._tracing.builder import Builder
from .._tracing.signals import tag_p
from .._tracing.sources import quote
from .dependence import Dependence

# A jump lies at a value if it is within this many roundings.
_ROUNDINGS = 8


def find(nodes: Iterable[Node]) -> Node | None:
    tags = (x for x in nodes if x.op == tag_p.name)
    return next((x for x in tags if x.params["name"] == "deadline"), None)


def is_idle(node: Node, deadline: Node | None, dependence: Dependence) -> bool:
    """Whether it is such a jump, and one with no noise, which could not be a site."""
    row = operation(node)
    if deadline is None or not (node.jump and node.descends(deadline)):
        return False
    stairs = row.as_comparisons is not None or row.role is Role.COMPARES
    moves = not dependence.moving.isdisjoint(node.args)
    return stairs and moves and dependence.noisy.isdisjoint(node.args)


def stilled(graph: Graph, node: Node) -> Node:
    like = {"trusted": True}, lax.stop_gradient, node.source
    args = [
        graph.add("stop_gradient", [x], x.shape, x.dtype, *like) if x.real else x
        for x in node.args
    ]
    kept = node.shape, node.dtype, node.params, node.run, node.source, node.jump
    return graph.add(node.op, args, *kept)


def checks(
    graph: Graph, node: Node, deadline: Node | None, dependence: Dependence
) -> Iterator[Check]:
    if not is_idle(node, deadline, dependence):
        return

    def jumps_here(*operands: Array) -> Bool[Array, ""]:
        operands, found = lax.stop_gradient(operands), jnp.asarray(False)
        for i, x in enumerate(operands):
            if node.args[i].real:
                reach = _ROUNDINGS * jnp.finfo(x.dtype).eps * abs(x)
                low, high = (
                    plain(node, *operands[:i], x + step, *operands[i + 1 :]).astype(
                        float
                    )
                    for step in (-reach, reach)
                )
                found |= (abs(high - low) > 128 * reach.max() * node.real).any()
        return found

    problem = Problem(
        Kind.BIAS,
        f"A parameter moves this jump in the time{quote(node.source)}which lies exactly at "
        "a time of the horizon. Move the two a little apart, or leave out a jump that "
        "always comes at the end.",
    )
    yield Check(Builder(graph).call(jumps_here, *node.args), problem)
