"""A site that a kind of process has of its own, as every estimator sees it."""

import abc
from collections.abc import Sequence

from jaxtyping import Array, Float, PyTree

from .._analysis.sites import Sites
from .._core.faults import Code
from .._distributions.laws import Flags
from .._graph.evaluate import Values
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Batch, Events, Lane, Outcome
from .phantoms.slots import Slots


class ProcessSite(abc.ABC):
    """It lies in every step. `moves` says which elements of `node` move on the path.

    Attributes:
        lasting: Whether it has flows for phantoms.
        scored: Whether those leave out a part, for which `score` must be added.
        surprises: If the score is all, some numbers of mean 0 that follow the step's noise.
        hidden: Then also the leaves of the state that hold noise which is yet to show.
    """

    lasting: bool = True
    scored: bool = False
    surprises: Node | None = None
    hidden: tuple[Node, ...] = ()

    @property
    @abc.abstractmethod
    def node(self) -> Node:
        """The parameter of the step's law."""

    @abc.abstractmethod
    def flows(
        self, lane: Lane, moves: Flags, memory: PyTree
    ) -> tuple[list[Events], PyTree, Code]:
        """The flows of probability for phantoms, a memory (None at first) and a fault."""

    @abc.abstractmethod
    def couple(
        self, slots: Slots, batch: Batch, uniform: Float[Array, " lanes"]
    ) -> list[Outcome]:
        """One step of each side of the pairs."""

    @abc.abstractmethod
    def score(self, lane: Lane, values: Values) -> Float[Array, ""]:
        """Zero, whose derivative is the score of the step."""

    @abc.abstractmethod
    def edge_fault(self, lane: Lane, moves: Flags) -> Code:
        """For methods that see only what a path does: whether they would miss a flow."""

    def with_controls(
        self, program: Program, differentiated: Sequence[Node]
    ) -> Program | None:
        """The program with more costs, whose means are 0, if the site has some."""
        return None


def process_site(sites: Sites) -> ProcessSite | None:
    return sites.program.find_site(sites.program, sites.dependence)
