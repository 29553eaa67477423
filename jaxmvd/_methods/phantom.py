"""Measure-valued derivatives, with a chosen number of slots."""

from collections.abc import Sequence

import equinox as eqx

from .._analysis.held_samples import is_swappable
from .._core.errors import whole_number
from .._estimators.base import Estimator
from .._estimators.phantoms.events import EventFinder, is_users_count
from .._estimators.phantoms.pairs import SLOTS, phantoms
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Method


class Phantom(Method):
    """Phantom pairs at discrete draws and thresholds, and pathwise elsewhere.

    Use it to choose the number of slots, or to do without the control variates of `Auto`.

    Args:
        slots: How many pairs a path carries at a time. The gradient is unbiased for
            any number. More cost more, and lower the variance where pairs are slow to
            meet.
        continuous: Whether to use the weak derivatives of continuous draws too. The
            cost may then be any black box of the draws.

    Examples:
        >>> def heads(p):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        ...     key, method = jax.random.key(0), mvd.Phantom(slots=2)
        ...     return mvd.expect(chain, 3, key, paths=2**16, method=method)
        >>> round(float(jax.grad(heads)(0.3)))
        3
    """

    slots: int = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)

    def __init__(self, slots: int = SLOTS, continuous: bool = False) -> None:
        self.slots = whole_number(slots, "slots", least=1, most=128)
        if not isinstance(continuous, bool):
            raise TypeError(
                f"`continuous` must be True or False, but got {continuous!r}."
            )
        self.continuous = continuous

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        chosen = is_swappable if self.continuous else is_users_count
        return phantoms(EventFinder(program, differentiated, chosen), self.slots)
