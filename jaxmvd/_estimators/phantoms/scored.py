"""Add the score of a process's own site to an estimator of all the other flows."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.faults import Code, least
from ..._graph.nodes import Node
from ..base import GROUP, Batch, Estimator, Lane, Outcome
from ..one_run.weights import Weighing, Weighted
from ..process_site import ProcessSite
from .events import EventFinder


def with_score(estimator: Estimator, finder: EventFinder) -> Estimator:
    """`estimator`, which replays the events of `finder`, and the score if there is one."""
    site = finder.process_site
    if site is None or not site.scored:
        return estimator
    finder.score_is_added = True
    return _Scored(estimator, site)


class _Scored(Estimator):
    """Each report, and what is carried, is a pair: the flows' and the score's."""

    group, reusable = GROUP, False

    def __init__(self, flows: Estimator, site: ProcessSite) -> None:
        super().__init__(flows.program, flows.moving)
        self._flows, self._site, self.copies = flows, site, flows.copies
        self._weighted = Weighted(flows.program, flows.moving)
        self._weighted.ragged = True

    def observe(self, lane: Lane, memory: PyTree) -> tuple[Outcome, PyTree, PyTree]:
        outcome, report, memory = self._flows.observe(lane, memory)
        score = jnp.zeros(()) if lane.first else self._site.score(lane, lane.values)
        return outcome, (report, score), memory

    def settle(
        self, batch: Batch, report: PyTree, carried: PyTree
    ) -> tuple[Sequence[Array] | None, PyTree, Code]:
        flows, weights = carried or (None, None)
        terms, flows, code = self._flows.settle(batch, report[0], flows)
        weighing = Weighing(report[1], batch.outcome.costs, [])
        more, weights, other = self._weighted.settle(batch, weighing, weights)
        return _added(terms, more), (flows, weights), least([code, other])

    def treatments(self) -> dict[Node, str]:
        found = self._flows.treatments()
        also = f", and {found[self._site.node]}" if self._site.lasting else ""
        return found | {self._site.node: f"score{also}"}

    def differentiable(self, carried: PyTree) -> PyTree:
        flows, weights = carried
        return self._flows.differentiable(flows), self._weighted.differentiable(weights)

    def finish(
        self, carried: PyTree, counted: Bool[Array, " lanes"]
    ) -> tuple[Sequence[Array] | None, Code]:
        terms, code = self._flows.finish(carried[0], counted)
        more, other = self._weighted.finish(carried[1], counted)
        return _added(terms, more), least([code, other])

    def unfinished(self, carried: PyTree) -> Bool[Array, " lanes"] | bool:
        return self._flows.unfinished(carried[0])


def _added(
    first: Sequence[Array] | None, second: Sequence[Array] | None
) -> Sequence[Array] | None:
    if first is None or second is None:
        return first or second
    return list(map(jnp.add, first, second))
