"""Whether a step's fresh draws are sure to move a comparison wherever noise does.

Where they do not, the comparison's surface can be crossed by older noise alone, and
no pivot of this step accounts for that.
"""

import enum
import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .equations import is_aligned, is_positive
from .flatten import Builder
from .graph import Graph, Node, mask
from .operations import CURVED, EXTREMES, IDENTITIES, MOVES, SUMS, sign_of


class Grip(enum.Enum):
    FIXED = "No continuous noise moves the value."
    OLD = "Only other noise than the draws moves it."
    SOLID = "The draws move it almost everywhere."
    SAFE = "Wherever the draws do not move it, no noise does."
    STALE = "Other noise may move it where the draws do not."


_UNMOVED = Grip.FIXED, Grip.OLD


class Grips:
    """The grip of `draws` on each ancestor of `gap`.

    A factor that is a parameter is taken not to be 0. `proviso` is the node that says
    whether that is so, or None if nothing was assumed.
    """

    def __init__(
        self, graph: Graph, gap: Node, draws: Sequence[Node], noisy: frozenset[Node]
    ) -> None:
        self._graph, self._call = graph, Builder(graph).call
        self._draws, self._mask = draws, mask(draws)
        self._grips: dict[Node, Grip] = {}
        self._provisos: dict[Node, Node | None] = {}
        for node in graph.ancestry([gap]):
            operands = [] if node.jump else [arg for arg in node.args if arg.real]
            proviso = None
            if node in draws:
                grip = Grip.SOLID
            elif not node.real or all(self._grips[a] in _UNMOVED for a in operands):
                grip = Grip.OLD if node in noisy else Grip.FIXED
            else:
                grip, proviso = self._combine(node, operands)
            self._grips[node], self._provisos[node] = grip, proviso
        self.sure = self._grips[gap] in (Grip.SOLID, Grip.SAFE)
        self.proviso = self._provisos[gap]

    def _combine(self, node: Node, operands: list[Node]) -> tuple[Grip, Node | None]:
        grips = [self._grips[arg] for arg in operands]
        moved = [arg for arg in operands if self._grips[arg] not in _UNMOVED]
        provisos = [self._provisos[arg] for arg in operands]
        every = self._all(*provisos)
        if node.op in MOVES | EXTREMES | IDENTITIES:
            return _join(grips), every
        if len(moved) > 1 and moved[0].lineage & moved[1].lineage & self._mask:
            return Grip.STALE, None
        if node.op in SUMS:
            if grips == [Grip.SOLID] * 2:
                return Grip.SOLID, self.any(*provisos)
            return Grip.SOLID if Grip.SOLID in grips else _join(grips), every
        if node.op in ("reduce_sum", "cumsum", "dot_general"):
            if grips.count(Grip.SOLID) != len(moved) or not self._is_aligned(moved[0]):
                return Grip.STALE, None
        elif node.op not in CURVED | {"neg"}:
            return Grip.STALE, None
        if len(moved) == len(operands):
            return _join(grips), every
        (factor,) = (arg for arg in operands if arg not in moved)
        grip = self._grips[moved[0]]
        if (node.op == "div" and factor is node.args[1]) or (
            node.op != "dot_general" and (is_positive(factor) or sign_of(factor) == "-")
        ):
            return grip if grip is Grip.SOLID else _join(grips), every
        if grip is Grip.SOLID and not factor.varies and node.op != "pow":
            return grip, self._all(every, self._nonzero(node, factor))
        # Where a factor is 0, so is the product, whatever the noise.
        if grip is Grip.SOLID and node.op in ("mul", "div"):
            return Grip.SAFE, every
        return _join(grips), every

    def _is_aligned(self, node: Node) -> bool:
        nodes = self._graph.ancestry([node])
        return all(
            is_aligned(other, draw)
            for draw in self._draws
            for other in nodes
            if other.descends(draw) and self._grips[other] not in _UNMOVED
        )

    def _nonzero(self, node: Node, factor: Node) -> Node:
        axes = ()
        if node.op == "dot_general":
            axes = node.params["dimension_numbers"][0][node.args.index(factor)]

        def nonzero(value: Array) -> Bool[Array, ""]:
            return (value != 0).any(tuple(axes)).all()

        return self._call(nonzero, factor)

    def _all(self, *provisos: Node | None) -> Node | None:
        given = [proviso for proviso in provisos if proviso is not None]
        both = functools.partial(self._call, jnp.logical_and)
        return functools.reduce(both, given) if given else None

    def any(self, *provisos: Node | None) -> Node | None:
        given = [proviso for proviso in provisos if proviso is not None]
        either = functools.partial(self._call, jnp.logical_or)
        return functools.reduce(either, given) if len(given) == len(provisos) else None


def _join(grips: list[Grip]) -> Grip:
    """The grip on a value that is one of several."""
    if Grip.OLD in grips or Grip.STALE in grips:
        return Grip.STALE
    return Grip.SOLID if set(grips) == {Grip.SOLID} else Grip.SAFE
