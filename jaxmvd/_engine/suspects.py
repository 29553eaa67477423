"""The error for a gradient that is not finite, with the lines that could make it so."""

from .._core.errors import Kind, Problem
from .._estimators.base import Estimator
from .._graph.nodes import Node
from .._graph.queries import operation
from .._tracing.sources import quote

_MOST_LINES = 5


def bad_gradient(estimator: Estimator) -> Problem:
    """The lines are found while tracing, so the search costs a run nothing."""
    program = estimator.program
    nodes = program.graph.ancestry(program.start.results + program.transition.results)
    nodes = [node for node in nodes if node.source]
    steep = [node for node in nodes if _may_blow_up(node, estimator.moving)]
    # A slope that is infinite at a finite value is likelier than an overflow.
    steep.sort(key=lambda node: not _has_an_edge(node))
    lines = list(dict.fromkeys(node.source for node in steep or nodes[::-1]))
    quoted = "".join(quote(line).rstrip() for line in lines[:_MOST_LINES])
    return Problem(
        Kind.GRADIENT,
        "The gradient is NaN or infinite. Look for `sqrt`, `log`, a power or a divisor "
        "at 0, and add a small constant to it. Or look for a cost that is infinite, or "
        "NaN after an outcome that the paths seldom take, and guard it with `jnp.where`."
        + (quoted and f" The likeliest lines are:{quoted}"),
    )


def _may_blow_up(node: Node, moving: frozenset[Node]) -> bool:
    operands = node.args[1:] if node.op == "div" else node.args
    return operation(node).singular and not moving.isdisjoint(operands)


def _has_an_edge(node: Node) -> bool:
    return bool(operation(node).domain) or node.op in ("div", "pow", "cbrt")
