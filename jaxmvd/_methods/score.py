"""The score function method."""

from collections.abc import Sequence

from .._estimators.base import Estimator
from .._estimators.one_run.likelihood_ratio import likelihood_ratio
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Method


class Score(Method):
    """One run: the score of every draw, and GLR where a threshold itself moves.

    Use it over a short horizon, or where phantoms would never meet.

    Each cost meets only the scores before it, less a baseline that adds no bias. It
    refuses a support that moves, and a parameter on the edge of its range.

    Examples:
        >>> def heads(p):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        ...     key, method = jax.random.key(0), mvd.Score()
        ...     return mvd.expect(chain, 3, key, paths=2**16, method=method)
        >>> round(float(jax.grad(heads)(0.3)))
        3
    """

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        return likelihood_ratio("Score", program, differentiated, lambda _: True)
