"""Roots along a pivot, and the cell between them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.bits import mix
from ..._distributions.laws import Flags, Reals, StandardUniform
from ..._graph.nodes import Node
from ..._graph.queries import operation
from .pivot_view import Index, PivotView, ulp

# Outcomes are read this many margins from a root, so that a twin comparison with
# larger rounding errors has flipped too.
WIDE = 8.0
# A phantom that starts this share of a spread from its root is as good as one on it.
_CLOSE = 5e-4
# Slopes that differ by less than this share are those of one smooth curve.
_ALIKE = 0.25


class Root(NamedTuple):
    """A place where a comparison may flip. Rounding blurs it by less than `margin`."""

    point: Reals
    margin: Reals

    def where(self, flag: Array, other: "Root") -> "Root":
        return jax.tree.map(functools.partial(jnp.where, flag), self, other)

    def at(self, margins: float | Reals) -> Reals:
        return self.point + margins * self.margin


class Cell(NamedTuple):
    """The interval of the pivot, around its sample, on which earlier jumps stay put."""

    low: Root
    high: Root


def floored(view: PivotView, root: Root) -> Root:
    """At a root of 0 there is no rounding, yet the two sides must differ."""
    least = ulp(abs(root.point) + (1e-20 if view.law.positive else 1e-3 * view.spread))
    margin = jnp.where(root.margin > 0, root.margin, 0).astype(root.point.dtype)
    return Root(root.point, 2 * jnp.maximum(margin, least))


def fitted(test: Node, view: PivotView, element: Index, root: Root) -> Root:
    """With a margin that stops short of 1, where the transform of a uniform draw may end.

    The rounding must allow that: the `test` must still flip within the margin.
    """
    ends = any(operation(x).singular or operation(x).domain for x in view.pivot.moved)
    if not (ends and isinstance(view.law, StandardUniform)):
        return root
    room = jnp.maximum((1 - root.point) / WIDE**2, ulp(root.point))
    sides = [view.value(test, element, root.point + side * room) for side in (-1, 1)]
    fits = (
        (room < root.margin) & (root.point + WIDE * room < 1) & (sides[0] != sides[1])
    )
    return Root(root.point, jnp.where(fits, room, root.margin))


def reach(root: Root, spread: Reals) -> Reals:
    """How many margins from `root` a phantom may start: `WIDE`, unless that is a bias."""
    return jnp.clip(_CLOSE * spread / abs(root.margin), 1, WIDE).astype(
        root.point.dtype
    )


def takes_left(left: Reals, right: Reals, sample: Reals, inside: Flags) -> Flags:
    """Which of the slopes on the two sides of a root stands for it.

    At a kink it is the steeper. On a curve that would be a bias of the order of the margin,
    so a hash of the `sample` tosses a coin, if the left side is `inside` the support.
    """
    alike = abs(left - right) < _ALIKE * abs(left)
    # Two copies of the sample can differ in their last bits.
    word = lax.bitcast_convert_type(sample.astype(jnp.float32), jnp.uint32) >> 6
    heads = (mix(word) % 2 == 0) & inside
    return jnp.where(alike, heads, (abs(left) > abs(right)) | jnp.isnan(right))
