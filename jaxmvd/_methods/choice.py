"""When `Auto` prefers the score to phantoms, and in which form.

Phantoms win where a step has few events and pairs meet soon. The score costs the same for
any number of events, but its variance grows faster with the horizon. Tilted pairs
lose less to many draws than the fitted score does, but take time for each parameter.
"""

from collections.abc import Sequence

from .._analysis.scored import Scored
from .._analysis.sites import Flip
from .._distributions.laws import BinomialLaw, PoissonLaw
from .._estimators.phantoms.pairs import SLOTS
from .._estimators.scores.tilts import can_tilt
from .._graph.nodes import Node, mask
from .._graph.program import Program
from .._graph.queries import law_parameters

# The most steps for the score, where phantoms would cancel a tangent, and elsewhere.
_LONG, _SHORT = 2048, 512
# How many numbers make a state or a comparison large, and how many make draws many.
_SEVERAL, _LARGE, _MANY = 4, 8, 16
# Pairs need forward mode, and pay from so many draws on.
_FEW_PARAMETERS, _DRAWS_A_PARAMETER = 12, 32


def why_score(scored: Scored) -> str:
    """The reason to prefer the score, or nothing."""
    program, flips = scored.sites.program, scored.sites.transition.flips
    steps = _steps(program)
    if scored.fed_back >= _SEVERAL and steps <= _LONG:
        return "a threshold feeds back into a state of several numbers"
    if steps > _SHORT:
        return ""
    if scored.compared >= _LARGE:
        return "a comparison of many numbers changes the state"
    drawn = sum(x.value.size for x in program.transition.samples)
    if drawn >= _LARGE and drawn * steps <= 2 * _MANY:
        return "a threshold has many draws and few steps"
    lasting = [x for x in scored.sites.start.flips + flips if x.lasting]
    if sum(x.draw.size for x in lasting) >= _MANY and steps > 1:
        return "there are more draws than phantoms could follow"
    for site in flips if steps > SLOTS else ():
        size = law_parameters(site.draw)[0]
        if _is_count(site) and site.lasting and size.lineage & _random_state(program):
            return "the state sets the size of a count"
    return ""


def suits_pairs(scored: Scored, differentiated: Sequence[Node]) -> bool:
    """Whether tilted pairs are to take the place of the fitted score."""
    sites, tangents = scored.sites, sum(node.size for node in differentiated)
    draws = 0
    for stage, steps in ((sites.start, 1), (sites.transition, _steps(sites.program))):
        if not can_tilt(stage.stage.samples, stage.flips):
            return False
        draws += steps * sum(x.value.size for x in stage.stage.samples)
        for flip in stage.flips:
            draws += steps * flip.draw.size * (_LARGE if _is_count(flip) else 1)
    return tangents <= _FEW_PARAMETERS and draws >= _DRAWS_A_PARAMETER * tangents


def _steps(program: Program) -> int:
    stops = program.transition.done is not None
    return min(program.limit, _SHORT) if stops else program.limit


def _random_state(program: Program) -> int:
    """The mask of the leaves that differ between paths, as a counter of time does not."""
    random = [program.path]
    for _ in program.leaves:
        reached = mask(random)
        random += [
            leaf.node
            for leaf in program.leaves
            if (leaf.first.lineage | leaf.following.lineage) & reached
        ]
    return mask(random) & mask(program.state)


def _is_count(site: Flip) -> bool:
    return isinstance(site.draw.params["law"], BinomialLaw | PoissonLaw)
