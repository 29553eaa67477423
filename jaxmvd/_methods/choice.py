"""When `Auto` prefers the fitted score to phantoms.

Phantoms win where a step has few events and pairs meet soon. The score costs the same for
any number of events, but its variance grows faster with the horizon.
"""

from .._analysis.scored import Scored
from .._distributions.laws import BinomialLaw, PoissonLaw
from .._estimators.phantoms.pairs import SLOTS
from .._graph.queries import law_parameters

# The most steps for the score, where phantoms would cancel a tangent, and elsewhere.
_LONG, _SHORT = 2048, 512
# How many numbers make a state or a comparison large, and how many make draws many.
_SEVERAL, _LARGE, _MANY = 4, 8, 16


def why_score(scored: Scored) -> str:
    """The reason to prefer the score, or nothing."""
    program, flips = scored.sites.program, scored.sites.transition.flips
    steps = (
        program.limit if program.transition.done is None else min(program.limit, _SHORT)
    )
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
        counts = isinstance(site.draw.params["law"], BinomialLaw | PoissonLaw)
        if counts and site.lasting and law_parameters(site.draw)[0].varies:
            return "the state sets the size of a count"
    return ""
