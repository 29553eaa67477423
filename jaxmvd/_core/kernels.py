"""A jaxpr as a flat list of operations, and the places at which to cut it into kernels.

XLA on a CPU copies arithmetic into each kernel that reads its result, and computes it
again for each element of a broadcast. It vectorises a reduction only if the code under it
is short.
"""

import collections
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from .equations import called

# In operations: the most that a value may repeat, for each element of its own.
_MOST_REPEATED = 48
# The most under a reduction, over all the rows that it reduces.
_MOST_REDUCED = 160
# Code of this length is never worth a kernel of its own.
_SHORT = 3
_FREE = frozenset(
    "broadcast_in_dim reshape squeeze slice split unstack stop_gradient copy".split()
)
# Operations that XLA copies freely, though each is as slow as `_EXPANDED` others.
_LONG = frozenset("erf_inv erf erfc lgamma digamma sin cos jaxmvd_draw".split())
_EXPANDED = 50
# Their results are in memory already.
_STORED = frozenset(
    """jaxmvd_store concatenate stack gather dynamic_slice dot_general while cond scan
    jaxmvd_tangent_only""".split()
)


class Operation(NamedTuple):
    """An equation, whose operands and results are numbers of values."""

    equation: Any
    operands: tuple[int, ...]
    results: tuple[int, ...]


class Flat:
    """With calls inlined, and with no operation that is repeated or of no use.

    Attributes:
        given: The constants and literals. The operands come before them, from number 0.
        stored: The values to keep in memory.
    """

    def __init__(self, closed: Any) -> None:
        self._count = len(getattr(closed, "jaxpr", closed).invars)
        self.given: dict[int, Any] = {}
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        self._all: list[Operation] = []
        self.results = self._inline(closed, range(self._count))
        self.operations = _needed(self._all, self.results)
        self.stored = _cuts(self.operations, self.results)

    def _new(self, key: Hashable, count: int) -> tuple[int, ...]:
        self._count += count
        self._seen[key] = tuple(range(self._count - count, self._count))
        return self._seen[key]

    def _constant(self, value: Any, key: Hashable) -> int:
        if key not in self._seen:
            self.given[self._new(key, 1)[0]] = value
        return self._seen[key][0]

    def _inline(self, closed: Any, operands: Sequence[int]) -> tuple[int, ...]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            known[var] = self._constant(value, id(value))

        def read(var: Any) -> int:
            if not isinstance(var, Literal):
                return known[var]
            return self._constant(var.val, (var.aval, np.asarray(var.val).tobytes()))

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if equation.primitive.name in ("jit", "pjit"):
                results = self._inline(called(equation), inputs)
            elif (key := _key(equation, inputs)) in self._seen:
                results = self._seen[key]
            else:
                results = self._new(key, len(equation.outvars))
                self._all.append(Operation(equation, inputs, results))
            known |= zip(equation.outvars, results, strict=True)
        return tuple(map(read, jaxpr.outvars))


def _key(equation: Any, operands: tuple[int, ...]) -> Hashable:
    """Equal for equations that have the same results."""
    key = equation.primitive, operands, tuple(equation.params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if equation.effects else key


def _needed(operations: list[Operation], results: Sequence[int]) -> list[Operation]:
    wanted, kept = set(results), []
    for one in reversed(operations):
        if one.equation.effects or not wanted.isdisjoint(one.results):
            wanted.update(one.operands)
            kept.append(one)
    return kept[::-1]


def _is_reduction(equation: Any) -> bool:
    return equation.primitive.name.startswith(("reduce_", "argm"))


def _size(var: Any) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _cuts(operations: list[Operation], results: Sequence[int]) -> set[int]:
    lengths, stored = _cuts_in_kernels(operations)
    # The bits of `readers[value]` are the kernels that would compute it.
    readers = collections.defaultdict(int, {x: 1 << x for x in results})
    for equation, operands, made in reversed(operations):
        kernels = 0
        for var, value in zip(equation.outvars, made, strict=True):
            repeated = lengths[value] * (readers[value].bit_count() - 1)
            # Each word of a hash needs all the earlier ones, so that no cut would help.
            if repeated > _MOST_REPEATED and var.aval.dtype != np.uint32:
                stored.add(value)
            ends = value in stored or equation.primitive.name in _STORED
            kernels |= 1 << value if ends else readers[value]
        for value in operands:
            readers[value] |= kernels
    return stored


def _cuts_in_kernels(operations: list[Operation]) -> tuple[dict[int, int], set[int]]:
    """How many operations a kernel runs to get each value, and where that is too many."""
    # The bits of `code[value]` stand for those operations.
    code: dict[int, int] = collections.defaultdict(int)
    stored, taken = set[int](), 0
    for equation, operands, made in operations:
        name, own = equation.primitive.name, 0
        size = max([1, *map(_size, equation.outvars)])
        for var, value in zip(equation.invars, operands, strict=True):
            length = code[value].bit_count()
            repeated = length * (size // max(_size(var), 1) - 1)
            reduced = length * (_size(var) // size) * _is_reduction(equation)
            if length > _SHORT and (
                repeated > _MOST_REPEATED or reduced > _MOST_REDUCED
            ):
                stored.add(value)
                code[value] = 0
            own |= code[value]
        weight = _EXPANDED if name in _LONG else int(name not in _FREE)
        if _is_reduction(equation):
            rows = _size(equation.invars[0]) // size
            weight = min(rows * (1 + own.bit_count()), _MOST_REDUCED)
        own |= ((1 << weight) - 1) << taken
        taken += weight
        code |= dict.fromkeys(made, 0 if name in _STORED else own)
    return collections.defaultdict(
        int, {x: y.bit_count() for x, y in code.items()}
    ), stored
