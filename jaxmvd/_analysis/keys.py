"""Refuse draws that share a key: moving or flipping one would move the other."""

import itertools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from .._graph.evaluate import evaluate
from .._graph.nodes import Node
from .._graph.operations import DRAW
from .._graph.program import Program, Stage
from . import refusals
from .choices import Decided
from .dependence import exclusive, find_conditions

# At how many values of the state and the noise the keys are compared.
_TRIALS = 16


def refuse_shared_keys(program: Program, stage: Stage) -> None:
    conditions = find_conditions(program.graph, stage.results)
    draws = [node for node in sorted(conditions) if node.op == DRAW]
    draws = [node for node in draws if not isinstance(node.params["law"], Decided)]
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
    """Names for the keys of an array, of which two keys that can be equal share one."""
    inputs = [node for node in program.graph.ancestry([key]) if node.run is None]
    arrays = [
        x for x in inputs if x is not program.key and isinstance(x.dtype, np.dtype)
    ]
    if len(arrays) + (program.key in inputs) < len(inputs):
        return [key]
    found = []
    for trial in range(_TRIALS):
        # First values that all differ, and then small ones, which often agree.
        known: dict[Node, Any] = {
            node: (np.arange(node.size) + node.index * 7919)
            .reshape(node.shape)
            .astype(node.dtype)
            for node in arrays
        }
        for node in arrays if trial else ():
            if node.varies:
                most = 3 if node.op == "state" else 2**31
                draw = np.random.default_rng([trial, node.index]).integers(
                    most, size=node.shape
                )
                known[node] = np.asarray(draw, node.dtype)
        if trial == 0 or key.varies:
            with jax.ensure_compile_time_eval():
                known[program.key] = jax.random.key(0, impl="threefry2x32")
                data = np.asarray(jax.random.key_data(evaluate([key], known)[key]))
        found += [(trial, *row) for row in data.reshape(-1, 2)]  # pyright: ignore
    return found
