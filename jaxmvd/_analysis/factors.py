"""Factors whose change of sign flips a comparison, whatever its pivot does."""

import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .._graph.nodes import Graph, Node
from .._graph.operation import Role, Sign
from .._graph.program import Check, Stage
from .._graph.queries import known_sign, operation, sign
from .._tracing.builder import Builder, Scope
from . import refusals
from .dependence import Condition, Dependence
from .fresh_noise import FreshNoise
from .pivots import Pivot, candidates


def factors(value: Node, *, sizes: bool) -> Iterator[Node]:
    """Factors at whose zeros `value` may change sign or, with `sizes`, be 0."""
    if not value.varies or sign(value) >= (
        Sign.POSITIVE if sizes else Sign.NONNEGATIVE
    ):
        return
    passing = "mul div neg abs square sqrt integer_pow broadcast_in_dim".split()
    alone = len(value.args) == 1 and value.args[0].size == value.size
    copies = alone and (operation(value).picks or value.op == "reduce_sum")
    if value.op in passing or (copies and value.args[0].real and value.op != "get"):
        for arg in value.args:
            yield from factors(arg, sizes=sizes)
    else:
        yield value


def _may_rest_at_zero(factor: Node) -> bool:
    return operation(factor).role is Role.CHOOSES


def with_signs(graph: Graph, old: Node, new: Node, dependence: Dependence) -> Node:
    """A product beside 0, as in `x * y < 0`, with old or clipped factors tested apart."""
    call = functools.partial(Builder(graph).call, scope=Scope(old.source))
    zeros = [known_sign(side) == "0" for side in old.args]
    product = old.args[zeros[0]]

    def signed(old: Node, new: Node) -> Node:
        if old.op in ("mul", "div") and new.op == old.op:
            return call(old.run, *map(signed, old.args, new.args))  # pyright: ignore
        stale = sign(old) is Sign.ANY and not candidates(graph, old)
        flat = any(map(_may_rest_at_zero, factors(old, sizes=True)))
        return call(jnp.sign, new) if dependence.both(old) and (stale or flat) else new

    if (
        not any(zeros)
        or product.op not in ("mul", "div")
        or not candidates(graph, product)
    ):
        return new
    side = new.args[zeros[0]]
    args = [signed(product, x) if x is side else x for x in new.args]
    return graph.add(
        old.op, args, old.shape, old.dtype, old.params, old.run, old.source, True
    )


def uncovered(
    graph: Graph, pivots: Sequence[Pivot], dependence: Dependence, *, flat: bool = False
) -> list[Node]:
    """The factors that move, beside the pivots' paths, whose zeros no pivot can cross.

    They are those that may change sign or, with `flat`, those that may rest at 0.
    """
    draws = [pivot.draw for pivot in pivots]
    found = {
        factor
        for pivot in pivots
        for node in pivot.moved
        if node.op in ("mul", "div")
        for arg in node.args
        for factor in factors(arg, sizes=flat)
        if factor not in pivot.moved and dependence.both(factor)
        if not flat or _may_rest_at_zero(factor)
    }
    return [
        x for x in sorted(found) if not FreshNoise(graph, x, draws, dependence).sure
    ]


def vanishing_scales(stage: Stage, dependence: Dependence) -> list[tuple[Node, Node]]:
    """Held samples, each with a factor of its scale that a parameter may take through 0."""
    return [
        (sample.value, factor)
        for sample in stage.samples
        for name, array in zip(sample.form.names, sample.arrays, strict=True)
        for factor in (factors(array, sizes=True) if name == "scale" else ())
        if dependence.both(factor)
    ]


def sign_check(
    graph: Graph,
    node: Node,
    factor: Node,
    conditions: Sequence[Condition],
    gap: Node | None = None,
    flat: bool = False,
) -> Check:
    """That `factor` keeps one sign or else, if given, that `gap` is not 0 where it is.

    With `flat`, that it is 0 on all paths or on none.
    """
    call = Builder(graph).call
    at_zero = None
    if gap is not None:
        jumps = {x: x for x in graph.ancestry([gap]) if x.jump}
        zero = {factor: call(jnp.zeros_like, factor)}
        at_zero = graph.substitute([gap], jumps | zero)[gap]

    def signs(value: Array, choices: list[Array], gap: Array | None) -> Array:
        flags = [x == case for x, (_, case) in zip(choices, conditions, strict=True)]
        value = jnp.where(value == 0, -1, 1) if flat else value
        if gap is not None:
            flags.append(((gap == 0) | ~jnp.isfinite(gap)).any())
        return jnp.where(functools.reduce(jnp.logical_and, flags, True), value, 0)

    value = call(signs, factor, [which for which, _ in conditions], at_zero)
    return Check(value, refusals.changes_sign(node), signed=True)
