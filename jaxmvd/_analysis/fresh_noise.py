"""Whether a step's fresh draws are sure to move a comparison wherever noise does.

Where they do not, the comparison's surface can be crossed by older noise alone, and
no pivot of this step accounts for that.
"""

import enum
import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._graph.nodes import Graph, Node, mask
from .._graph.operation import Role, Sign
from .._graph.queries import known_sign, operation, sign, unwrapped
from .._tracing.builder import Builder
from .dependence import Dependence
from .pivots import is_aligned


class MovedBy(enum.Enum):
    NOTHING = "No continuous noise moves the value."
    OLD_NOISE = "Only other noise than the draws moves it."
    FRESH = "The draws move it almost everywhere."
    FRESH_OR_NOTHING = "Wherever the draws do not move it, no noise does."
    MAYBE_OLD = "Other noise may move it where the draws do not."


_UNMOVED = MovedBy.NOTHING, MovedBy.OLD_NOISE


class FreshNoise:
    """What moves, `draws` or older noise, each ancestor of `gap`.

    A factor that is a parameter is taken not to be 0. `scaled` is the node that says
    whether that is so, or None if nothing was assumed.
    """

    def __init__(
        self, graph: Graph, gap: Node, draws: Sequence[Node], dependence: Dependence
    ) -> None:
        self._graph, self._call = graph, Builder(graph).call
        self._draws, self._mask = draws, mask(draws)
        self._moved_by: dict[Node, MovedBy] = {}
        self._scaled: dict[Node, Node | None] = {}
        for node in graph.ancestry([gap]):
            operands = [] if node.jump else [arg for arg in node.args if arg.real]
            scaled = None
            if node in draws:
                moved_by = MovedBy.FRESH
            elif not node.real or all(self._moved_by[a] in _UNMOVED for a in operands):
                moved_by = (
                    MovedBy.OLD_NOISE if node in dependence.noisy else MovedBy.NOTHING
                )
            else:
                moved_by, scaled = self._combine(node, operands)
                if moved_by is MovedBy.FRESH and _may_lose(node, dependence.infinite):
                    moved_by = MovedBy.FRESH_OR_NOTHING
            self._moved_by[node], self._scaled[node] = moved_by, scaled
        self.everywhere = self._moved_by[gap] is MovedBy.FRESH
        self.sure = self.everywhere or self._moved_by[gap] is MovedBy.FRESH_OR_NOTHING
        self.scaled = self._whole(self._scaled[gap])

    def _combine(self, node: Node, operands: list[Node]) -> tuple[MovedBy, Node | None]:
        kinds = [self._moved_by[arg] for arg in operands]
        moved = [arg for arg in operands if self._moved_by[arg] not in _UNMOVED]
        scales = [self._scaled[arg] for arg in operands]
        row = operation(node)
        if not row.elementwise:
            scales = [self._carried(node, scaled, len(operands)) for scaled in scales]
        every = self._all(*scales)
        if row.picks:
            return _join(kinds), every
        if len(moved) > 1 and moved[0].lineage & moved[1].lineage & self._mask:
            return MovedBy.MAYBE_OLD, None
        if row.role is Role.ADDS:
            if kinds == [MovedBy.FRESH] * 2:
                return MovedBy.FRESH, self.any(*scales)
            return MovedBy.FRESH if MovedBy.FRESH in kinds else _join(kinds), every
        if row.role is Role.ACCUMULATES:
            if MovedBy.MAYBE_OLD in kinds or not self._is_aligned(moved[0]):
                return MovedBy.MAYBE_OLD, None
        elif row.role is not Role.CURVE:
            return MovedBy.MAYBE_OLD, None
        if len(moved) == len(operands):
            return _join(kinds), every
        (factor,) = (arg for arg in operands if arg not in moved)
        moved_by = self._moved_by[moved[0]]
        if node.op == "pow" and factor is node.args[0] and factor.varies:
            return _join(kinds), every  # No exponent moves a base of 1.
        if (
            node.op == "pow"
            and factor is node.args[0]
            and sign(factor) is Sign.POSITIVE
        ):
            return moved_by, self._all(every, self._call(lambda x: x != 1, factor))
        if (node.op == "div" and factor is node.args[1]) or (
            node.op != "dot_general"
            and (sign(factor) is Sign.POSITIVE or known_sign(factor) == "-")
        ):
            return moved_by if moved_by is MovedBy.FRESH else _join(kinds), every
        fixed = not factor.varies and "zeros" not in unwrapped(factor).params
        if moved_by is MovedBy.FRESH and fixed and node.op != "pow":
            return moved_by, self._all(every, self._nonzero(node, factor))
        # Where a factor is 0, so is the product, whatever the noise.
        if moved_by is MovedBy.FRESH and node.op in ("mul", "div"):
            return MovedBy.FRESH_OR_NOTHING, every
        return _join(kinds), every

    def _is_aligned(self, node: Node) -> bool:
        nodes = self._graph.ancestry([node])
        return all(
            is_aligned(other, draw)
            for draw in self._draws
            for other in nodes
            if other.descends(draw) and self._moved_by[other] not in _UNMOVED
        )

    def _nonzero(self, node: Node, factor: Node) -> Node:
        axes = ()
        if node.op == "dot_general":
            axes = node.params["dimension_numbers"][0][node.args.index(factor)]

        def nonzero(value: Array) -> Bool[Array, "..."]:
            flags = value != 0
            return flags.any(tuple(axes)).all() if node.op == "dot_general" else flags

        return self._call(nonzero, factor)

    def _carried(self, node: Node, scaled: Node | None, operands: int) -> Node | None:
        """Past a slice, only the scales of the elements that it takes matter."""
        if scaled is None or scaled.shape == ():
            return scaled
        fixed = not any(arg.varies for arg in node.args[1:])
        if (
            operation(node).copies
            and operands == 1
            and fixed
            and node.dtype is not None
        ):
            if scaled.shape == node.args[0].shape and node.op not in ("gather", "pad"):
                args = scaled, *node.args[1:]
                like = node.shape, scaled.dtype
                return self._graph.add(node.op, args, *like, node.params, node.run)
        return self._whole(scaled)

    def _whole(self, scaled: Node | None) -> Node | None:
        return scaled and (self._call(jnp.all, scaled) if scaled.shape else scaled)

    def _all(self, *scales: Node | None) -> Node | None:
        given = [scaled for scaled in scales if scaled is not None]
        both = functools.partial(self._call, jnp.logical_and)
        return functools.reduce(both, given) if given else None

    def any(self, *scales: Node | None) -> Node | None:
        given = [scaled for scaled in scales if scaled is not None]
        either = functools.partial(self._call, jnp.logical_or)
        return functools.reduce(either, given) if len(given) == len(scales) else None


def _may_lose(node: Node, infinite: frozenset[Node]) -> bool:
    """Whether it may be a finite constant on some paths, whatever its operands' noise."""
    row = operation(node)
    if node.op == "gather":
        fill = node.params["fill_value"]
        return fill is not None and not math.isnan(fill)
    levels = node.op.startswith("exp") or node.op in ("pow", "integer_pow", "rsqrt")
    if node.op == "div":
        return node.args[1] in infinite
    squashes = levels or (row.bounded and row.role is Role.CURVE)
    return squashes and not infinite.isdisjoint(node.args)


def _join(kinds: list[MovedBy]) -> MovedBy:
    """What moves a value that is one of several."""
    if MovedBy.OLD_NOISE in kinds or MovedBy.MAYBE_OLD in kinds:
        return MovedBy.MAYBE_OLD
    return MovedBy.FRESH if set(kinds) == {MovedBy.FRESH} else MovedBy.FRESH_OR_NOTHING
