"""The default method."""

from collections.abc import Sequence

from .._tracing.graph import Node
from .._tracing.model import Model
from .base import Estimator, Method
from .phantom import Phantom


class Auto(Method):
    """The best valid choice for each draw and comparison."""

    def _prepare(self, model: Model, differentiated: Sequence[Node]) -> Estimator:
        return Phantom()._prepare(model, differentiated)
