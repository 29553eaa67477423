"""Primitives that compute next to nothing, and steer XLA or autodiff."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import ad
from jaxtyping import Array, Bool, Float, PyTree

from .primitives import define, linear

_tangent_only_p = define("jaxmvd_tangent_only", jnp.zeros_like)


def tangent_only(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return _tangent_only_p.bind(value)


_finite_only_p = linear(
    "jaxmvd_finite_only", lambda x: jnp.where(jnp.isfinite(x), x, 0)
)


def finite_only(value: Array) -> Array:
    """0 in place of a value or a tangent that is not finite."""
    return _finite_only_p.bind(value)


_lanes_last_p = define(
    "jaxmvd_lanes_last",
    batch=lambda xs, axes: (jnp.moveaxis(xs[0], axes[0], -1), xs[0].ndim - 1),
)


def lanes_last(values: PyTree) -> Any:
    """`values`, with the axis of the nearest `vmap` last, along which XLA vectorises."""
    return jax.tree.map(_lanes_last_p.bind, values)


def _join_lanes(parts: Sequence[Array], axes: Sequence[Any], *, axis: int) -> Any:
    pairs = list(zip(parts, axes, strict=True))
    lanes = next(x.shape[at] for x, at in pairs if at is not None)
    parts = [x[..., None] if at is None else jnp.moveaxis(x, at, -1) for x, at in pairs]
    parts = [jnp.broadcast_to(x, (*x.shape[:-1], lanes)) for x in parts]
    return jnp.concatenate(parts, axis), parts[0].ndim - 1


_join_p = define(
    "jaxmvd_join",
    lambda *parts, axis: jnp.concatenate(parts, axis),
    like=lambda *parts, axis: lax.concatenate_p.abstract_eval(*parts, dimension=axis)[
        0
    ],
    jvp=lambda parts, tangents, axis: (
        join(parts, axis),
        jnp.concatenate(list(map(ad.instantiate_zeros, tangents)), axis),
    ),
    batch=_join_lanes,
)


def join(parts: Sequence[Array], axis: int) -> Array:
    """`concatenate`, but with the axis of the nearest `vmap` last and not first."""
    return _join_p.bind(*parts, axis=axis)


_over_lanes_p = define(
    "jaxmvd_over_lanes", batch=lambda x, axes: (x[0].mean(axes), None)
)


def share_of_lanes(flag: Bool[Array, ""]) -> Float[Array, ""]:
    """How often `flag` is true along the nearest `vmap`."""
    return _over_lanes_p.bind(flag.astype(float))


def if_any_lane(flag: Bool[Array, ""], function: Callable[[], PyTree]) -> Any:
    """`function()`, or zeros at no cost if `flag` is false all along the nearest `vmap`."""
    traced_once = jax.jit(function)
    likes = traced_once.eval_shape()

    def zeros() -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), likes)

    return lax.cond(share_of_lanes(flag) > 0, traced_once, zeros)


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
