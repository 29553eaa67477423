"""The single-run method of Heidergott and Hordijk."""

from collections.abc import Sequence

from .._estimators.base import Estimator
from .._estimators.one_run.diversion import Diversion
from .._estimators.phantoms.events import fewest_held
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Method


class SingleRun(Method):
    """One run under a mixture of the chain and the two parts of its weak derivative.

    A path is diverted to one side of an event at most once, so its weight grows as a
    power of the horizon, not exponentially. It is valid where the score is not. Under
    differentiation the value comes from the paths not yet diverted, and is noisier.
    """

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        finder = fewest_held(program, differentiated)
        if not finder.all:
            return Estimator(finder.sites.program, finder.sites.dependence.moving)
        return Diversion(finder)
