"""What a method supplies: an estimator for a program."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx

from .._estimators.base import Estimator
from .._graph.nodes import Node
from .._graph.program import Program
from .._processes.timed.timing import Timing


class Method(eqx.Module):
    """A way to estimate the gradient."""

    _timing: ClassVar[Timing] = Timing()

    @abc.abstractmethod
    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        """Raises `BiasError` if the method would be biased on this model."""

    def _choose(
        self, program: Program, differentiated: Sequence[Node], paths: int
    ) -> Estimator:
        """What `_prepare` gives, unless with this many paths there is a better one."""
        return self._prepare(program, differentiated)

    def _controlled(
        self, plain: Estimator, program: Program, differentiated: Sequence[Node]
    ) -> Estimator:
        """What `_prepare` gave, or one with control variates. They need forward mode."""
        return plain
