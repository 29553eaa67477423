"""The single-run method of Heidergott and Hordijk."""

from collections.abc import Sequence

from .._estimators.base import Estimator
from .._estimators.one_run.diversion import Diversion
from .._estimators.phantoms.events import fewest_held
from .._estimators.phantoms.scored import with_score
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Method


class SingleRun(Method):
    """One run under a mixture of the chain and the two parts of its weak derivative.

    Use it where a path has room for one state only, and `Score` is refused.

    A path is diverted to one side of an event at most once, so its weight grows as a
    power of the horizon, not exponentially. It is valid where the score is not. Under
    differentiation the value comes from the paths not yet diverted, and is noisier.

    Examples:
        >>> def heads(p):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        ...     key, method = jax.random.key(0), mvd.SingleRun()
        ...     return mvd.expect(chain, 3, key, paths=2**16, method=method)
        >>> round(float(jax.grad(heads)(0.3)))
        3
    """

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        finder = fewest_held(program, differentiated)
        if not finder.all:
            return Estimator(finder.sites.program, finder.sites.dependence.moving)
        return with_score(Diversion(finder), finder)
