"""When `Auto` prefers the fitted score to phantoms."""

from .._analysis.scored import Scored

_FED_BACK = 4


def why_score(scored: Scored) -> str:
    """The reason to prefer the score, or nothing."""
    if scored.fed_back >= _FED_BACK:
        return "a threshold feeds back into a state of several numbers"
    return ""
