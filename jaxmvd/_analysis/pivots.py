"""How a comparison is solved for its pivot, worked out before any number is known."""

import dataclasses
from collections.abc import Iterable, Sequence

import jax.numpy as jnp

from .._distributions.laws import BernoulliLaw, StandardNormal
from .._graph.nodes import Graph, Node
from .._graph.operation import NO_POLYNOMIAL, Role
from .._graph.operations import DRAW, FROZEN, LEVEL
from .._graph.queries import (
    is_comparison,
    is_continuous_draw,
    is_discrete_draw,
    law_parameters,
    operation,
    root_count,
    unwrapped,
)
from .._tracing.builder import Builder, Scope

_MOST_ROOTS = 4


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The nodes that all flip where `gap` passes through 0, on the same side of it.

    As a boundary of a cell, a count or a category is its own `gap` and only member.
    """

    gap: Node
    members: tuple[Node, ...]


@dataclasses.dataclass(frozen=True)
class Equation:
    """A comparison as a function of one draw, while earlier jumps stay as they fell.

    Attributes:
        layers: Invertible operations from the gap down, each with the position of its
            operand that the draw moves.
        core: What is left under the layers, if it is affine or `quadratic` in the
            draw. Otherwise the root must be searched for.
        aligned: Whether each element moves with the draw's element at its place alone.
    """

    comparison: Comparison
    layers: tuple[tuple[Node, int], ...]
    core: Node | None
    aligned: bool
    quadratic: bool = False


@dataclasses.dataclass(frozen=True)
class Pivot:
    """A draw that moves a comparison.

    Attributes:
        moved: The nodes that move smoothly with the draw.
        pinned: The earlier jumps that depend on the draw.
        boundaries: Those of them that bound the cell, earliest first.
    """

    draw: Node
    equation: Equation
    moved: frozenset[Node]
    pinned: tuple[Node, ...]
    boundaries: tuple[Equation, ...]

    @property
    def aligned(self) -> bool:
        return all(equation.aligned for equation in (self.equation, *self.boundaries))

    @property
    def remembered(self) -> bool:
        return self.draw.params["law"].partial

    @property
    def shifts(self) -> bool:
        """Whether the draw reaches the gap one way, on which no other value scales it."""

        def passes(node: Node) -> bool:
            row, others = operation(node), [x for x in node.args if x not in self.moved]
            fixed = row.elementwise and not any(x.varies for x in others)
            alone = len(others) == len(node.args) - 1
            return alone and (fixed or row.copies or row.role is Role.ADDS)

        return all(map(passes, self.moved - {self.draw}))

    @property
    def levels_off(self) -> bool:
        """Whether the gap's density, as the draw alone varies, may be unbounded."""
        layers = [node for node, _ in self.equation.layers]
        flattening = [node.op for node in layers if operation(node).levels_off]
        squares = [x for x in layers if x.op == "square" or x.params.get("y") == 2]
        harmless = (
            ["exp"] if isinstance(self.draw.params["law"], StandardNormal) else []
        )
        plain = flattening in ([], harmless) or len(flattening) == len(squares) == 1
        return self.equation.core is None or not plain


def are_summands(pivots: Sequence[Pivot]) -> bool:
    """Whether draws, each of one fixed law, reach the gap once each, in one sum."""
    shared = frozenset.intersection(*(pivot.moved for pivot in pivots))
    own = frozenset().union(*(pivot.moved for pivot in pivots)) - shared
    draws = {pivot.draw for pivot in pivots}
    joins = [node for node in shared if own.intersection(node.args)]
    adds = all(operation(x).role is Role.ADDS for x in [*joins, *(own - draws)])
    parameters = (unwrapped(x) for draw in draws for x in law_parameters(draw))
    fixed = not any(x.varies or x.size > 1 for x in parameters)
    uses = [arg for node in (*own, *joins) for arg in node.args if arg in own]
    once = sorted(uses) == sorted(own)
    alike = len({draw.shape for draw in draws}) == 1
    return len(joins) == 1 and adds and fixed and once and alike


