"""The table of operations: all that the analysis knows of each, by its name.

An operation with no row counts as a jump, and is refused if a moving value reaches it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._distributions.primitives import draw_p, interpolate_p, uninterpolate
from . import staircases
from .nodes import Node
from .operation import NO_POLYNOMIAL, Operation, Role, Sign

DRAW, INTERPOLATE, LEVEL = draw_p.name, interpolate_p.name, staircases.level_p.name
# A parameter of a scored draw. It counts as a jump that bounds no cell.
FROZEN = "frozen"

UNKNOWN = Operation(jumps=True)
_ABOVE_0, _UNIT = (0.0, math.inf), (-1.0, 1.0)


def _largest(_: Node, degrees: Sequence[int]) -> int:
    return max(degrees)


def _product(_: Node, degrees: Sequence[int]) -> int:
    return sum(degrees)


def _weakest(_: Node, signs: Sequence[Sign]) -> Sign:
    return min(signs, default=Sign.ANY)


def _positive(*_: Any) -> Sign:
    return Sign.POSITIVE


def _size(_: Node, signs: Sequence[Sign]) -> Sign:
    return max(signs[0], Sign.NONNEGATIVE)


def _sign_of_product(node: Node, signs: Sequence[Sign]) -> Sign:
    return (_size if node.args[0] is node.args[1] else _weakest)(node, signs)


def _same(_: Node, __: int, ___: Any, value: Array) -> list[Array]:
    return [value]


def _undo(function: Callable[[Array], Array]) -> Callable[..., list[Array]]:
    """The inverse of a function of one operand that is one to one, or else even."""
    return lambda _, __, ___, value: [function(value), -function(value)]


def _undo_pow(_: Node, position: int, other: Array, value: Array) -> list[Array]:
    if position == 1:
        return [jnp.log(value) / jnp.log(other)]
    base = abs(value) ** (1 / other.astype(value.dtype))
    return [base, -base]


def _undo_integer_pow(node: Node, _: int, __: Any, value: Array) -> list[Array]:
    base = jnp.copysign(abs(value) ** (1 / node.params["y"]), value)
    return [base, -base]


def _roots_of_pow(_: Node, position: int, signs: Sequence[Sign]) -> int:
    if position == 1 or signs[0] is Sign.POSITIVE:
        return 1
    return 2 if signs[1] is Sign.POSITIVE else 0


def _updates_by_code(_: int, params: Any) -> bool:
    """`x.at[i].apply(f)` is a scatter with code of the user's."""
    code = params["update_jaxpr"]
    return code is not None and bool(getattr(code, "jaxpr", code).eqns)


_linear = functools.partial(
    Operation, degree=_largest, complex_too=True, levels_off=False, ulps=1
)
_curve = functools.partial(Operation, Role.CURVE, elementwise=True)
_singular = functools.partial(_curve, singular=True)
_entire = functools.partial(_singular, complex_too=True)
_logarithm = functools.partial(_singular, levels_off=False)
_stairs = functools.partial(Operation, elementwise=True, jumps=True, flat=True)

_IDENTITY = _linear(Role.IDENTITY, True, inverse=_same, sign=_weakest, ulps=0)
_REARRANGES = _linear(Role.REARRANGES, sign=_weakest, ulps=0)
_CHOOSES = Operation(Role.CHOOSES, sign=_weakest, bounded=True, levels_off=False)
_ADD = _linear(
    Role.ADDS,
    True,
    inverse=lambda _, __, other, value: [value - other],
    sign=lambda _, signs: max(signs) if min(signs) else Sign.ANY,
)
_COMPARES = Operation(Role.COMPARES, True)
_SMOOTH = Operation(singular=True)
_ANALYTIC = Operation(singular=True, complex_too=True)
_like = dataclasses.replace

