"""Refuse draws that share a key: moving or flipping one would move the other."""

import itertools
from collections.abc import Hashable

import jax
import numpy as np

from .._graph.evaluate import evaluate
from .._graph.nodes import Node
from .._graph.operations import DRAW
from .._graph.program import Program, Stage
from . import refusals
from .dependence import exclusive, find_conditions


def refuse_shared_keys(program: Program, stage: Stage) -> None:
    conditions = find_conditions(program.graph, stage.results)
    draws = [node for node in sorted(conditions) if node.op == DRAW]
    users: dict[Hashable, list[Node]] = {}
    for draw in draws:
        words = _words(draw.args[0])
        if words is None or words.size != draw.size:
            raise refusals.shared_key(draw, draw)
        key = words.args[0].args[0].args[0]
        names = _names(program, key) if len(draws) > 1 or key.size > 1 else [key]
        for name in names:
            users.setdefault(name, []).append(draw)
    for sharing in users.values():
        for first, second in itertools.combinations(sharing, 2):
            if not exclusive(conditions[first], conditions[second]):
                raise refusals.shared_key(first, second)


def _words(noise: Node) -> Node | None:
    """The hashed words from which a draw's noise is made."""
    seen, pending = set(), [noise]
    while pending:
        node = pending.pop()
        if node.op == "get" and node.args[0].op == "words":
            return node
        seen.add(node)
        pending += [arg for arg in node.args if arg.varies and arg not in seen]
    return None


def _names(program: Program, key: Node) -> list[Hashable]:
    """A name for each key of an array, equal for keys that are sure to be equal."""
    inputs = [node for node in program.graph.ancestry([key]) if node.run is None]
    with jax.ensure_compile_time_eval():
        # Any values serve for the other inputs, so long as they are all different.
        known = {
            node: (np.arange(node.size) + node.index * 7919)
            .reshape(node.shape)
            .astype(node.dtype)
            for node in inputs
            if node is not program.key and isinstance(node.dtype, np.dtype)
        }
        known[program.key] = jax.random.key(0, impl="threefry2x32")  # pyright: ignore
        if len(known) < len(inputs):
            return [key]
        data = np.asarray(jax.random.key_data(evaluate([key], known)[key]))
    return [tuple(row) for row in data.reshape(-1, 2)]