def group_comparisons(graph: Graph, nodes: Iterable[Node]) -> list[Comparison]:
    """Group the comparisons and the coins among `nodes`. Twins count once."""
    groups: dict[tuple[Node, Node, bool], list[Node]] = {}
    for node in nodes:
        first, second = node.args
        if node.op in ("eq", "ne"):
            first, second = sorted(node.args)
        elif node.op in ("lt", "ge", DRAW):
            first, second = second, first
        groups.setdefault((first, second, node.op in ("eq", "ne")), []).append(node)
    call = Builder(graph).call
    return [
        Comparison(
            call(jnp.subtract, first, second, scope=Scope(members[0].source)),
            tuple(members),
        )
        for (first, second, _), members in groups.items()
    ]


def candidates(graph: Graph, gap: Node) -> list[Node]:
    """The continuous draws that reach `gap` other than through a jump, latest first."""
    reached = {gap}
    for node in reversed(graph.ancestry([gap])):
        if node in reached and not node.jump:
            reached.update(arg for arg in node.args if arg.real)
    return sorted(filter(is_continuous_draw, reached), reverse=True)


def plan_pivot(
    graph: Graph, comparison: Comparison, draw: Node, also: Iterable[Node] = ()
) -> Pivot | Node:
    """The plan, or else the jump whose cell cannot be found.

    The jumps that lead to the nodes `also` bound the cell too.
    """
    nodes = [n for n in graph.ancestry([comparison.gap, *also]) if n.descends(draw)]
    moved = _moved(nodes, draw)
    pinned = tuple(node for node in nodes if node.jump and node is not draw)
    edges = [n for n in pinned if moved.intersection(n.args) and n.op != FROZEN]
    for node in edges:
        if not (is_discrete_draw(node) or is_comparison(node) or node.op == LEVEL):
            return node
    counts = [n for n in edges if n.op == DRAW and not _is_coin(n)]
    compared = [
        end
        for node in edges
        if node not in counts
        for end in _as_comparisons(graph, node)
    ]
    boundaries = group_comparisons(graph, compared)
    moved |= {boundary.gap for boundary in boundaries}
    boundaries += [Comparison(node, (node,)) for node in counts]
    boundaries.sort(key=lambda boundary: boundary.members[0])
    equation, *others = (
        _equation(graph, c, draw, moved) for c in (comparison, *boundaries)
    )
    return Pivot(draw, equation, frozenset(moved), pinned, tuple(others))


def _as_comparisons(graph: Graph, node: Node) -> list[Node]:
    """The nearest level of a staircase changes half-way to each of its neighbours."""
    if node.op != LEVEL:
        return [node]
    return Builder(graph).call(
        lambda value, level: [value < level - 0.5, value >= level + 0.5],
        *node.args,
        node,
        scope=Scope(node.source),
    )


def _is_coin(draw: Node) -> bool:
    return isinstance(draw.params["law"], BernoulliLaw)


def _moved(nodes: list[Node], draw: Node) -> set[Node]:
    moved = {draw}
    for node in nodes:
        if not node.jump and moved.intersection(node.args):
            moved.add(node)
    return moved


def _equation(
    graph: Graph, comparison: Comparison, draw: Node, moved: set[Node]
) -> Equation:
    nodes = [node for node in graph.ancestry([comparison.gap]) if node in moved]
    degrees = {draw: 1}
    for node in nodes:
        if node is not draw:
            degrees[node] = _degree(node, [degrees.get(arg, 0) for arg in node.args])
    aligned = all(is_aligned(node, draw) for node in nodes)

    node, layers, roots = comparison.gap, [], 1
    while degrees.get(node) != 1:
        positions = [i for i, arg in enumerate(node.args) if arg in moved]
        count = root_count(node, positions[0]) if len(positions) == 1 else 0
        if not 0 < roots * count <= _MOST_ROOTS:
            if degrees.get(node) == 2 and 2 * roots <= _MOST_ROOTS:
                return Equation(
                    comparison, tuple(layers), node, aligned, quadratic=True
                )
            return Equation(comparison, (), None, aligned)
        layers.append((node, positions[0]))
        node, roots = node.args[positions[0]], roots * count
    return Equation(comparison, tuple(layers), node, aligned)


def is_aligned(node: Node, draw: Node) -> bool:
    elementwise = operation(node).elementwise
    return node.shape == draw.shape and (elementwise or draw.shape == ())


def _degree(node: Node, operands: list[int]) -> int:
    """Of `node` as a polynomial in the draw, given those of its operands."""
    return operation(node).degree(node, operands) if node.real else NO_POLYNOMIAL
