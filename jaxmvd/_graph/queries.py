"""Questions about a node, answered from the table of operations."""

import weakref
from typing import Any

import jax.numpy as jnp

from .._distributions.laws import ContinuousLaw, DiscreteLaw
from .nodes import Node
from .operation import Operation, Role, Sign
from .operations import DRAW, OPERATIONS, UNKNOWN


def operation(node: Node) -> Operation:
    return OPERATIONS.get(node.op, UNKNOWN)


def maker(node: Node) -> Node:
    """The node of the operation that gave a value: itself, or the group that holds it."""
    return node.args[0] if node.op == "get" else node


def result_jumps(
    name: str, params: Any, operands: Any, result: Any, position: int
) -> bool:
    """Whether a result can jump as the float operands move, given all their dtypes."""
    row, real = OPERATIONS.get(name, UNKNOWN), list(filter(is_real, operands))
    if not real:
        return False
    if not is_real(result) or (any(map(is_complex, real)) and not row.complex_too):
        return True
    return row.jumps if isinstance(row.jumps, bool) else row.jumps(position, params)


def root_count(node: Node, position: int) -> int:
    """At how many values of one operand a comparison on `node` can flip, if known."""
    row, operand = operation(node), node.args[position]
    if row.inverse is None or not operand.real or is_complex(operand.dtype):
        return 0
    return row.roots(node, position, [sign(arg) for arg in node.args])


_SIGNS: weakref.WeakKeyDictionary[Node, Sign] = weakref.WeakKeyDictionary()


def sign(node: Node) -> Sign:
    pending = [node]
    while pending:
        top = pending[-1]
        if missing := [arg for arg in top.args if arg.real and arg not in _SIGNS]:
            pending += missing
        else:
            _SIGNS[pending.pop()] = _sign(top)
    return _SIGNS[node]


def _sign(node: Node) -> Sign:
    if known := known_sign(node):
        return {"+": Sign.POSITIVE, "0": Sign.NONNEGATIVE}.get(known, Sign.ANY)
    if is_continuous_draw(node):
        return Sign.POSITIVE if node.params["law"].positive else Sign.ANY
    if node.op == "convert_element_type" and node.args[0].dtype == bool:
        return Sign.NONNEGATIVE
    signs = [_SIGNS[arg] for arg in node.args if arg.real]
    if node.op == "select_n" and (guard := tested_above_zero(node)):
        signs = [
            Sign.POSITIVE
            if x is guard[0] and i == guard[1]
            else _SIGNS.get(x, Sign.ANY)
            for i, x in enumerate(node.args)
            if i
        ]
    if node.op == "dot_general" and node.args[0] is node.args[1]:
        # Only a sum over the same axes of both operands is a sum of squares.
        (left, right), _ = node.params["dimension_numbers"]
        if node.shape or tuple(left) != tuple(right):
            return Sign.ANY
    if not signs or is_complex(node.dtype):
        return Sign.ANY
    return operation(node).sign(node, signs)


def tested_above_zero(select: Node) -> tuple[Node, int] | None:
    """A value, and the operand of `select_n` that is taken only where it is positive."""
    test = unwrapped(select.args[0])
    if test.op not in ("gt", "lt", "le", "ge"):
        return None
    high, low = test.args if test.op in ("gt", "le") else test.args[::-1]
    if known_sign(low) not in ("0", "+"):
        return None
    return high, 2 if test.op in ("gt", "lt") else 1


def unwrapped(node: Node) -> Node:
    while node.op in ("convert_element_type", "broadcast_in_dim"):
        node = node.args[0]
    return node


def known_sign(node: Node) -> str:
    """One of "+", "-", "0", "inf" and "nan" for a scalar known when tracing, or ""."""
    node = unwrapped(node)
    if node.op == "literal" and node.shape == () and not is_complex(node.dtype):
        return describe_sign(node.params["value"])
    return node.params.get("sign", "") if node.op == "const" else ""


def is_clip(node: Node) -> bool:
    """Whether it is the positive or the negative part of a value."""
    return node.op in ("max", "min") and "0" in map(known_sign, node.args)


def is_tiny(node: Node) -> bool:
    """Whether it is a scalar near 0, but not 0, that is known when tracing."""
    return "tiny" in unwrapped(node).params


def describe_sign(value: Any) -> str:
    number = float(value)
    if number != number:
        return "nan"
    if abs(number) == float("inf"):
        return "inf"
    return "+" if number > 0 else "-" if number < 0 else "0"


def is_callback(op: str) -> bool:
    return "callback" in op or op == "ffi_call"


def is_real(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def is_complex(dtype: Any) -> bool:
    return dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating)


def is_continuous_draw(node: Node) -> bool:
    return node.op == DRAW and isinstance(node.params["law"], ContinuousLaw)


def is_discrete_draw(node: Node) -> bool:
    return node.op == DRAW and isinstance(node.params["law"], DiscreteLaw)


def is_comparison(node: Node) -> bool:
    return node.jump and operation(node).role is Role.COMPARES


def law_parameters(draw: Node) -> tuple[Node, ...]:
    return draw.args[draw.params["law"].noise_operands :]
