"""Differences between tilted copies of a path, with weights that remove their bias.

The paths themselves are a pilot: they give the size of the tilt, and baselines. The
copies have noise of their own, so neither adds a bias. docs/mathematics.md has the weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, PyTree

from ..._analysis.sites import Sites
from ..._core.faults import Code, least
from ..._graph.nodes import Node
from ..base import Batch, where
from .base import Report, Scoring
from .tilts import find_tilts

# About how many pairs a path has, over all the parameters.
_PAIRS = 4
# Half as many if the state has more numbers than this, since they would leave the cache.
_LARGE = 256


class _Carried(NamedTuple):
    score: Float[Array, " lanes"]
    rare: Bool[Array, " lanes"]


class TiltedPairs(Scoring):
    """Each path has so many `repeats` of a pair for each parameter."""

    treatment = "differences of tilted copies"

    def __init__(
        self, sites: Sites, differentiated: Sequence[Node], paths: int, reason: str
    ) -> None:
        super().__init__(sites, differentiated, paths, reason)
        self.tilts = {
            first: find_tilts(
                self.program,
                one.stage.samples,
                self._held[first],
                one.flips,
                self._least,
            )
            for first, one in self._stages.items()
        }
        tangents = sum(node.size for node in differentiated)
        large = sum(leaf.size for leaf in self.program.state) > _LARGE
        self.repeats = -(-_PAIRS // (tangents * (1 + large)))
        self.copies = 2 * self.repeats * tangents

    def settle(
        self, batch: Batch, report: Report, carried: _Carried | None
    ) -> tuple[None, _Carried, Code]:
        score = where(batch.alive, report.score, 0)
        rare = where(batch.alive, report.rare, False)
        if carried is not None:
            score, rare = score + carried.score, rare | carried.rare
        return None, _Carried(score, rare), least([])

    def differentiable(self, carried: _Carried) -> PyTree:
        return _Carried(True, False)  # pyright: ignore[reportArgumentType]

    def incomplete(self, carried: _Carried) -> Bool[Array, " lanes"]:
        return carried.rare

    def separate(
        self, totals: list[Array], carried: _Carried
    ) -> tuple[list[Array], Array]:
        return totals, carried.score[None]
