"""Questions about a jaxpr, asked before it is flattened or kept whole."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

from .._distributions.laws import DiscreteLaw
from .._distributions.marks import mark_p
from .._distributions.primitives import draw_p, require_p, words_p
from .._graph.operations import STEPPED, is_callback, is_real
from .sources import locate

# The comparator of a sort and the update of a scatter are not code of the user's.
_OWN_CODE = ("sort", "scatter", "reduce", "argm")


def inner(equation: Any) -> Iterator[Any]:
    if not equation.primitive.name.startswith(_OWN_CODE):
        yield from jaxprs_in_params(equation.params)


def walk(equation: Any) -> Iterator[Any]:
    """The equations at every depth inside one."""
    for jaxpr in inner(equation):
        for nested in jaxpr.eqns:
            yield nested
            yield from walk(nested)


def find(closed: Any, primitive: Any) -> Iterator[Any]:
    """The parameters of each use of `primitive`, at any depth."""
    for equation in closed.jaxpr.eqns:
        for nested in (equation, *walk(equation)):
            if nested.primitive is primitive:
                yield nested.params


def draws_or_checks(equation: Any) -> bool:
    ours = words_p, require_p
    return any(
        nested.primitive in ours or nested.primitive.name == "random_bits"
        for nested in walk(equation)
    )


def calls_back(equation: Any) -> bool:
    return any(is_callback(nested.primitive.name) for nested in walk(equation))


def result_jumps(equation: Any, position: int) -> bool:
    """Whether a result of a primitive can jump as its float operands move."""
    name, operands = equation.primitive.name, equation.invars
    if not any(is_real(operand.aval.dtype) for operand in operands):
        return False
    if name in ("eq", "ne") and operands[0] is operands[1] or name == "is_finite":
        return False
    if name == "sort":
        return position > 0
    return name in STEPPED or not is_real(equation.outvars[position].aval.dtype)


def jumps_inside(equation: Any, smooth: bool) -> bool:
    """Whether a jump, or a discrete draw, may lie inside an equation's own code."""
    for jaxpr in inner(equation):
        used = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
        for nested in reversed(jaxpr.eqns):
            positions = [i for i, var in enumerate(nested.outvars) if var in used]
            if not positions:
                continue
            read = (
                nested.invars[:1]
                if nested.primitive in (require_p, mark_p)
                else nested.invars
            )
            used.update(var for var in read if not isinstance(var, Literal))
            declared = smooth or locate(nested)[1]
            if nested.primitive is draw_p:
                found = isinstance(nested.params["law"], DiscreteLaw)
            elif nested.primitive is mark_p:
                found = False
            elif any(inner(nested)):
                found = jumps_inside(nested, declared)
            else:
                found = not declared and any(result_jumps(nested, i) for i in positions)
            if found:
                return True
    return False


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many its carry."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].update(range(len(equation.invars))).unpack()
    return len(list(consts)), len(list(carry))
