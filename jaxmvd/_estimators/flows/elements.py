"""Which elements of a comparison deserve the work. This changes only the variance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._analysis.thresholds import Threshold
from ..._core.hints import store
from ..._graph.evaluate import Values, evaluate
from .pivot_view import Index, PivotView
from .roots import closed_roots
from .shares import choose_index, draw_index

# The weight of an outcome that a mask hides. A later step may still read it.
_HIDDEN = 0.05
# The least chance of an element, as a share of the greatest.
_LEAST = 0.002


def visibility(site: Threshold, fixed: Values) -> Float[Array, "..."]:
    """For each element, 1 or a small weight."""
    values = evaluate([node for node, _ in site.masks], fixed)
    shown = jnp.ones(site.node.shape, bool)
    for node, wanted in site.masks:
        shown &= (values[node] != 0) == wanted
    return jnp.where(shown, 1.0, _HIDDEN)


def choose_element(
    site: Threshold, view: PivotView, among_draws: Array | None, uniform: Array
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """One element, by the density of its roots if they are known, and 1 / its chance."""
    gap = site.comparison.gap

    def density(element: Index) -> Array:
        own = view.at(choose_index(view, element, among_draws)[0])
        roots = closed_roots(own, view.pivot.equation, element)
        found = (own.law.density(x.point, *own.parameters) * own.spread for x in roots)
        return sum((jnp.where(jnp.isfinite(x), x, 0) for x in found), jnp.zeros(()))

    if view.pivot.equation.core is None:
        guess = jnp.isfinite(evaluate([gap], view.fixed)[gap]).ravel()
    else:
        guess = jax.vmap(density)(jnp.arange(gap.size))
    visible = visibility(site, view.fixed).ravel()
    guess = store(guess.astype(float) * visible)
    largest = guess.max()
    chances = store(jnp.where(largest > 1e-30, guess / largest, 1).clip(_LEAST))
    element = draw_index(uniform, chances)
    return element, chances.sum() / chances[element]
