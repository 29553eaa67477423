"""The default method."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._analysis.choices import with_choices_by_hand
from .._analysis.dependence import find_dependence
from .._analysis.scored import as_scored
from .._analysis.sites import Threshold
from .._core.errors import BiasError
from .._estimators.base import Estimator
from .._estimators.controls.surprises import controlled
from .._estimators.phantoms.events import EventFinder, fewest_held
from .._estimators.phantoms.pairs import Phantoms, phantoms
from .._estimators.scores.base import can_fit
from .._estimators.scores.fitted import FittedScore
from .._estimators.scores.tilted import TiltedPairs
from .._graph.nodes import Node
from .._graph.program import Program
from .base import Method
from .choice import suits_pairs, why_score

# The martingales of a process's own site take up much of the noise that more slots would.
_COMPENSATED_SLOTS = 4


class Auto(Method):
    """The best valid choice for each draw and comparison. Start with this.

    Discrete draws and thresholds get phantoms. A continuous draw is differentiated
    pathwise, unless a jump after it would then be refused. In that case its weak
    derivative serves, or its score where it has none. With enough paths, control variates
    are fitted to the gradient. Where phantoms would be too many or would not meet, and the
    parameters move laws alone, it takes the score instead, by tilted copies of a path or
    with a fitted value function. `explain` says which it chose, and why.

    Examples:
        >>> def heads(p):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        ...     key, method = jax.random.key(0), mvd.Auto()
        ...     return mvd.expect(chain, 3, key, paths=2**16, method=method)
        >>> round(float(jax.grad(heads)(0.3)))
        3
    """

    def _prepare(self, program: Program, differentiated: Sequence[Node]) -> Estimator:
        return phantoms(_events(program, differentiated), None)

    def _choose(
        self, program: Program, differentiated: Sequence[Node], paths: int
    ) -> Estimator:
        if can_fit(program, paths) and (scored := as_scored(program, differentiated)):
            if reason := why_score(scored):
                kind = (
                    TiltedPairs if suits_pairs(scored, differentiated) else FittedScore
                )
                return kind(scored.sites, differentiated, paths, reason)
        finder = _events(program, differentiated)
        site = finder.process_site
        if can_fit(program, paths) and site and site.surprises and len(finder.all) == 1:
            reason = "the parameters move the laws of clocks alone"
            return FittedScore(finder.sites, differentiated, paths, reason)
        return phantoms(finder, None)

    def _controlled(
        self, plain: Estimator, program: Program, differentiated: Sequence[Node]
    ) -> Estimator:
        if not (isinstance(plain, Phantoms) and plain.lasting):
            return plain
        finder = plain.finder
        if finder.process_site is None:
            return controlled(plain)
        alone = len(finder.all) == len(finder.at_start) + 1
        if alone and (
            extended := finder.process_site.with_controls(program, differentiated)
        ):
            own = len(program.transition.costs)
            return _Compensated(fewest_held(extended, differentiated), own)
        return plain


def _events(program: Program, differentiated: Sequence[Node]) -> EventFinder:
    finder = _with_choices(program, differentiated)
    return finder or fewest_held(program, differentiated)


def _with_choices(
    program: Program, differentiated: Sequence[Node]
) -> EventFinder | None:
    """`argmax(utility + gumbel)` as one draw, if that leaves no root to search for."""
    dependence = find_dependence(program, differentiated)
    drawn = with_choices_by_hand(program, dependence, coins=False)
    if drawn is program:
        return None
    try:
        finder = fewest_held(drawn, differentiated)
    except BiasError:
        return None
    return None if any(isinstance(x, Threshold) for x in finder.all) else finder


class _Compensated(Phantoms):
    """For a program whose costs, after the first `own`, are its martingales."""

    def __init__(self, finder: EventFinder, own: int) -> None:
        super().__init__(finder, _COMPENSATED_SLOTS)
        martingales = self.program.transition.costs[own:]
        self.controls = 2 * sum(cost.size for cost in martingales)
        self.rough = len(martingales)

    def separate(
        self, totals: list[Array], carried: PyTree
    ) -> tuple[list[Array], Array]:
        return totals[: -self.rough], jnp.concatenate(totals[-self.rough :])
