"""Compute nodes, and compute them again when a few are changed."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import Array

from .._core import sorting
from .._core.hints import store, tangent_only
from .._core.primitives import define
from .nodes import Node, mask
from .operation import Role
from .queries import is_complex, known_sign, law_parameters, operation, unwrapped

Values = dict[Node, Any]
Rule = Callable[..., Any]

# On a CPU, jaxlib 0.10.2 fuses some pairs of sums wrongly, and its extremes of large
# arrays pass over NaN.
_MISCOMPILES = jax.__version_info__ < (0, 12)
_LOOKUPS = "dynamic_slice", "gather"


def plain(node: Node, *operands: Any) -> Any:
    assert node.run is not None, f"The input {node} was given no value."
    if node.op == "sort" and _is_short(node):
        return [sorting.sort(operands[0], node.params["dimension"])]
    value = node.run(*operands)
    if not (_MISCOMPILES and node.real and node.varies):
        return value
    if node.op in ("reduce_max", "reduce_min") and _may_be_nan(node):
        return jnp.where(
            jnp.isnan(operands[0]).any(node.params["axes"]), jnp.nan, value
        )
    return store(value) if node.op in ("reduce_sum", "dot_general") else value


def _may_be_nan(node: Node) -> bool:
    """By arithmetic, or from a constant that is NaN or is a table of data."""
    return _may_be_singular(node) or any(
        known_sign(arg) == "nan" or (arg.op == "const" and one.op in _LOOKUPS)
        for one in _computing(node)
        for arg in one.args
    )


def _is_short(sort: Node) -> bool:
    keys, *others = sort.args
    short = 0 < keys.shape[sort.params["dimension"]] <= sorting.LONGEST
    return (
        short and keys.varies and keys.real and not (others or is_complex(keys.dtype))
    )


def evaluate(
    targets: Iterable[Node],
    known: Mapping[Node, Any],
    changed: Mapping[Node, Any] | None = None,
    edits: Mapping[Node, Callable[[Any], Any]] | None = None,
    rule: Rule = plain,
) -> Values:
    """The values of `targets`, and of the nodes read on the way to them.

    Args:
        known: Values to use wherever `changed` and `edits` have no effect.
        changed: Values that replace those of their nodes.
        edits: Functions applied to the values of their nodes.
        rule: `rule(node, *operands)` computes a node.
    """
    edits = edits or {}
    values: Values = dict(changed or {})
    touched = mask(values) | mask(edits)
    pending, needed = list(targets), {}
    while pending:
        node = pending.pop()
        if node not in values and node not in needed:
            stale = any(arg.lineage & touched for arg in node.args)
            needed[node] = stale or node not in known
            if needed[node]:
                pending.extend(node.args)
    # XLA may round two copies of a sum in two ways, and `x == max(x, y)` would then fail.
    tests = (node for node in needed if needed[node] and node.op in ("eq", "ne"))
    equated = {unwrapped(x) for test in tests for x in test.args if x.real and x.varies}
    for node in sorted(needed):
        if needed[node]:
            value = rule(node, *(values[arg] for arg in node.args))
            value = store(value) if node in equated else value
        else:
            value = known[node]
        values[node] = edits[node](value) if node in edits else value
    return values


def parameters_of(draw: Node, known: Values, rule: Rule = plain) -> list[Array]:
    """The values of the parameters of a draw's law."""
    values = evaluate(law_parameters(draw), known, rule=rule)
    return [values[node] for node in law_parameters(draw)]


def sloped(node: Node, *operands: Any) -> Any:
    """A rule for slopes in the noise, which `stop_gradient` must not hide."""
    return operands[0] if node.op == "stop_gradient" else careful(node, *operands)


def careful(node: Node, *operands: Any) -> Any:
    """A rule under which a zero tangent or cotangent stays zero.

    Every branch is computed on every path, also where it is NaN. In plain JAX its
    zero cotangent times a NaN slope would spoil the gradient.
    """
    if node.op == "nextafter":  # JAX gives it no derivative.
        return plain(node, *map(lax.stop_gradient, operands)) + tangent_only(
            operands[0]
        )
    real = node.real and not any(is_complex(x.dtype) for x in (node, *node.args))
    if node.varies and real and node.op in ("max", "min"):
        return _chosen(node, *jnp.broadcast_arrays(*operands))
    if node.varies and real and node.op in ("reduce_max", "reduce_min"):
        # JAX looks for the elements that equal the result. XLA may round a second copy
        # of them otherwise, and then none would.
        return plain(node, *store(operands))
    curved = operation(node).role is Role.CURVE and node.op != "neg"
    if node.varies and real and curved and _may_be_singular(node):
        return _scaled(node, *jnp.broadcast_arrays(*operands))
    return plain(node, *operands)


def _may_be_singular(node: Node) -> bool:
    return any(
        operation(one).singular and not (one.op == "div" and not one.args[1].varies)
        for one in _computing(node)
    )


def _computing(node: Node) -> Iterator[Node]:
    """`node`, and the floats of this step and path from which it is computed."""
    seen, pending = set(), [node]
    while pending:
        yield (node := pending.pop())
        seen.add(node)
        pending.extend(a for a in node.args if a.varies and a.real and a not in seen)


def _scale(tangent: Array, slope: Array) -> Array:
    return jnp.where(tangent == 0, 0, tangent * slope)


def _scale_jvp(operands: Any, tangents: Any) -> tuple[Array, Array]:
    terms = [
        _scale_p.bind(tangent, other)
        for tangent, other in zip(tangents, operands[::-1], strict=True)
        if type(tangent) is not ad.Zero
    ]
    return _scale_p.bind(*operands), functools.reduce(lax.add, terms)


def _scale_transpose(cotangent: Any, tangent: Any, slope: Array) -> list[Any]:
    zero = type(cotangent) is ad.Zero
    return [cotangent if zero else _scale_p.bind(cotangent, slope), None]


_scale_p = define(
    "jaxmvd_scale",
    _scale,
    like=lambda tangent, slope: ShapedArray(
        tangent.shape or slope.shape, tangent.dtype
    ),
    jvp=_scale_jvp,
    transpose=_scale_transpose,
)


_scaled = jax.custom_jvp(lambda node, *xs: plain(node, *xs), nondiff_argnums=(0,))
_chosen = jax.custom_jvp(lambda node, *xs: plain(node, *xs), nondiff_argnums=(0,))


@functools.partial(_scaled.defjvp, symbolic_zeros=True)
def _scaled_jvp(node: Node, operands: Any, tangents: Any) -> tuple[Array, Array]:
    terms = []
    for i, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero):
            partial = functools.partial(_with_operand, node, operands, i)
            _, slope = jax.jvp(partial, (operands[i],), (jnp.ones_like(operands[i]),))
            terms.append(_scale_p.bind(tangent, slope))
    value = plain(node, *operands)
    return value, functools.reduce(lax.add, terms) if terms else jnp.zeros_like(value)


def _with_operand(node: Node, operands: Any, position: int, value: Array) -> Array:
    return plain(node, *operands[:position], value, *operands[position + 1 :])


@_chosen.defjvp
def _chosen_jvp(node: Node, operands: Any, tangents: Any) -> tuple[Array, Array]:
    first, second = operands
    wins = first > second if node.op == "max" else first < second
    tie = jnp.where(first == second, (tangents[0] + tangents[1]) / 2, tangents[1])
    return plain(node, *operands), jnp.where(wins, tangents[0], tie)
