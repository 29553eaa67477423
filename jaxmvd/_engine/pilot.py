"""Fit control variates for reverse mode, which needs their weights before it starts.

The weights that best explain a path's total serve the derivative in every parameter. They
are fitted on plain paths with noise of their own, so they add no bias.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import bits
from .._core.faults import Faults
from .._core.hints import store, tangent_only
from .._estimators.base import Estimator
from .._estimators.controls.regression import coefficients
from .loop import RunPlan, loop
from .stepper import Stepper, prelude

# The pilot has an eighth as many paths as the run, within these bounds.
_FEWEST, _MOST = 128, 1024

Weights = list[Float[Array, "*cost controls"]]


def control_weights(
    pilot: Estimator, consts: Sequence[Any], key: Array, paths: int
) -> Weights:
    """For each cost. A fault is left for the paths themselves to report."""
    key = bits.wrap(store(bits.streams(key, (), bits.PILOT)))
    lanes = min(max(paths // 8, _FEWEST), _MOST)
    numbers, counted = jnp.arange(lanes, dtype=jnp.uint32), jnp.ones(lanes, bool)
    stepper = Stepper(pilot, prelude(pilot, consts, key), numbers, counted, Faults())
    carry = loop(RunPlan(pilot), lambda x: stepper.advance(x)[0], stepper.start()[0])
    totals, controls = pilot.separate(carry.totals.values, carry.carried)
    assert controls is not None
    return [
        coefficients(x.reshape(-1, lanes), controls).reshape(*x.shape[:-1], -1)
        for x in totals
    ]


def less_controls(
    totals: list[Array],
    controls: Float[Array, "controls lanes"] | None,
    weights: Weights,
) -> list[Array]:
    """The same totals, whose derivatives have lost what the controls explain."""
    assert controls is not None
    parts = (tangent_only((x[..., None] * controls).sum(-2)) for x in weights)
    return [x - y.astype(x.dtype) for x, y in zip(totals, parts, strict=True)]
