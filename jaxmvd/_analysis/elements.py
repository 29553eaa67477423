"""Which elements of an array a draw can reach, as far as tracing can tell.

The old part of a window or of a delay line is then compared in the step that drew it.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._graph.evaluate import evaluate, plain
from .._graph.nodes import Graph, Node, mask
from .._graph.operation import Role
from .._graph.operations import DRAW
from .._graph.program import Program
from .._graph.queries import known_sign, operation
from .._tracing.builder import Builder, Scope
from .dependence import Dependence
from .pivots import Comparison

Flags = Bool[np.ndarray, "..."]
_LARGEST = 4096


def split_late(
    program: Program, comparisons: Iterable[Comparison], dependence: Dependence
) -> Program:
    """Compare apart the elements that only the noise of earlier steps reaches."""
    graph, parts = program.graph, {}
    for comparison in comparisons:
        nodes = graph.ancestry([comparison.gap])
        sizes = [node.size for node in nodes if node.varies]
        if not 1 < max(sizes) <= _LARGEST:
            continue
        draws = [node for node in nodes if node.op == DRAW]
        reach = _Reach(graph, comparison.gap)
        late = ~reach.of(draws) & reach.of(dependence.noisy.intersection(program.state))
        if late.any():
            for member in comparison.members:
                parts[member] = _split(graph, member, draws, late)
    stage = program.transition
    # The parts are built on the old nodes, so those that they read are replaced in turn.
    for member in sorted(parts, reverse=True):
        stage = stage.replace(graph.substitute(stage.nodes, {member: parts[member]}))
    return dataclasses.replace(program, transition=stage)


def _split(graph: Graph, member: Node, draws: list[Node], late: Flags) -> Node:
    call = functools.partial(Builder(graph).call, scope=Scope(member.source))
    stand_ins = {draw: call(lambda x: jnp.full_like(x, 0.5), draw) for draw in draws}
    detached = graph.substitute([member], stand_ins)[member]
    if late.all():
        return detached
    places = [np.flatnonzero(flags) for flags in (late, ~late)]

    def compare(first: list[Array], second: list[Array]) -> Array:
        outcomes = [
            plain(
                member, *(jnp.broadcast_to(x, member.shape).ravel()[at] for x in sides)
            )
            for sides, at in zip((first, second), places, strict=True)
        ]
        order = np.argsort(np.concatenate(places))
        return jnp.concatenate(outcomes)[order].reshape(member.shape)

    return call(compare, list(detached.args), list(member.args))


class _Reach:
    def __init__(self, graph: Graph, target: Node) -> None:
        self._graph, self._target = graph, target
        self._nodes = graph.ancestry([target])
        self._inputs = mask(node for node in self._nodes if node.run is None)
        self._nonzero: dict[Node, Any] = {}

    def of(self, sources: Iterable[Node]) -> Flags:
        """The elements of the target that may depend on `sources`."""
        sources, found = set(sources), {}
        bits = mask(sources)
        for node in self._nodes:
            if node in sources:
                found[node] = np.ones(node.shape, bool)
            elif node.lineage & bits:
                found[node] = self._through(node, found)
        return found.get(self._target, np.zeros(self._target.shape, bool))

    def _through(self, node: Node, found: dict[Node, Any]) -> Any:
        def reached(arg: Node) -> Any:
            return found.get(arg, np.zeros(arg.shape, bool))

        if node.op == "get":
            group = found[node.args[0]]
            return (
                group[node.params["position"]]
                if isinstance(group, list)
                else np.full(node.shape, group.any())
            )
        if node.op in ("mul", "dot_general"):
            (first, second), zero = map(reached, node.args), self._may_be_nonzero
            pairs = (first, zero(node.args[1])), (zero(node.args[0]), second)
            if node.op == "mul":
                return np.broadcast_to(
                    np.logical_or(*(x & y for x, y in pairs)), node.shape
                )
            return np.logical_or(
                *(self._on_flags(node, dict(enumerate(x)).get) for x in pairs)
            )
        if (
            operation(node).elementwise
            and node.op != "jaxmvd_interpolate"
            and node.op != DRAW
        ):
            return np.broadcast_to(
                functools.reduce(np.logical_or, map(reached, node.args)), node.shape
            )
        return self._on_flags(node, lambda i: reached(node.args[i]))

    def _may_be_nonzero(self, node: Node) -> Any:
        if node not in self._nonzero:
            flags = np.full(node.shape, known_sign(node) != "0")
            if "zeros" in node.params:
                flags = ~node.params["zeros"]
            elif not node.lineage & self._inputs:
                flags = self._constant(node) != 0
            elif operation(node).copies and not node.varies and node.op != "get":
                flags = self._on_flags(
                    node, lambda i: self._may_be_nonzero(node.args[i])
                )
            self._nonzero[node] = flags
        return self._nonzero[node]

    def _on_flags(self, node: Node, flags: Callable[[int], Any]) -> Any:
        """Run a linear operation on flags. Any other spreads them everywhere."""
        linear = operation(node).copies or operation(node).role is Role.ACCUMULATES
        indices = [arg for arg in node.args if not arg.real]
        if (
            not linear
            or not node.real
            or any(x.lineage & self._inputs for x in indices)
        ):
            return np.ones(node.shape, bool)
        operands = [
            np.asarray(flags(i), arg.dtype) if arg.real else self._constant(arg)
            for i, arg in enumerate(node.args)
        ]
        with jax.ensure_compile_time_eval():
            result = plain(node, *operands)
            return (
                [np.asarray(x) != 0 for x in result]
                if node.dtype is None
                else np.asarray(result) != 0
            )

    def _constant(self, node: Node) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(evaluate([node], {})[node])
