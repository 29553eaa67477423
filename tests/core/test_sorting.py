"""The sort of a short axis, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmvd._core import sorting

SPECIAL = np.array([0.0, 1.0, -2.0, np.inf, -np.inf, np.nan], np.float32)


@pytest.mark.parametrize("axis", [0, 1])
def test_values_and_derivatives_with_ties_and_nan(axis):
    random = np.random.default_rng(0)
    values = random.choice(SPECIAL, (4, 7, 5, 6))
    changes = random.random(values.shape, np.float32)

    def results(sort):
        batched = jax.vmap(jax.vmap(lambda x: sort(x, axis), 2), 0)
        ordered, tangent = jax.jvp(batched, (values,), (changes,))
        return ordered, tangent, jax.vjp(batched, values)[1](tangent)[0]

    both = jax.jit(lambda: (results(sorting.sort), results(jnp.sort)))()
    for ours, theirs in zip(*both, strict=True):
        np.testing.assert_array_equal(ours, theirs)
