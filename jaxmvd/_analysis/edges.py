"""Jumps that no operation shows: the edge of a domain, and a pole that is squashed.

`sqrt(x) < 1` flips at x = 0, where NaN begins, and `arctan(1 / x)` jumps there. Each
such edge becomes a comparison if a draw of the step can cross it. Otherwise the running
program checks that no path is beyond it.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.errors import Kind, Problem
from .._graph.evaluate import plain
from .._graph.nodes import Node
from .._graph.operation import Role, Sign
from .._graph.operations import DRAW
from .._graph.program import Check, Program, Stage
from .._graph.queries import (
    is_clip,
    is_comparison,
    is_complex,
    maker,
    operation,
    sign,
    tested_above_zero,
)
from .._graph.staircases import CONTINUOUS, OUT_OF_RANGE
from .._tracing.builder import Builder, Scope
from .._tracing.sources import quote
from . import deadlines, refusals
from .dependence import Condition, Dependence, find_conditions, moved_jumps, upstream
from .factors import factors, sign_check, with_signs
from .flags import both_zero, lost, where_needed
from .fresh_noise import FreshNoise
from .meetings import meetings
from .pivots import candidates
from .quotients import Quotients, Ratio, ratios
from .vanishing import with_vanishing

# A divisor is kept this far from 0. Its square is still a normal float32.
_LEAST = 1e-15
_ORDERS = "argmax", "argmin", "sort", "top_k"


def with_edges(program: Program, dependence: Dependence) -> Program:
    edges = _Edges(program, dependence)
    checked = with_vanishing(program.map_stages(edges.checked), dependence)
    return checked.rewrite(edges.explicit)


class _Edges:
    def __init__(self, program: Program, dependence: Dependence) -> None:
        self._graph, self._dependence = program.graph, dependence
        self._builder = Builder(program.graph)
        self._quotients = Quotients(program.graph, dependence)
        self._rewritten: dict[Node, Node] = {}
        stages = program.start, program.transition
        nodes = self._graph.ancestry(x for stage in stages for x in stage.results)
        self._deadline = deadlines.find(nodes)
        self._tests = [node for node in nodes if "nan_test" in node.params]
        self._tested = upstream(program, _operands(self._tests), lambda x: not x.jump)
        jumps = [x for stage in stages for x in moved_jumps(program, stage, dependence)]
        # A compiled maximum along an axis may pass over NaN, as a comparison does.
        jumps += [
            x
            for x in nodes
            if operation(x).role is Role.CHOOSES and not operation(x).elementwise
        ]
        self._compared = _reaching(_operands(x for x in jumps if x.op != DRAW))

        earlier = {leaf.node: (leaf.first, leaf.following) for leaf in program.leaves}

        def feeding(wanted: Callable[[Node], bool]) -> set[Node]:
            bounded = (x for x in nodes if operation(x).bounded and wanted(x))
            return _reaching(_operands(bounded), earlier)

        self._squashed = feeding(lambda x: operation(x).role is Role.CURVE) | (
            feeding(lambda x: "max" in x.op) & feeding(lambda x: "min" in x.op)
        )

        # Beside a pole an exponential overflows, and a root there would have no slope.
        growing = (x for x in nodes if x.op.startswith("exp") and x in self._compared)
        self._squashed |= _reaching(_operands(growing), earlier)

    def explicit(self, old: Node, new: Node) -> Node:
        self._rewritten[old] = self._explicit(old, new)
        return self._rewritten[old]

    def _explicit(self, old: Node, new: Node) -> Node:
        if deadlines.is_idle(old, self._deadline, self._dependence):
            return deadlines.stilled(self._graph, new)
        if is_comparison(old) and self._dependence.moving.intersection(old.args):
            return with_signs(self._graph, old, new, self._dependence)
        if not self._is_watched(old):
            return new
        call = functools.partial(self._builder.call, scope=Scope(old.source))
        row = operation(old)
        if row.poles and old in self._squashed:
            if old.op.startswith("tan") or sign(old.args[0]) is not Sign.POSITIVE:
                raise refusals.pole(old)
        if self._has_edge(old):
            within = functools.partial(_within, old, zero=old in self._tested)
            return call(within, *new.args)
        position = _divisor(old)
        if position is not None and self._is_tested_at_zero(old, old.args[position]):
            return call(functools.partial(_dividing, old, position), *new.args)
        values = [self._rewritten[x] for x in self._shared_kinks(old)]
        if position is not None:
            pairs = zip(
                factors(old.args[position], sizes=True),
                factors(new.args[position], sizes=True),
                strict=False,
            )
            values += [now for factor, now in pairs if self._jumps_at_zero(old, factor)]
        sided = {value: call(_on_its_side, value) for value in values}
        return self._graph.substitute([new], sided)[new] if sided else new

    def checked(self, stage: Stage) -> Stage:
        conditions = find_conditions(self._graph, stage.results)
        checks, comparisons = [], list(filter(is_comparison, sorted(conditions)))
        for node in sorted(conditions):
            checks += self._unsure(node, sorted(conditions[node]))
            for ratio in ratios(node) if self._is_watched(node) else ():
                checks += self._unread(ratio, sorted(conditions[node]), comparisons)
            if not (node.varies and self._dependence.both(node)) or node.dtype is None:
                continue
            tests = [test for test in self._tests if test in conditions]
            direct = [test.args[0] for test in tests if test.descends(node)]
            hidden = node in self._tested and self._may_overflow(node, bool(direct))
            if not (hidden or self._may_be_nan(node)):
                continue
            needs = sorted(conditions[node])
            test = functools.partial(lost, [case for _, case in needs], hidden)
            floats = [arg for arg in maker(node).args if arg.real]
            operands = node, floats, [x for x, _ in needs], direct if hidden else []
            bad = self._builder.call(test, *operands)
            checks.append(Check(bad, refusals.beyond_domain(node)))
        return stage.checking(checks)

    def _unsure(self, node: Node, needs: list[Condition]) -> Iterator[Check]:
        """For a squashed pole that no draw crosses, and NaN that no comparison sees."""
        position = _divisor(node) if self._is_watched(node) else None
        if position is not None and node in self._squashed:
            for factor in self._suspects(node.args[position], sizes=False):
                if not self._jumps_at_zero(node, factor):
                    yield sign_check(self._graph, node, factor, needs)
        yield from deadlines.checks(self._graph, node, self._deadline, self._dependence)
        if OUT_OF_RANGE in node.params and node.op == "eq":
            yield from self._leaving_zero(node, needs)
        elif OUT_OF_RANGE in node.params and self._may_leave_range(node):
            test = functools.partial(where_needed, [case for _, case in needs])
            bad = self._builder.call(test, node, [x for x, _ in needs])
            yield Check(bad, refusals.out_of_range(node))
        # An order puts NaN first or last, and its comparisons would not.
        orders = node.jump and maker(node).op in _ORDERS
        for side in maker(node).args if orders or is_comparison(node) else ():
            inside = _reaching([side]) if self._dependence.both(side) else ()
            if any(
                self._dependence.both(x)
                and (_is_closed(x) or (orders and self._has_edge(x)))
                for x in inside
            ):
                test = functools.partial(lost, [case for _, case in needs], False)
                bad = self._builder.call(test, side, [], [x for x, _ in needs], [])
                yield Check(bad, refusals.beyond_domain(node))

    def _unread(
        self, ratio: Ratio, needs: list[Condition], comparisons: list[Node]
    ) -> Iterator[Check]:
        """For a jump at 0 / 0 whose size phantoms could not read."""
        yield from self._quotients.cancellations(ratio, needs, comparisons)
        node, above, below, _ = ratio
        if self._suspects(below, sizes=True):
            yield from meetings(
                self._graph, self._quotients, self._dependence, ratio, needs
            )
        if self._dependence.both(above) and self._is_tested_at_zero(node, below):
            test = functools.partial(both_zero, [case for _, case in needs])
            bad = self._builder.call(test, above, below, [x for x, _ in needs])
            yield Check(bad, refusals.zero_by_zero(node))

    def _is_tested_at_zero(self, node: Node, divisor: Node) -> bool:
        """Whether a test for NaN sees a divisor leave 0, and no sign tells when."""
        signs = self._shared_kinks(node)
        return node in self._tested and not all(
            any(factor is x or _is_part_of(factor, x) for x in signs)
            for factor in self._suspects(divisor, sizes=True)
        )

    def _shared_kinks(self, node: Node) -> list[Node]:
        """Those at which it may jump, but for the factors of both sides of a `div`."""
        found = []
        for ratio in ratios(node):
            suspects = self._suspects(ratio.below, sizes=True)
            # Where the divisor rests at 0, the model's own guard is the jump.
            rests = any(operation(x).role is Role.CHOOSES for x in suspects)
            if suspects and (not rests or (node in self._tested and node.op == "div")):
                above = factors(ratio.above, sizes=True) if node.op == "div" else ()
                direct = set(above).intersection(suspects)
                found += [
                    x for x in self._quotients.shared_kinks(ratio) if x not in direct
                ]
        return found

    def _leaving_zero(self, test: Node, needs: list[Condition]) -> Iterator[Check]:
        """A concentration has no slope at 0. A still factor may keep it there."""
        problem = Problem(
            Kind.BIAS,
            f"A parameter moves a concentration of this sampler{quote(test.source)}where "
            "it is 0, and the gradient would miss the draws that it then gains. Keep it "
            "above 0, or let a factor that no parameter moves make it 0.",
        )
        cases = [case for _, case in needs]
        for factor in _factors_of(test.args[0]):
            if factor in self._dependence.moving:
                bad = self._builder.call(
                    lambda x, choices: where_needed(cases, x == 0, choices),
                    factor,
                    [x for x, _ in needs],
                )
                yield Check(bad, problem)

    def _may_leave_range(self, test: Node) -> bool:
        """Whether a parameter can move the operand of a sampler over the edge of `test`."""
        if test.op == "is_finite":
            logs = (x for x in _reaching(test.args) if operation(x).domain)
            return any(self._suspects(x.args[0], sizes=True) for x in logs)
        return any(
            self._dependence.both(x)
            if x.real
            else not x.jump and self._may_leave_range(x)
            for x in test.args
        )

    def _is_watched(self, node: Node) -> bool:
        ordinary = not is_complex(node.dtype) and "trusted" not in node.params
        return ordinary and node.varies and self._dependence.both(node)

    def _suspects(self, value: Node, *, sizes: bool) -> list[Node]:
        return list(filter(self._dependence.both, factors(value, sizes=sizes)))

    def _leaving(self, node: Node) -> list[Node]:
        """The values whose changes could take an operand out of its domain."""
        low, high = operation(node).domain or (0, math.inf)
        operand = node.args[0]
        if low == 0:
            return self._suspects(operand, sizes=node in self._tested)
        inside = low < 0 and high == math.inf and sign(operand) is not Sign.ANY
        return [operand] if not inside and self._dependence.both(operand) else []

    def _has_edge(self, node: Node) -> bool:
        if operation(node).domain is None:
            return False
        leaving = self._leaving(node)
        fresh = any(candidates(self._graph, value) for value in leaving)
        return bool(leaving) and (
            node in self._tested or fresh and node in self._compared
        )

    def _may_be_nan(self, node: Node) -> bool:
        partial = operation(node).domain or node.op == "pow"
        if not (partial and self._is_watched(node) and node in self._compared):
            return False
        return bool(self._leaving(node)) and not self._has_edge(node)

    def _may_overflow(self, node: Node, tested_now: bool) -> bool:
        """For a value that reaches a test for NaN or infinity."""
        row = operation(node.args[0] if node.op == "get" else node)
        if not self._is_watched(node):
            return tested_now and row.singular
        if row.domain or _divisor(node) is not None:
            return False
        return row.singular or node.op in ("mul", "square")

    def _jumps_at_zero(self, quotient: Node, factor: Node) -> bool:
        """Whether the quotient may have two finite limits where `factor` passes 0."""
        others = [x for arg in quotient.args for x in factors(arg, sizes=True)]
        signed = [x for arg in quotient.args for x in factors(arg, sizes=False)]
        cancels = others.count(factor) > 1 and signed.count(factor) % 2 == 1
        cancels |= any(_is_part_of(x, factor) for x in others)
        if not (
            self._dependence.both(factor) and (cancels or quotient in self._squashed)
        ):
            return False
        return cancels or any(
            FreshNoise(self._graph, factor, [x], self._dependence).sure
            for x in candidates(self._graph, factor)
        )


def _factors_of(value: Node) -> Iterator[Node]:
    if value.op in ("mul", "div", "broadcast_in_dim", "convert_element_type"):
        for arg in value.args:
            yield from _factors_of(arg)
    else:
        yield value


def _operands(nodes: Iterable[Node]) -> list[Node]:
    return [arg for node in nodes for arg in node.args]


def _reaching(
    nodes: Iterable[Node], earlier: Mapping[Node, Iterable[Node]] | None = None
) -> set[Node]:
    """The floats whose NaN or infinity could reach `nodes`.

    They are of one step, unless `earlier` says where each leaf of the state comes from.
    """
    found, pending = set(), [(node, frozenset[Node]()) for node in nodes]
    seen: dict[Node, frozenset[Node]] = {}
    while pending:
        node, positive = pending.pop()
        if not node.real or (node in seen and seen[node] <= positive):
            continue
        seen[node] = positive = positive & seen.get(node, positive)
        if not (node.args and node.args[0] in positive and operation(node).domain):
            found.add(node)
        pending += ((x, frozenset[Node]()) for x in (earlier or {}).get(node, ()))
        guard = tested_above_zero(node) if node.op == "select_n" else None
        for position, arg in enumerate(() if node.jump and node.dtype else node.args):
            guarded = guard is not None and position == guard[1]
            pending.append(
                (arg, positive | {guard[0]} if guard and guarded else positive)
            )
    return found


def _is_part_of(node: Node, value: Node) -> bool:
    """Whether it is the positive or the negative part of `value`."""
    return is_clip(node) and value in node.args


def _is_closed(node: Node) -> bool:
    """Whether it may give NaN at an edge that the analysis does not see."""
    row = operation(node)
    if "trusted" in node.params:
        return node.op == "div" or row.domain is not None or not row.elementwise
    return row.singular and row.role is Role.OTHER


def _divisor(node: Node) -> int | None:
    if node.op == "integer_pow" and node.params["y"] < 0:
        return 0
    return 1 if node.op == "div" else None


def _within(node: Node, value: Array, *, zero: bool) -> Array:
    """With `zero`, the value at the lower edge may be infinite, and that is tested."""
    low, high = operation(node).domain or (0, math.inf)
    assert node.run is not None
    inside = jnp.maximum(value, low + jnp.finfo(value.dtype).tiny * zero)
    result = node.run(inside if high == math.inf else jnp.minimum(inside, high))
    if zero:
        result = jnp.where(value <= low, node.run(jnp.full_like(value, low)), result)
    result = jnp.where(value < low, jnp.nan, result)
    return result if high == math.inf else jnp.where(value > high, jnp.nan, result)


def _dividing(node: Node, position: int, *operands: Array) -> Array:
    divisor = operands[position]

    def by(value: Array) -> Array:
        return plain(node, *operands[:position], value)

    with jax.named_scope(CONTINUOUS):
        at_zero = jax.lax.stop_gradient(by(jnp.zeros_like(divisor)))
        beside = by(jnp.where(divisor == 0, _LEAST, divisor))
    return jnp.where(divisor == 0, at_zero, beside)


def _on_its_side(value: Array) -> Array:
    with jax.named_scope(CONTINUOUS):
        above = jnp.where(value == 0, 0, jnp.maximum(value, _LEAST))
    return jnp.where(value < 0, jnp.minimum(value, -_LEAST), above)
