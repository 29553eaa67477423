"""Which values move with the differentiated inputs, and which with continuous noise."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp

from .._graph.nodes import Graph, Node
from .._graph.operation import Role, Sign
from .._graph.operations import DRAW
from .._graph.program import Program, Stage
from .._graph.queries import (
    is_continuous_draw,
    known_sign,
    maker,
    operation,
    sign,
    unwrapped,
)

# A value matters only when the first node, a scalar, equals the integer.
Condition = tuple[Node, int]


@dataclasses.dataclass(frozen=True)
class Dependence:
    """`infinite` holds the values that a mask or a count of 0 may make infinite."""

    seeds: tuple[Node, ...]
    moving: frozenset[Node]
    noisy: frozenset[Node]
    infinite: frozenset[Node]

    def both(self, node: Node) -> bool:
        return node in self.moving and node in self.noisy

    def __or__(self, other: "Dependence") -> "Dependence":
        """For the nodes of two programs, which have the same seeds."""
        sets = self.moving | other.moving, self.noisy | other.noisy
        return Dependence(self.seeds, *sets, self.infinite | other.infinite)


def find_dependence(program: Program, differentiated: Iterable[Node]) -> Dependence:
    """A continuous draw is differentiated if its noise is among `differentiated`."""
    nodes = program.graph.ancestry(program.nodes)
    given = set(differentiated)
    differentiated = [
        node
        for node in nodes
        if (node in given and node.op == "const")
        or (is_continuous_draw(node) and node.args[0] in given)
    ]
    noisy = _spread(program, nodes, filter(is_noise, nodes), passes_noise)
    infinite = (node for node in nodes if _makes_infinity(node, noisy))
    return Dependence(
        tuple(differentiated),
        _spread(program, nodes, differentiated, lambda node: not operation(node).flat),
        noisy,
        _spread(program, nodes, infinite, _passes_infinity),
    )


def passes_noise(node: Node) -> bool:
    """A jump does too if it has slopes between its steps, as `x % 1` or a solver has."""
    return not node.jump or not (operation(node).flat or node.op == DRAW)


def _passes_infinity(node: Node) -> bool:
    row = operation(node)
    return not (node.op == DRAW or (row.bounded and row.role is Role.CURVE))


def _makes_infinity(node: Node, noisy: frozenset[Node]) -> bool:
    if known_sign(node) == "inf" or "infinite" in node.params:
        return True
    if node.op not in ("log", "log2", "log1p", "rsqrt", "div", "pow", "integer_pow"):
        return False
    operand = node.args[node.op == "div"]
    if node.params.get("y", 0) > 0 or sign(operand) is Sign.POSITIVE:
        return False
    if node.op == "pow" and known_sign(node.args[1]) == "+":
        return False
    if not operand.varies:
        return "zeros" in unwrapped(operand).params or known_sign(operand) == "0"
    return operand not in noisy or sign(operand) is Sign.NONNEGATIVE


def is_noise(node: Node) -> bool:
    """Whether continuous noise enters here, by a law that is known or not."""
    if node.dtype is None or not node.real or not node.varies:
        return False
    operands = node.args[0].args if node.op == "get" else node.args
    return (
        is_continuous_draw(node)
        or node.op == "bitcast_convert_type"
        or any(
            arg.dtype is not None and jnp.issubdtype(arg.dtype, jax.dtypes.prng_key)
            for arg in operands
        )
    )


def _spread(
    program: Program,
    nodes: list[Node],
    seeds: Iterable[Node],
    passes: Callable[[Node], bool],
) -> frozenset[Node]:
    reached = set(seeds)
    rows = list(
        zip(program.state, program.start.state, program.transition.state, strict=True)
    )
    while True:
        for node in nodes:
            if node.real and passes(node) and reached.intersection(node.args):
                reached.add(node)
        leaves = {leaf for leaf, *values in rows if reached.intersection(values)}
        if leaves <= reached:
            return frozenset(reached)
        reached |= leaves


def find_conditions(
    graph: Graph, results: Iterable[Node]
) -> dict[Node, frozenset[Condition]]:
    """For each node, what must hold for it to reach `results` through the selects."""
    found = dict.fromkeys(results, frozenset[Condition]())
    for node in reversed(graph.ancestry(found)):
        for position, arg in enumerate(node.args):
            needed = found[node]
            if node.op == "select_n" and position > 0:
                which = node.args[0]
                while which.op == "broadcast_in_dim":
                    which = which.args[0]
                if which.shape == ():
                    needed = needed | {(which, position - 1)}
            found[arg] = found.get(arg, needed) & needed
    return found


def find_users(graph: Graph, results: Sequence[Node]) -> dict[Node, list[Node | None]]:
    """Each use of each node, operands first. None stands for its use as a result."""
    users: dict[Node, list[Node | None]] = {}
    for node in graph.ancestry(results):
        users[node] = []
        for arg in node.args:
            users[arg].append(node)
    for result in results:
        users[result].append(None)
    return users


def exclusive(first: Iterable[Condition], second: Iterable[Condition]) -> bool:
    """Whether the two can never both hold."""
    taken = dict(first)
    return any(taken.get(which, case) != case for which, case in second)


def upstream(
    program: Program, nodes: Iterable[Node], passes: Callable[[Node], bool]
) -> set[Node]:
    """`nodes` and the floats that reach them, through earlier steps too."""
    earlier = {leaf.node: (leaf.first, leaf.following) for leaf in program.leaves}
    found, pending = set(), list(nodes)
    while pending:
        node = pending.pop()
        if node.real and node not in found:
            found.add(node)
            pending += earlier.get(node, node.args) if passes(node) else ()
    return found


def moved_jumps(program: Program, stage: Stage, dependence: Dependence) -> list[Node]:
    """A jump of the parameters alone is left to JAX, like one outside the chain."""

    def operands(node: Node) -> Sequence[Node]:
        group = maker(node)
        return (
            group.args[: group.params["num_keys"]] if group.op == "sort" else group.args
        )

    return [
        node
        for node in program.graph.ancestry(stage.results)
        if node.jump and node.varies and dependence.moving.intersection(operands(node))
    ]
