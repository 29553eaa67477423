"""Roots along a pivot, and the cell between them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._distributions.laws import Reals
from .pivot_view import PivotView, ulp

# Outcomes are read this many margins from a root, so that a twin comparison with
# larger rounding errors has flipped too.
WIDE = 8.0


class Root(NamedTuple):
    """A place where a comparison may flip. Rounding blurs it by less than `margin`."""

    point: Reals
    margin: Reals

    def where(self, flag: Array, other: "Root") -> "Root":
        return jax.tree.map(functools.partial(jnp.where, flag), self, other)

    def at(self, margins: float) -> Reals:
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
