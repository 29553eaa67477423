"""Whether the state is piecewise affine in a draw, in its own step and in all later ones.

The state then lies on a line as that draw varies, until a comparison or a kink switches.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from .._distributions.laws import BernoulliLaw
from .._graph.nodes import Graph, Node
from .._graph.operation import Role
from .._graph.operations import DRAW, LEVEL
from .._graph.program import Program, Stage
from .._graph.queries import law_parameters, operation, root_count
from .._tracing.builder import Builder
from .dependence import Dependence, find_users, is_noise, passes_noise, upstream
from .pivots import Comparison, candidates

# A larger state seldom rests on one draw.
_MOST_WATCHED = 4


class Source(NamedTuple):
    """A draw, and the one-to-one `layers` above it, each with the place of its operand."""

    draw: Node
    layers: tuple[tuple[Node, int], ...]

    @property
    def value(self) -> Node:
        return self.layers[-1][0] if self.layers else self.draw

    @property
    def operands(self) -> tuple[Node, ...]:
        """The parameters of the draw's law, and then the layers' other operands."""
        others = (
            arg
            for node, at in self.layers
            for i, arg in enumerate(node.args)
            if i != at
        )
        return *law_parameters(self.draw), *others


class Switch(NamedTuple):
    """A line ends where the two `sides` meet. `comparison` is None at a kink."""

    sides: tuple[Node, ...]
    comparison: Node | None = None


class StageLine(NamedTuple):
    """`following` has the next value of each leaf that moves along the line."""

    sources: tuple[Source, ...]
    switches: tuple[Switch, ...]
    following: dict[Node, Node]


@dataclasses.dataclass(frozen=True)
class Line:
    """The `watched` leaves are those whose noise the comparisons read.

    It is `complete` if they are one number, which no other noise than the sources moves.
    """

    watched: tuple[Node, ...]
    start: StageLine
    transition: StageLine
    complete: bool

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.start.sources + self.transition.sources


def find_line(
    program: Program,
    comparisons: Sequence[Comparison],
    lasting: Sequence[Comparison],
    dependence: Dependence,
) -> Line | None:
    """For the noise of `comparisons`. Those in `lasting` end the line too."""
    graph, noisy = program.graph, dependence.noisy
    sides = [side for one in comparisons for side in one.gap.args]
    behind = upstream(program, sides, passes_noise) & noisy
    watched = [leaf for leaf in program.leaves if leaf.node in behind]
    size = sum(leaf.node.size for leaf in watched)
    if not 0 < size <= _MOST_WATCHED:
        return None
    stages = program.start, program.transition
    members = [member for one in lasting for member in one.members]
    targets = [program.start.future, (*program.transition.future, *members)]
    sources: list[list[Source]] = []
    firsts, followings = [x.first for x in watched], [x.following for x in watched]
    for ends, results in zip(targets, (firsts, followings), strict=True):
        draws = sorted({x for node in results for x in candidates(graph, node)})
        users = find_users(graph, ends)
        found = (_source(draw, users) for draw in reversed(draws))
        sources.append(
            [
                one
                for one in found
                if one.value.dtype == jnp.result_type(float)
                and _follow(graph, ends, [one.value]) is not None
            ]
        )
    followed = _follow_leaves(program, stages, targets, sources)
    if followed is None or not any(sources):
        return None
    known = {one.draw for stage in sources for one in stage}
    noise = {x for leaf in watched for x in _noise_of(program, leaf.node)}
    nodes = tuple(leaf.node for leaf in watched)
    return Line(nodes, *followed, complete=size == 1 and noise <= known)


def _noise_of(program: Program, leaf: Node) -> Iterator[Node]:
    return filter(is_noise, upstream(program, [leaf], passes_noise))


def _source(draw: Node, users: dict[Node, list[Node | None]]) -> Source:
    """Up to the last layer that is not affine."""
    layers, kept, node = [], 0, draw
    while len(users[node]) == 1 and (user := users[node][0]):
        row, place = operation(user), user.args.index(node)
        if (
            not row.elementwise
            or row.role not in (Role.CURVE, Role.ADDS)
            or (user.shape, user.dtype) != (draw.shape, draw.dtype)
            or root_count(user, place) != 1
        ):
            break
        layers.append((user, place))
        if row.degree(user, [int(arg is node) for arg in user.args]) != 1:
            kept = len(layers)
        node = user
    return Source(draw, tuple(layers[:kept]))


def _follow_leaves(
    program: Program,
    stages: Sequence[Stage],
    targets: Sequence[Sequence[Node]],
    sources: Sequence[Sequence[Source]],
) -> list[StageLine] | None:
    graph, leaves = program.graph, set[Node]()
    while True:
        moved, switches = set[Node](), []
        for ends, own in zip(targets, sources, strict=True):
            seeds = [[one.value] for one in own] + [sorted(leaves)]
            results = [_follow(graph, ends, one) for one in seeds]
            if None in results:
                return None
            moved.update(x for result in results if result for x in result[0])
            switches.append(
                {x: None for result in results if result for x in result[1]}
            )
        reached = {x.node for x in program.leaves if moved & {x.first, x.following}}
        if reached <= leaves:
            break
        leaves |= reached
    return [
        StageLine(
            tuple(own),
            tuple(ending),
            {
                x: y
                for x, y in zip(program.state, stage.state, strict=True)
                if x in leaves
            },
        )
        for stage, own, ending in zip(stages, sources, switches, strict=True)
    ]


def _follow(
    graph: Graph, targets: Iterable[Node], seeds: Iterable[Node]
) -> tuple[set[Node], list[Switch]] | None:
    """What `seeds` move and what they switch, unless that is not piecewise affine."""
    moved, switches = set(seeds), []
    call = Builder(graph).call
    for node in graph.ancestry(targets):
        if node in moved or moved.isdisjoint(node.args) or "nan_test" in node.params:
            continue
        row = operation(node)
        coin = node.op == DRAW and isinstance(node.params["law"], BernoulliLaw)
        if row.role is Role.COMPARES or coin:
            switches.append(Switch(node.args, node))
            continue
        if node.op == LEVEL:
            ends = call(lambda level: [level - 0.5, level + 0.5], node)
            switches += [Switch((node.args[0], end)) for end in ends]
            continue
        if node.jump or row.flat or node.dtype != jnp.result_type(float):
            return None
        if node.op in ("max", "min"):
            switches.append(Switch(node.args))
        elif node.op == "abs":
            switches.append(Switch((node.args[0], call(jnp.zeros_like, node))))
        elif node.op in ("reduce_max", "reduce_min"):
            axes = tuple(node.params["axes"])
            spread = call(lambda x, axes=axes: jnp.expand_dims(x, axes), node)
            switches.append(Switch((node.args[0], spread)))
        elif row.degree(node, [int(arg in moved) for arg in node.args]) != 1:
            return None
        moved.add(node)
    return moved, switches
