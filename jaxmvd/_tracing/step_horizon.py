"""A horizon as the tracer needs it, whatever the process."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array

# The part of a steady window that the test for settling sets beside the rest.
EARLY_SHARE = 1 / 8
# Where that part and the later blocks begin and end. They are uneven, so that no period
# from a 60th to 0.4 of the window meets all the later ones at much the same phase.
BLOCK_EDGES = 0, EARLY_SHARE, 0.316, 0.441, 0.53, 0.597, 0.74, 0.847, 1


class Window(NamedTuple):
    """One step in the window of `SteadyState`.

    Attributes:
        weight: That of its cost in the mean, which is its share of the window.
        place: The share of the window that lies before the middle of the step.
    """

    weight: Array
    place: Array


@dataclasses.dataclass(frozen=True)
class StepHorizon:
    """`limit`, `overflow`, `tolerance` and `per_step` are as in `Program`.

    Attributes:
        source: The user's line to name for operations that are not the user's.
        counts: Given a step's new state, whether `discount` applies to the step.
        window: `window(step, state, following)` gives the `Window` of a step.
        idles: In continuous time, whether a step before the last may have no event.
    """

    limit: int
    discount: Any = 1.0
    stop: Callable[[Any], Any] | None = None
    truncate: bool = False
    overflow: str = ""
    counts: Callable[[Any], Array] | None = None
    window: Callable[[Array, Any, Any], Window] | None = None
    tolerance: float | None = None
    source: str = ""
    per_step: bool = False
    idles: bool = False
