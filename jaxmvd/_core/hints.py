"""Primitives that compute next to nothing, and steer XLA or autodiff."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from .primitives import define, linear

_tangent_only_p = define("jaxmvd_tangent_only", jnp.zeros_like)


def tangent_only(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return _tangent_only_p.bind(value)


_finite_only_p = linear(
    "jaxmvd_finite_only", lambda x: jnp.where(jnp.isfinite(x), x, 0)
)


def finite_only(value: Array) -> Array:
    """0 in place of a value or a tangent that is not finite. For forward mode alone."""
    return _finite_only_p.bind(value)


_lanes_last_p = define(
    "jaxmvd_lanes_last",
    batch=lambda xs, axes: (jnp.moveaxis(xs[0], axes[0], -1), xs[0].ndim - 1),
)


def lanes_last(values: PyTree) -> Any:
    """`values`, with the axis of the nearest `vmap` last, along which XLA vectorises."""
    return jax.tree.map(_lanes_last_p.bind, values)


def _call_apart(value: Array) -> Array:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(jnp.copy)(value)


_store_p = linear("jaxmvd_store", on_cpu=_call_apart)


def store(values: PyTree) -> Any:
    """`values`, which XLA will compute once and store.

    On CPU it otherwise copies cheap arithmetic into every kernel that reads the result,
    and in JAX 0.10 `optimization_barrier` does not stop it.
    """
    return jax.tree.map(_store_p.bind, values)
