"""Which states lead to which, from the zeros of a matrix alone, in n^2 operations."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int


@jax.jit
def search_back(
    links: Bool[Array, "n n"], sources: Bool[Array, " n"]
) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """Visit the states breadth first against the links, from `sources`.

    Returns:
        The states, the last visited first, so that each links to a later one or is a
        source. And the state at which the search last had to start afresh, or -1 if
        all lead to `sources`. With no sources, that state is recurrent.
    """
    size, leads_to = len(links), links.T
    unseen, done = size + 1, size + 2

    def visit(carry: tuple[Array, Array], turn: Array) -> tuple[tuple, Array]:
        found, fresh = carry
        state = jnp.argmin(found)
        fresh = jnp.where(found[state] == unseen, state, fresh)
        found = jnp.where(leads_to[state] & (found == unseen), turn, found)
        return (found.at[state].set(done), fresh), state

    start = jnp.where(sources, -1, unseen), jnp.asarray(-1)
    (_, fresh), order = lax.scan(visit, start, jnp.arange(size))
    return order[::-1], fresh
