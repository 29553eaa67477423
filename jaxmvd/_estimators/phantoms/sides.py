"""By how much a value jumps at a root, from its two formulas read beside that root."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..flows.pivot_view import ulp

# Across the root a line changes twice as much as over one step. This allows for rounding.
_STEEPEST = 4


class Formula(NamedTuple):
    """A phantom's value one step across the root, and one and two steps on its own side."""

    across: Array
    own: Array
    further: Array

    def continued(self) -> Array:
        """`across`, unless the formula ends or jumps at the root, as a quotient can."""
        change = self.further - self.own
        change = jnp.where(jnp.isfinite(change), change, 0)
        smooth = abs(self.across - self.own) <= _STEEPEST * (
            abs(change) + ulp(self.own)
        )
        return jnp.where(smooth, self.across, self.own - 2 * change)


def state_after(minus: Formula, plus: Formula) -> Array:
    """The value of `plus`, or of `minus` if it does not jump, so that the pair can meet.

    A state stays on its own side of the root, where the next step is sure to be defined.
    """
    if not jnp.issubdtype(plus.own.dtype, jnp.floating):
        return plus.own
    return jnp.where(_jump(minus, plus) == 0, minus.own, plus.own)


def cost_after(minus: Formula, plus: Formula) -> Array:
    """The value of `minus`, and the jump at the root itself."""
    if not jnp.issubdtype(plus.own.dtype, jnp.floating):
        return plus.own
    jump = _jump(minus, plus)
    return jnp.where(jnp.isfinite(jump), minus.own + jump, plus.own)


def _jump(minus: Formula, plus: Formula) -> Array:
    """0 where the two formulas cross or touch between the two sides."""
    below, above = plus.continued() - minus.own, plus.own - minus.continued()
    meet = ((below <= 0) & (above >= 0)) | ((below >= 0) & (above <= 0))
    return jnp.where(meet, 0, (below + above) / 2)
