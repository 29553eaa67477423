"""Recognise discrete draws that are written by hand.

`uniform(key) < p` is a Bernoulli draw, and `argmax(utility + gumbel(key))` a categorical
one. Each keeps its outcome on every path, and gains a law.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._distributions.laws import (
    BernoulliLaw,
    CategoricalLaw,
    Counts,
    StandardExponential,
    StandardUniform,
)
from .._distributions.primitives import draw_p
from .._graph.nodes import Node
from .._graph.program import Program, Stage
from .._graph.queries import is_continuous_draw, known_sign
from .._graph.staircases import CONTINUOUS
from .._tracing.builder import Builder, Scope
from .dependence import Dependence, find_users, moved_jumps


class Decided:
    """A law whose noise is the outcome itself, which other draws have decided."""

    def draw(self, *operands: Array) -> Counts:
        return operands[0]


class _Bernoulli(Decided, BernoulliLaw):
    @property
    def name(self) -> str:
        return "Bernoulli"


class _Categorical(Decided, CategoricalLaw):
    @property
    def name(self) -> str:
        return "Categorical"


class _Line(NamedTuple):
    """`top` is something else plus `base` times `sign` and some positive `factors`."""

    base: Node
    top: Node
    sign: int = 1
    factors: tuple[Node, ...] = ()
    masked: bool = False


def with_choices_by_hand(
    program: Program, dependence: Dependence, *, coins: bool = True
) -> Program:
    """Only where the parameters move the choice, and its noise has no other use.

    Without `coins`, Bernoulli draws stay as they are. With no choice, it is `program`.
    """
    builder = Builder(program.graph)

    def found(stage: Stage) -> dict[Node, _Line]:
        moved = set(moved_jumps(program, stage, dependence))
        return {
            node: line
            for node, line in _choices(program, stage)
            if node in moved and (coins or len(node.args) == 1)
        }

    if not (found(program.start) or found(program.transition)):
        return program

    def recognised(stage: Stage) -> Stage:
        lines = found(stage)
        current: dict[Node, Node] = {}

        def rule(old: Node, new: Node) -> Node:
            if line := lines.get(old):
                new = _as_draw(builder, new, line, current)
            current[old] = new
            return new

        return stage.replace(program.graph.rewrite(stage.nodes, rule))

    return program.map_stages(recognised)


def _choices(program: Program, stage: Stage) -> Iterator[tuple[Node, _Line]]:
    users = find_users(program.graph, stage.results)

    def only_user(node: Node) -> Node | None:
        return users[node][0] if len(users[node]) == 1 else None

    for draw in filter(is_continuous_draw, list(users)):
        law, base = draw.params["law"], draw
        if isinstance(law, StandardExponential):
            base = only_user(draw)
            if base is None or base.op != "log":
                continue
        elif not isinstance(law, StandardUniform):
            continue
        line = _Line(base, base)
        while (user := only_user(line.top)) and (longer := _extended(line, user)):
            line = longer
        if user is None:
            continue
        if base is draw:
            if user.op in ("lt", "le", "gt", "ge") and not line.masked:
                yield from [(user, line)] if user.shape == draw.shape else []
        elif line.sign == {"argmax": -1, "argmin": 1}.get(user.op):
            yield user, line


def _extended(line: _Line, node: Node) -> _Line | None:
    inner = line.top
    if (node.shape, node.dtype) != (inner.shape, inner.dtype):
        return None
    others = [arg for arg in node.args if arg is not inner]
    line = line._replace(top=node)
    if node.op == "neg" or (node.op == "sub" and node.args[1] is inner):
        return line._replace(sign=-line.sign)
    if node.op in ("add", "sub"):
        return line
    if node.op == "mul" and _is_positive(others[0]):
        return line._replace(factors=(*line.factors, others[0]))
    if node.op == "select_n" and all(known_sign(x) == "inf" for x in others[1:]):
        return line._replace(masked=True)
    return None


def _is_positive(node: Node) -> bool:
    """For a number that is known when tracing, such as the width of `uniform`."""
    if node.op == "max":
        return any(map(_is_positive, node.args))
    if node.op == "sub":
        return list(map(known_sign, node.args)) == ["+", "0"]
    return known_sign(node) == "+"


def _as_draw(
    builder: Builder, choice: Node, line: _Line, current: dict[Node, Node]
) -> Node:
    base, top = current[line.base], current[line.top]
    call = functools.partial(builder.call, scope=Scope(choice.source))
    zero = call(lambda: jnp.zeros(base.shape, base.dtype))
    offset = builder.graph.substitute([top], {base: zero})[top]
    still = [call(lax.stop_gradient, arg) for arg in choice.args]
    kept = choice.shape, choice.dtype, choice.params, choice.run, choice.source, True
    outcome = builder.graph.add(choice.op, still, *kept)
    factors = [current[factor] for factor in line.factors]

    # The -inf of `log(0)` moves, and that of a mask does not.
    logged = any(x.op == "log" for x in builder.graph.ancestry([offset]))

    def slope(factors: list[Array]) -> Any:
        return functools.reduce(jnp.multiply, factors, 1.0)

    def categorical(outcome: Array, offset: Array, factors: list[Array]) -> Array:
        (axis,) = choice.params["axes"]
        logits = jnp.moveaxis(-line.sign * offset / slope(factors), axis, -1)
        with jax.named_scope(CONTINUOUS):
            if not logged:
                logits = jnp.where(logits == -jnp.inf, -jnp.inf, logits)
            usable = jnp.isfinite(logits.max(-1, keepdims=True))
            sure = jax.nn.one_hot(outcome, logits.shape[-1], dtype=logits.dtype)
            probs = jnp.where(
                usable, jax.nn.softmax(jnp.where(usable, logits, 0)), sure
            )
        law = _Categorical(from_logits=True)
        return draw_p.bind(outcome.astype(int), probs, law=law).astype(choice.dtype)

    def bernoulli(
        outcome: Array, offset: Array, factors: list[Array], other: Array
    ) -> Array:
        level = line.sign * (other - offset) / slope(factors)
        with jax.named_scope(CONTINUOUS):
            level = jnp.where(level > 1, 1, jnp.where(level >= 0, level, 0))
        below = (choice.op in ("lt", "le")) == (choice.args[0] is top)
        probs = level if below == (line.sign > 0) else 1 - level
        return draw_p.bind(outcome.astype(int), probs, law=_Bernoulli()) > 0

    if len(choice.args) == 1:
        return call(categorical, outcome, offset, factors)
    (other,) = (arg for arg in choice.args if arg is not top)
    return call(bernoulli, outcome, offset, factors, other)
