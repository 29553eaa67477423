"""The score function method."""

from collections.abc import Sequence

from .._estimators.base import Estimator
from .._estimators.one_run.likelihood_ratio import likelihood_ratio
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Method


class Score(Method):
    """One run: the score of every draw, and GLR where a threshold itself moves.

    Each cost meets only the scores before it, less a baseline that adds no bias. It
    refuses a support that moves, and a parameter on the edge of its range.
    """

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        return likelihood_ratio("Score", program, differentiated, lambda _: True)
