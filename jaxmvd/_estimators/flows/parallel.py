"""Whether a threshold's surface runs parallel to its pivots, so that none can cross it.

In `x * shock > level * shock` a fresh shock moves the gap, and never changes its sign.
Near such a surface the pivots change the gap, but not how far other noise must go to
bring it to 0.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._analysis.thresholds import Threshold
from ..._distributions.laws import Flags
from ..._graph.evaluate import Values, evaluate, sloped
from ..._graph.nodes import Node
from ..base import Lane
from .pivot_view import irregular

# How near to the surface a path must be, as a share of the values that the noise gave.
_NEAR = 0.05
# The share of the gap's relative change, beyond which the distance counts as changed too.
_UNCHANGED = 0.1
# The pivots as they are, twice nearer to 0, and at two places in every support. The
# elements of an array move as one there, so that their effects do not cancel by chance.
_TRIED = (1, 0), (0.8, 0), (0.6, 0), (0, 0.05), (0, 0.45)


def only_scaled(site: Threshold, lane: Lane, noise: Values) -> Flags:
    """`noise` says where each draw and each leaf of the state has continuous noise."""
    fixed = lane.fixed
    gap, draws = site.comparison.gap, [pivot.draw for pivot in site.pivots]
    others = [node for node in noise if node not in draws and gap.descends(node)]
    pinned = {
        x: fixed[x] for pivot in site.pivots for x in pivot.pinned if x not in draws
    }

    def shifted(node: Node, size: Array) -> Array:
        # A very small value is taken to be in small units, and not near 0 by chance.
        own = abs(fixed[node])
        scale = irregular(node) * jnp.where(own < 1e-3, own, jnp.maximum(own, 0.1))
        return fixed[node] + jnp.where(noise[node], scale * size.astype(node.dtype), 0)

    def look(kept: Array, added: Array) -> tuple[Array, Array]:
        """The gap and its distance, at other values of the pivots."""
        moved = {
            x: (kept * fixed[x] + added * irregular(x)).astype(x.dtype) for x in draws
        }

        def at(size: Array) -> Array:
            changed = {node: shifted(node, size) for node in others}
            return evaluate([gap], fixed, pinned | moved | changed, rule=sloped)[gap]

        value, slope = jax.jvp(at, (jnp.zeros(()),), (jnp.ones(()),))
        return value, value / slope

    gaps, distances = jax.vmap(look)(*jnp.array(_TRIED).T)
    scaled, nearer = (abs(jnp.log(abs(x[1:] / x[0]))) for x in (gaps, distances))
    # So near the surface, rounding would decide these ratios.
    near = (abs(distances[0]) < _NEAR) & (abs(distances[0]) > 1e-3)

    def parallel(tried: slice, least: float) -> Flags:
        sizes = scaled[tried]
        # On the flat side of a `maximum`, all that was tried is one point.
        apart = (sizes > least) & (sizes != jnp.roll(sizes, 1, 0))
        return near & (apart & (nearer[tried] < _UNCHANGED * sizes)).all(0)

    # Only a part of the surface may be parallel, but close points can agree by chance.
    close = parallel(slice(0, 2), 1e-4)
    return parallel(slice(1, None), 0.01) | (close & lane.often(close.any()))
