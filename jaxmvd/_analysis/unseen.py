"""Refuse the jumps that no site would account for, and pass those that need none."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array

from .._graph.nodes import Node
from .._graph.operation import Role, Sign
from .._graph.operations import DRAW, FROZEN, LEVEL
from .._graph.program import Check, Program, Stage
from .._graph.queries import is_comparison, known_sign, operation, sign
from .._tracing.builder import Builder
from . import refusals
from .dependence import Dependence, moved_jumps, upstream

_KEEP_SIGNS = frozenset(
    "const state mul div abs square sqrt pow integer_pow exp".split()
)
# Terms of one sign add up to at least this share of their sizes, whatever the rounding.
_KEPT = 0.99


def refuse_unseen(program: Program, stage: Stage, dependence: Dependence) -> Stage:
    """The stage, with checks on the operations that jump only for some operands."""
    jumps, checks = moved_jumps(program, stage, dependence), []
    for node in jumps:
        if node.op not in (DRAW, FROZEN, LEVEL) and not is_comparison(node):
            raise refusals.hidden_jump(node)
        if is_comparison(node) and dependence.noisy.isdisjoint(node.args):
            checks += _mixed_sums(program, node, dependence)
    for node in program.graph.ancestry(stage.results):
        if not node.varies or node not in dependence.moving:
            continue
        closed = node.args[: node.params.get("num_consts", 0)]
        if node.op.startswith("custom_") and dependence.moving.intersection(closed):
            raise refusals.closed_over(node)
        if unless := operation(node).unless:
            bad = Builder(program.graph).call(unless, *node.args)
            checks.append(Check(bad, refusals.repeated_knot(node)))
        if node.op == "pow" and dependence.both(node.args[1]):
            if sign(node.args[0]) is not Sign.POSITIVE:
                bad = Builder(program.graph).call(_both_zero, *node.args)
                checks.append(Check(bad, refusals.power_of_zero(node)))
        if _is_straight_through(node, jumps, dependence):
            raise refusals.straight_through(node)
    return stage.checking(checks)


def _both_zero(base: Array, exponent: Array) -> Array:
    return jnp.any((base == 0) & (exponent == 0))


def _is_straight_through(node: Node, jumps: list[Node], dependence: Dependence) -> bool:
    """Whether a sum adds a surrogate's slope to a jump, which has its own already."""
    if operation(node).role is not Role.ADDS or not jumps:
        return False
    terms = list(_terms(node, stopped=False))
    live = {term for term, stopped in terms if not stopped}
    surrogates = [
        x for x, stopped in terms if stopped and x in live & dependence.moving
    ]
    return any(
        term.descends(jump) and not surrogate.descends(jump)
        for surrogate in surrogates
        for term, _ in terms
        for jump in jumps
    )


def _terms(node: Node, *, stopped: bool, depth: int = 6) -> Iterator[tuple[Node, bool]]:
    yield node, stopped
    stops = node.op == "stop_gradient" and "trusted" not in node.params
    scales = node.op in ("neg", "mul", "div") and sum(x.varies for x in node.args) == 1
    if depth and (stops or scales or operation(node).role is Role.ADDS):
        for arg in (x for x in node.args if x.varies or not scales):
            yield from _terms(arg, stopped=stopped or stops, depth=depth - 1)


def _guarded(
    program: Program, comparison: Node, dependence: Dependence
) -> set[Node] | None:
    """What moves in a test of whether a product is 0, as `rate * (n > 0) > 0` is."""
    sides = [side for side in comparison.args if known_sign(side) != "0"]
    nodes = upstream(program, sides, dependence.moving.__contains__) & dependence.moving

    def keeps_signs(node: Node) -> bool:
        if node.op == "add":
            return all(x in nodes or sign(x) is not Sign.ANY for x in node.args)
        row = operation(node)
        return node.op in _KEEP_SIGNS or row.picks or row.role is Role.ACCUMULATES

    if len(sides) != 1 or not all(keeps_signs(x) for x in nodes if x.varies):
        return None
    return nodes


def _mixed_sums(
    program: Program, comparison: Node, dependence: Dependence
) -> Iterator[Check]:
    """A sum in such a test keeps its sign only while its terms have one."""
    for node in sorted(_guarded(program, comparison, dependence) or ()):
        sums = node.op == "add" or operation(node).role is Role.ACCUMULATES
        if sums and node.varies and comparison.descends(node):
            test = functools.partial(_cancels, node)
            bad = Builder(program.graph).call(test, *node.args)
            yield Check(bad, refusals.mixed_sum(comparison))


def _cancels(total: Node, *operands: Array) -> Array:
    assert total.run is not None
    return jnp.any(abs(total.run(*operands)) < _KEPT * total.run(*map(abs, operands)))


def guard_checks(
    program: Program, comparison: Node, dependence: Dependence
) -> list[Check] | None:
    """For a test of whether a product is 0, or else None.

    No small change in a parameter flips it, unless that parameter is itself 0.
    """
    if (nodes := _guarded(program, comparison, dependence)) is None:
        return None
    call = Builder(program.graph).call
    consts = [x for x in dependence.seeds if x in nodes and x.op == "const"]
    return [
        Check(call(lambda x: jnp.any(x == 0), const), refusals.zero_guard(comparison))
        for const in consts
    ]