# Keys with several names share a row.
_ROWS: dict[str, Operation] = {
    # Copies
    """copy name stage device_put sharding_constraint reshard relayout layout_constraint
    pvary nonbatchable jaxmvd_store""": _IDENTITY,
    "convert_element_type": _like(
        _IDENTITY,
        # A float of one byte has too few values to pass for a real number.
        jumps=lambda _, params: params["new_dtype"].itemsize < 2,
        as_comparisons=staircases.cast,
        ulps=1,
    ),
    f"stop_gradient {FROZEN}": _like(_IDENTITY, flat=True),
    """reshape squeeze expand_dims transpose rev slice dynamic_slice gather concatenate
    stack unstack split tile pad dynamic_update_slice select_if_vmap broadcast_to
    optimization_barrier get""": _REARRANGES,
    "scatter": _like(_REARRANGES, jumps=_updates_by_code),
    "select_n": _like(_REARRANGES, elementwise=True, inverse=_same),
    "broadcast_in_dim": _like(
        _REARRANGES, inverse=_same, roots=lambda node, *_: int(node.args[0].shape == ())
    ),
    "max": _like(_CHOOSES, elementwise=True, inverse=_same, sign=lambda _, x: max(x)),
    "min": _like(_CHOOSES, elementwise=True, inverse=_same),
    """reduce_max reduce_min cummax cummin scatter-max scatter-min reduce_window_max
    reduce_window_min""": _CHOOSES,
    # Arithmetic
    "add add_any": _ADD,
    "sub": _linear(
        Role.ADDS,
        True,
        inverse=lambda _, i, other, value: [other - value if i else value + other],
        sign=lambda node, x: (
            x[0] if node.args[1].params.get("sign") == "0" else Sign.ANY
        ),
    ),
    "neg": _linear(Role.CURVE, True, inverse=_undo(jnp.negative)),
    "mul": _linear(
        Role.CURVE,
        True,
        degree=_product,
        inverse=lambda _, __, other, value: [value / other],
        sign=_sign_of_product,
    ),
    "div": _linear(
        Role.CURVE,
        True,
        degree=lambda _, degrees: NO_POLYNOMIAL if degrees[1] else degrees[0],
        inverse=lambda _, i, other, value: (
            [other / value, jnp.zeros_like(value)] if i else [value * other]
        ),
        roots=lambda _, i, signs: 1 + (i == 1 and signs[1] < Sign.POSITIVE),
        sign=_weakest,
        singular=True,
    ),
    "reduce_sum cumsum": _linear(Role.ACCUMULATES, sign=_weakest),
    "dot_general": _linear(Role.ACCUMULATES, degree=_product, sign=_sign_of_product),
    "conv_general_dilated": _linear(degree=_product),
    "scatter-add scatter-sub reduce_window_sum fft": _linear(),
    "real imag complex conj": _linear(elementwise=True),
    "fma fmuladd polynomial one_minus_square": Operation(elementwise=True),
    "reduce_prod cumprod scatter-mul": Operation(sign=_weakest, complex_too=True),
    "abs": _curve(
        inverse=_undo(jnp.asarray),
        roots=lambda *_: 2,
        sign=_size,
        complex_too=True,
        levels_off=False,
    ),
    "square": _curve(
        degree=lambda _, degrees: 2 * degrees[0],
        inverse=_undo(jnp.sqrt),
        roots=lambda *_: 2,
        sign=_size,
        complex_too=True,
    ),
    "integer_pow": _entire(
        degree=lambda node, x: 2 * x[0] if node.params["y"] == 2 else NO_POLYNOMIAL,
        inverse=_undo_integer_pow,
        roots=lambda node, *_: 2 - node.params["y"] % 2 if node.params["y"] > 0 else 0,
        sign=lambda node, x: (_weakest if node.params["y"] % 2 else _size)(node, x),
    ),
    "pow": _singular(inverse=_undo_pow, roots=_roots_of_pow, sign=lambda _, x: x[0]),
    "sqrt": _logarithm(inverse=_undo(jnp.square), sign=_size, domain=_ABOVE_0),
    "rsqrt": _singular(inverse=_undo(lambda x: x**-2), sign=_size, domain=_ABOVE_0),
    "cbrt": _logarithm(inverse=_undo(lambda x: x**3), sign=_weakest),
    # Elementary and special functions
    "exp": _entire(inverse=_undo(jnp.log), sign=_positive),
    "exp2": _entire(inverse=_undo(jnp.log2), sign=_positive),
    "expm1": _entire(inverse=_undo(jnp.log1p), sign=_weakest),
    "sinh exp2m1": _entire(sign=_weakest),
    "cosh": _entire(sign=_positive),
    "log": _logarithm(inverse=_undo(jnp.exp), domain=_ABOVE_0),
    "log2": _logarithm(inverse=_undo(jnp.exp2), domain=_ABOVE_0),
    "log1p": _logarithm(inverse=_undo(jnp.expm1), sign=_weakest, domain=(-1, math.inf)),
    "log2p1": _logarithm(sign=_weakest, domain=(-1, math.inf)),
    "logistic": _curve(
        inverse=_undo(lambda x: jnp.log(x) - jnp.log1p(-x)),
        sign=_positive,
        bounded=True,
    ),
    "tanh": _curve(inverse=_undo(jnp.arctanh), sign=_weakest, bounded=True),
    "erf": _curve(inverse=_undo(lax.erf_inv), sign=_weakest, bounded=True),
    "erfc atan atanpi": _curve(bounded=True),
    "erf_inv": _logarithm(inverse=_undo(lax.erf), sign=_weakest, domain=_UNIT),
    "asin acos atanh asinpi acospi": _logarithm(domain=_UNIT),
    "acosh": _logarithm(domain=(1, math.inf)),
    "sin cos sinpi cospi": _curve(complex_too=True),
    "asinh bessel_i0e bessel_i1e": _curve(),
    "lgamma": _singular(),
    "tan tanpi digamma": _singular(poles=True),
    "polygamma zeta": Operation(elementwise=True, singular=True, poles=True),
    "igamma igammac regularized_incomplete_beta": _like(_SMOOTH, elementwise=True),
    "cumlogsumexp random_gamma_grad igamma_grad_a": _SMOOTH,
    """cholesky cholesky_update triangular_solve tridiagonal_solve
    symmetric_product""": _ANALYTIC,
    # The values are continuous. The vectors change their signs and their order.
    "eigh": _like(_ANALYTIC, jumps=lambda position, _: position == 0),
    "svd": _like(_ANALYTIC, jumps=lambda position, _: position > 0),
    # Jumps
    "lt le gt ge eq ne": _COMPARES,
    "lt_to": Operation(elementwise=True, as_comparisons=lambda _, x, y: x < y),
    "le_to": Operation(elementwise=True, as_comparisons=lambda _, x, y: x <= y),
    "sign": _stairs(as_comparisons=staircases.sign),
    "floor": _stairs(as_comparisons=staircases.floor),
    "ceil": _stairs(as_comparisons=staircases.whole),
    "round": _stairs(as_comparisons=staircases.nearest),
    "rem": _stairs(as_comparisons=staircases.truncated_remainder, flat=False),
    "atan2": _stairs(as_comparisons=staircases.angle, flat=False),
    "nextafter": _stairs(flat=False),
    "argmax": Operation(as_comparisons=staircases.argmax),
    "argmin": Operation(as_comparisons=staircases.argmin),
    "sort": _like(_CHOOSES, jumps=lambda i, _: i > 0, as_comparisons=staircases.sort),
    "top_k": _like(_CHOOSES, as_comparisons=staircases.top_k),
    # Functions of `jax.numpy` that the tracer keeps whole
    "jnp.remainder": _stairs(as_comparisons=staircases.remainder, flat=False),
    "jnp.floor_divide": _stairs(as_comparisons=staircases.floor_divide),
    "jnp.signbit": _stairs(as_comparisons=staircases.signbit),
    "jnp.searchsorted": Operation(as_comparisons=staircases.searchsorted),
    "jnp.interp": Operation(unless=staircases.repeats_a_knot, levels_off=False),
    # Code, which jumps if anything inside it does
    "jit scan while cond custom_jvp_call custom_vjp_call custom_linear_solve": _ANALYTIC,
    # Our own. A continuous draw is smooth in the parameter of its law.
    DRAW: Operation(elementwise=True),
    LEVEL: _stairs(),
    INTERPOLATE: Operation(
        elementwise=True,
        inverse=lambda _, __, knots, value: [uninterpolate(value, knots)[0]],
        roots=lambda _, position, __: int(position == 0),
        levels_off=False,
    ),
    "jaxmvd_tag jaxmvd_tangent_only jaxmvd_finite_only jaxmvd_scale": Operation(),
}
OPERATIONS = {name: row for names, row in _ROWS.items() for name in names.split()}
