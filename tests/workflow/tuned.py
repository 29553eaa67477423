"""A check on the result of `tune`."""

import jax
import numpy as np


def assert_near(result, exact, cap):
    """Within 5 standard errors, each at most `cap`. An interval spans about 4."""
    low, high = (np.hstack(jax.tree.leaves(x)) for x in result.interval)
    error, found = (high - low) / 4, np.hstack(jax.tree.leaves(result.params))
    assert (error <= cap).all() and (abs(found - exact) <= 5 * error).all(), result
