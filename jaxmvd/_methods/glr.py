"""The generalised likelihood ratio method of Heidergott and Peng."""

from collections.abc import Sequence

from .._analysis.held_samples import is_count
from .._estimators.base import Estimator
from .._estimators.one_run.likelihood_ratio import likelihood_ratio
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Method


class GLR(Method):
    """One run: GLR at thresholds, the score at discrete draws, pathwise elsewhere.

    Use it for a costly step over a short horizon, or for a model that makes no sense
    after outcomes that its paths do not take.

    Examples:
        >>> def heads(p):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        ...     key, method = jax.random.key(0), mvd.GLR()
        ...     return mvd.expect(chain, 3, key, paths=2**16, method=method)
        >>> round(float(jax.grad(heads)(0.3)))
        3
    """

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        return likelihood_ratio("GLR", program, differentiated, is_count)
