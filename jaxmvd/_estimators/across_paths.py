"""The checks that set the paths of a chunk beside one another."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._analysis import refusals
from .._core.faults import Code, Faults
from .._graph.evaluate import Values
from .._graph.nodes import Node
from .._graph.program import Program, Stage
from .base import where
from .solvers import disagrees, find_solvers


class AcrossPaths:
    def __init__(self, program: Program, stage: Stage, moving: frozenset[Node]) -> None:
        self._solvers, self._moving = find_solvers(program, stage, moving), moving
        self._signed = [check for check in stage.checks if check.signed]

    def read(self, fixed: Values) -> Values:
        """What `codes` needs of one path."""
        nodes = [arg for solver in self._solvers for arg in solver.node.args]
        return {
            x: jnp.asarray(fixed[x]) for x in (*nodes, *(c.bad for c in self._signed))
        }

    def codes(
        self, values: Values, alive: Bool[Array, " lanes"] | None, faults: Faults
    ) -> Iterator[Code]:
        for solver in self._solvers:
            operands = [values[arg] for arg in solver.node.args]
            bad = disagrees(solver, operands, self._moving)
            yield faults.flag(refusals.not_continuous(solver.node), bad)
        for check in self._signed:
            value = where(alive, values[check.bad], 0)
            both = (value < 0).any(-1) & (value > 0).any(-1)
            yield faults.flag(check.problem, both.any())
