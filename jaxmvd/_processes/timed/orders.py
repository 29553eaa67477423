"""The condition of `Pathwise`, `SPA` and `Dynkin`: the order of events is no matter.

It is remark 5.1 of Glasserman and Gong. Two events that could come at one time must
each leave the other enabled, and lead to the same state in either order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .dynamics import Dynamics


def successors(dynamics: Dynamics, state: PyTree, key: PRNGKeyArray) -> PyTree:
    """The state after each event, on a first axis. One not enabled changes nothing."""
    enabled = dynamics.enabled(state)
    keys = jax.random.split(key, len(enabled))
    # `fire` need make no sense for the others, so an enabled event stands in for them.
    events = jnp.where(enabled, jnp.arange(len(enabled)), jnp.argmax(enabled))

    def one(event: Array, key: PRNGKeyArray, wanted: Array) -> PyTree:
        following = dynamics.fire(state, event, key)
        return jax.tree.map(lambda x, y: jnp.where(wanted, x, y), following, state)

    return jax.vmap(one)(events, keys, enabled)


def order_matters(
    dynamics: Dynamics,
    state: PyTree,
    key: PRNGKeyArray,
    stop: Callable[[Any], Any] | None,
) -> Bool[Array, ""]:
    """Each event has its own key, so that random routing is the same in both orders."""
    state = lax.stop_gradient(state)
    once = lax.stop_gradient(successors(dynamics, state, key))
    twice = lax.stop_gradient(jax.vmap(lambda x: successors(dynamics, x, key))(once))
    enabled, still = dynamics.enabled(state), jax.vmap(dynamics.enabled)(once)
    differ = ~still
    for leaf in jax.tree.leaves(twice):
        leaf = leaf.reshape(*still.shape, -1)
        gap = leaf != leaf.swapaxes(0, 1)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            rounding = 16 * jnp.finfo(leaf.dtype).eps * abs(leaf).max()
            gap = abs(leaf - leaf.swapaxes(0, 1)) > rounding
        differ |= gap.any(-1)
    if stop is not None:
        stopped = jax.vmap(stop)(once)[:, None] | (
            still & jax.vmap(jax.vmap(stop))(twice)
        )
        differ = jnp.where(stopped | stopped.T, stopped != stopped.T, differ)
    both = enabled & enabled[:, None] & ~jnp.eye(len(enabled), dtype=bool)
    return (both & differ).any()
