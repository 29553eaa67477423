"""Rewrites of a minimum or a maximum, which spare a site or a search for its roots."""

import functools
import operator

import jax.numpy as jnp
from jaxtyping import Array

from .._graph.nodes import Graph, Node
from .._graph.program import Program
from .._graph.queries import is_comparison, known_sign
from .._tracing.builder import Builder, Scope
from .dependence import Dependence
from .pivots import candidates, group_comparisons, plan_pivot

_ORDERS = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
# Beyond this, to solve for every element takes longer than one search.
_MOST_SOLVED = 32


def with_extremes(program: Program, dependence: Dependence) -> Program:
    """Write `x[argmin(x)]` as `x.min()`, which has no jump. So too for `argmax`."""
    builder = Builder(program.graph)

    def rule(old: Node, new: Node) -> Node:
        if old.op != "dynamic_slice" or len(old.args) != 2 or old.size != 1:
            return new
        values, index = old.args[0], _unwound(old.args[1])
        extreme = {"argmin": jnp.min, "argmax": jnp.max}.get(index.op)
        if not extreme or index.args[0] is not values or values not in dependence.noisy:
            return new
        found = functools.partial(extreme, keepdims=True)
        return builder.call(found, new.args[0], scope=Scope(old.source))

    return program.rewrite(rule)


def _unwound(index: Node) -> Node:
    """The `i` of `where(i < 0, i + n, i)`, by which JAX counts from the end."""
    if index.op == "select_n" and (test := index.args[0]).op == "lt":
        if test.args[0] is index.args[1] and known_sign(test.args[1]) == "0":
            return index.args[1]
    return index


def by_operands(program: Program, dependence: Dependence) -> Program:
    """Write `maximum(a, b) > a` as `b > a`, whose gap is not flat on one side."""
    graph = program.graph

    def rule(old: Node, new: Node) -> Node:
        if not (is_comparison(old) and any(map(dependence.both, old.args))):
            return new
        sides, op = new.args, old.op
        if known_sign(sides[1]) == "0" and sides[0].op == "sub":
            sides = sides if old.args[0] in dependence.infinite else sides[0].args
        if sides[1].op in ("max", "min") and sides[0] in sides[1].args:
            sides, op = sides[::-1], _MIRRORED.get(op, op)
        extreme, own = sides
        if extreme.op not in ("max", "min") or own not in extreme.args:
            return new
        op = op if extreme.op == "max" else _MIRRORED.get(op, op)
        if (
            op in ("lt", "ge")
            or not candidates(graph, extreme)
            or _is_solved(graph, new)
        ):
            return new
        other = extreme.args[extreme.args[0] is own]
        high, low = (other, own) if extreme.op == "max" else (own, other)

        def compare(high: Array, low: Array) -> Array:
            if op == "gt":
                return high > low
            return ~(high <= low) if op == "ne" else high <= low

        found = Builder(graph).call(compare, high, low, scope=Scope(old.source))
        return found if found.shape == new.shape else new

    return program.rewrite(rule)


def by_elements(program: Program, dependence: Dependence) -> Program:
    """Write `x.min() > c` as `(x > c).all()`, if each root then has a closed form."""
    graph = program.graph

    def rule(old: Node, new: Node) -> Node:
        moves = dependence.moving.intersection(old.args)
        if not (is_comparison(old) and old.op in _ORDERS and moves and not old.shape):
            return new
        extremes = list(map(_extreme, new.args))
        if extremes.count(None) != 1:
            return new
        side = extremes.index(None) ^ 1
        extreme, level = extremes[side], new.args[side ^ 1]
        assert extreme is not None
        if extreme.args[0].size > _MOST_SOLVED or candidates(graph, level):
            return new
        call = functools.partial(Builder(graph).call, scope=Scope(old.source))

        def compare(values: Array, level: Array) -> Array:
            return _ORDERS[old.op](*(values, level)[:: 1 - 2 * side])

        each = call(compare, extreme.args[0], level)
        if not _is_solved(graph, each):
            return new
        above = (old.op in ("gt", "ge")) == (side == 0)
        if above == (extreme.op == "reduce_min"):
            return call(jnp.all, each)
        return call(lambda x, y: x.any() & ~jnp.isnan(y).any(), each, extreme.args[0])

    return program.rewrite(rule)


def _extreme(node: Node) -> Node | None:
    while node.op in ("squeeze", "reshape", "broadcast_in_dim"):
        node = node.args[0]
    return node if node.op in ("reduce_min", "reduce_max") else None


def _is_solved(graph: Graph, node: Node) -> bool:
    (comparison,) = group_comparisons(graph, [node])
    plans = [
        plan_pivot(graph, comparison, x) for x in candidates(graph, comparison.gap)
    ]
    return bool(plans) and all(
        not isinstance(x, Node) and x.equation.core and not x.boundaries for x in plans
    )
