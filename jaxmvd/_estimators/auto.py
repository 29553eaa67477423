"""The default method."""

from collections.abc import Sequence

from .._tracing.graph import Node
from .._tracing.model import Model
from .base import Estimator, Method
from .events import least_sealed
from .phantom import phantoms


class Auto(Method):
    """The best valid choice for each draw and comparison.

    Discrete draws and thresholds get phantoms. A continuous draw is differentiated
    pathwise, unless it feeds a jump that is no comparison. Then its weak derivative
    serves, or its score where it has none.
    """

    def _prepare(self, model: Model, differentiated: Sequence[Node]) -> Estimator:
        return phantoms(least_sealed(model, differentiated), None)
