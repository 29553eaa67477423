"""The generalised likelihood ratio method of Heidergott and Peng."""

from collections.abc import Sequence

from .._analysis.held_samples import is_count
from .._estimators.base import Estimator
from .._estimators.one_run.likelihood_ratio import likelihood_ratio
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Method


class GLR(Method):
    """One run: GLR at thresholds, the score at discrete draws, pathwise elsewhere."""

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        return likelihood_ratio("GLR", program, differentiated, is_count)
