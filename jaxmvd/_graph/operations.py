"""What the analyses know about JAX's primitives, by name."""

from typing import Any

import jax.numpy as jnp

from .._distributions.laws import ContinuousLaw, DiscreteLaw
from .._distributions.primitives import draw_p, interpolate_p
from .nodes import Node

DRAW, INTERPOLATE = draw_p.name, interpolate_p.name

# A parameter of a scored draw. It counts as a jump that bounds no cell.
FROZEN = "frozen"

COMPARISONS = frozenset("lt le gt ge eq ne".split())

# Float results that jump. So does any result that is not a float.
STEPPED = frozenset("floor ceil round sign rem atan2".split())

IDENTITIES = frozenset("convert_element_type copy stop_gradient".split())

# Element-wise, and NaN for some finite operands.
PARTIAL = frozenset("pow sqrt rsqrt log log1p asin acos acosh atanh erf_inv".split())
# Element-wise, and able to make an infinite or NaN slope of finite operands.
SINGULAR = PARTIAL | frozenset(
    "div integer_pow cbrt exp exp2 expm1 sinh cosh tan lgamma digamma".split()
)
CURVED = SINGULAR | frozenset(
    "mul square abs logistic tanh erf erfc sin cos atan asinh".split()
)
SUMS = frozenset("add add_any sub".split())
ELEMENTWISE = IDENTITIES | CURVED | SUMS | {"neg", "max", "min", "select_n"}

# Each element of the result is one element of a float operand.
MOVES = frozenset(
    """broadcast_in_dim reshape squeeze expand_dims transpose rev slice dynamic_slice
    gather concatenate stack unstack split tile pad dynamic_update_slice scatter
    select_n get""".split()
)
LINEAR = IDENTITIES | SUMS | MOVES | {"neg", "reduce_sum", "cumsum", "scatter-add"}
EXTREMES = frozenset("max min reduce_max reduce_min cummax cummin sort".split())


def is_callback(op: str) -> bool:
    return "callback" in op or op == "ffi_call"


def is_real(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def is_continuous_draw(node: Node) -> bool:
    return node.op == DRAW and isinstance(node.params["law"], ContinuousLaw)


def is_discrete_draw(node: Node) -> bool:
    return node.op == DRAW and isinstance(node.params["law"], DiscreteLaw)


def is_comparison(node: Node) -> bool:
    return node.jump and node.op in COMPARISONS


def law_parameters(draw: Node) -> tuple[Node, ...]:
    return draw.args[draw.params["law"].noise_operands :]


def sign_of(node: Node) -> str:
    """One of "+", "-", "0", "inf" and "nan" for a scalar known when tracing."""
    while node.op in ("convert_element_type", "broadcast_in_dim"):
        node = node.args[0]
    if node.op == "literal" and node.shape == ():
        return describe_sign(node.params["value"])
    return node.params.get("sign", "") if node.op == "const" else ""


def describe_sign(value: Any) -> str:
    number = float(value)
    if number != number:
        return "nan"
    if abs(number) == float("inf"):
        return "inf"
    return "+" if number > 0 else "-" if number < 0 else "0"
