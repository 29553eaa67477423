"""Questions about a jaxpr, asked before it is flattened or kept whole."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

from .._core.equations import CALLS as CALLS
from .._core.equations import RULES as RULES
from .._core.equations import scan_counts as scan_counts
from .._core.faults import guard_p
from .._distributions.laws import DiscreteLaw
from .._distributions.marks import mark_p
from .._distributions.primitives import draw_p, require_p, words_p
from .._graph.operations import OPERATIONS, UNKNOWN
from .._graph.queries import is_callback, result_jumps
from .continuity import Trust

# The code inside any other primitive is not looked at: its row says all.
_CODE = CALLS | RULES | {"scan", "while", "cond", "custom_linear_solve", "shard_map"}


def inner(equation: Any) -> Iterator[Any]:
    if equation.primitive.name in _CODE:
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
    return any(
        is_callback(nested.primitive.name) or nested.primitive is guard_p
        for nested in walk(equation)
    )


def contains(equation: Any, name: str) -> bool:
    return any(x.primitive.name == name for x in (equation, *walk(equation)))


def keeps_axes(equation: Any, name: str) -> bool:
    """Whether a call of JAX's `name` lines up its operands from their last axes."""
    if name == "_interp" or equation.outvars[0].aval.ndim < 2:
        return True

    def keeps(nested: Any) -> bool:
        if nested.primitive.name == "broadcast_in_dim" and name != "searchsorted":
            axes, shape = nested.params["broadcast_dimensions"], nested.params["shape"]
            return tuple(axes) == tuple(range(len(shape) - len(axes), len(shape)))
        return nested.primitive.name != "transpose"

    return all(map(keeps, walk(equation)))


def may_hide_a_jump(equation: Any) -> bool:
    """Whether its code divides by a variable, and takes a size or bounds a value."""
    nested = list(walk(equation))
    names = {x.primitive.name for x in nested}
    bounds = any(OPERATIONS.get(name, UNKNOWN).bounded for name in names)
    return (bounds or not names.isdisjoint(("abs", "sqrt", "rsqrt"))) and any(
        x.primitive.name in ("div", "rsqrt")
        and not isinstance(x.invars[-1], Literal)
        or (x.primitive.name == "integer_pow" and x.params["y"] < 0)
        for x in nested
    )


def own_jumps(equation: Any) -> list[bool]:
    """Whether each result of a primitive can jump as its float operands move."""
    name, operands = equation.primitive.name, [x.aval.dtype for x in equation.invars]
    return [
        result_jumps(name, equation.params, operands, var.aval.dtype, position)
        for position, var in enumerate(equation.outvars)
    ]


def tests_for_nan(equation: Any) -> bool:
    name, operands = equation.primitive.name, equation.invars
    return name == "is_finite" or name in ("eq", "ne") and operands[0] is operands[1]


def _hides_a_jump(equation: Any, made: dict[Any, str]) -> bool:
    """As `x / abs(x)` and `arctan(y / x)` do. `made` has the maker of each variable."""
    makers = {made.get(x) for x in equation.invars if not isinstance(x, Literal)}
    return {"div": "abs", "atan": "div"}.get(equation.primitive.name, "") in makers


def jump_depth(equation: Any, trust: Trust, *, declarations: bool = True) -> float:
    """The most jumps or discrete draws in a row that a result of its code may pass.

    It is infinite for a `while` round any, and for an operation that is not known.
    Without `declarations`, `continuous` vouches only for a custom derivative rule.
    """
    name = equation.primitive.name
    if name in RULES and not declarations:
        return 0
    partial = any(
        OPERATIONS.get(x.primitive.name, UNKNOWN).domain for x in walk(equation)
    )
    deepest = 0.0
    for jaxpr in inner(equation):
        depths: dict[Any, float] = {}
        made = {x: one.primitive.name for one in jaxpr.eqns for x in one.outvars}

        def depth(variables: Any, depths: dict[Any, float] = depths) -> float:
            known = (depths.get(x, 0) for x in variables if not isinstance(x, Literal))
            return max(known, default=0)

        for nested in jaxpr.eqns:
            inside = trust.inside(nested, declarations=declarations)
            ours = nested.primitive in (require_p, mark_p)
            before = depth(nested.invars[:1] if ours else nested.invars)
            if any(inner(nested)):
                more = jump_depth(nested, inside, declarations=declarations)
                added = [more] * len(nested.outvars)
            elif nested.primitive is draw_p:
                added = [isinstance(nested.params["law"], DiscreteLaw)]
            elif ours or inside.smooth:
                added = [0] * len(nested.outvars)
            elif _hides_a_jump(nested, made):
                added = [1]
            elif tests_for_nan(nested):
                added = [partial]
            else:
                size = 1 if nested.primitive.name in OPERATIONS else math.inf
                added = [size if jumps else 0 for jumps in own_jumps(nested)]
            depths |= {
                x: before + y for x, y in zip(nested.outvars, added, strict=True)
            }
        deepest = max(deepest, depth(jaxpr.outvars))
    repeats = math.inf if name == "while" else equation.params.get("length", 1)
    return deepest and deepest * repeats
