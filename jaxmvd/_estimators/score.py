"""The score function method."""

from collections.abc import Sequence

from .._tracing.graph import Node
from .._tracing.model import Model
from .base import Estimator, Method
from .glr import likelihood_ratio


class Score(Method):
    """One run: the score of every draw, and GLR where a threshold itself moves.

    Each cost meets only the scores before it, less a baseline that adds no bias. It
    refuses a support that moves, and a parameter on the edge of its range.
    """

    def _prepare(self, model: Model, differentiated: Sequence[Node]) -> Estimator:
        return likelihood_ratio("Score", model, differentiated, lambda _: True)
