"""The default method."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._tracing.graph import Node
from .._tracing.martingales import with_martingales
from .._tracing.model import Model
from .base import Estimator, Method
from .controls import controlled
from .events import EventFinder, least_sealed
from .phantom import Phantoms, phantoms

# The martingales of a jump process take up much of the noise that more slots would.
_RACE_SLOTS = 4


class Auto(Method):
    """The best valid choice for each draw and comparison.

    Discrete draws and thresholds get phantoms. A continuous draw is differentiated
    pathwise, unless it feeds a jump that is no comparison. Then its weak derivative
    serves, or its score where it has none. With enough paths, control variates are
    fitted to the gradient.
    """

    def _prepare(self, model: Model, differentiated: Sequence[Node]) -> Estimator:
        return phantoms(least_sealed(model, differentiated), None)

    def _controlled(
        self, plain: Estimator, model: Model, differentiated: Sequence[Node]
    ) -> Estimator:
        if not (isinstance(plain, Phantoms) and plain.lasting):
            return plain
        finder = plain.finder
        if finder.race is None:
            return controlled(plain)
        alone = len(finder.all) == len(finder.at_start) + 1
        if alone and (extended := with_martingales(model, differentiated)):
            own = len(model.transition.costs)
            return _Compensated(least_sealed(extended, differentiated), own)
        return plain


class _Compensated(Phantoms):
    """For a jump process whose costs, after the first `own`, are its martingales."""

    def __init__(self, finder: EventFinder, own: int) -> None:
        super().__init__(finder, _RACE_SLOTS)
        martingales = self.model.transition.costs[own:]
        self.controls = 2 * sum(cost.size for cost in martingales)
        self.rough = len(martingales)

    def separate(
        self, totals: list[Array], carried: PyTree
    ) -> tuple[list[Array], Array]:
        return totals[: -self.rough], jnp.concatenate(totals[-self.rough :])
