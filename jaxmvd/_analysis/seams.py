"""Comparisons that only choose between formulas which agree where the two sides meet.

As in `q * where(q < 0, a, b)`. The formulas are taken as rational functions, and tried
modulo a prime at one point that is as good as random. The result of any other
operation is one more variable.
"""

import operator
import random

from .._graph.nodes import Graph, Node
from .._graph.program import Stage
from .._graph.queries import known_sign
from .pivots import Comparison

_PRIME = 2**61 - 1
_ARITHMETIC = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda x, y: x * pow(y, -1, _PRIME),
    "neg": operator.neg,
    "square": lambda x: x * x,
    "integer_pow": lambda x: x * x,
    "not": lambda flag: 1 - flag,
    "select_n": lambda flag, low, high: low + flag * (high - low),
    "broadcast_in_dim": operator.pos,
    "convert_element_type": operator.pos,
}


def is_seamless(graph: Graph, stage: Stage, comparison: Comparison) -> bool:
    sides = comparison.gap.args
    first, second = sorted(sides, key=lambda x: (known_sign(x) == "0", -x.index))
    if known_sign(second) == "0" and first.op == "sub":
        first, second = sorted(first.args, reverse=True)
    # The values on the two sides of the surface, on which `first` is `second`.
    values: dict[Node, tuple[int, ...]] = {}
    for node in graph.ancestry(stage.results):
        operands = [values[arg] for arg in node.args]
        if node in comparison.members:
            values[node] = (0, 1) if node.op in ("lt", "gt", "ne") else (1, 0)
        elif known_sign(node) == "0":
            values[node] = 0, 0
        elif node is first:
            values[node] = values.get(second, (0, 0))
        elif _is_arithmetic(node) and (node.op != "div" or 0 not in operands[1]):
            values[node] = tuple(
                x % _PRIME for x in map(_ARITHMETIC[node.op], *operands)
            )
        elif any(below != above for below, above in operands):
            return False
        else:
            values[node] = (random.Random(node.index).randrange(_PRIME),) * 2
    return all(len(set(values[node])) == 1 for node in stage.results)


def _is_arithmetic(node: Node) -> bool:
    if node.op == "broadcast_in_dim":
        return node.args[0].shape == ()
    if node.op in ("not", "select_n"):
        return node.args[0].dtype == bool
    if node.op == "integer_pow":
        return node.params["y"] == 2
    if node.op == "convert_element_type":
        return node.real or node.args[0].dtype == bool
    return node.op in _ARITHMETIC and (node.real or node.op != "div")
