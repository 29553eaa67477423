"""Primitives that compute next to nothing, and steer XLA or autodiff."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree


def unary(name: str, function: Callable[..., Array]) -> Primitive:
    """An element-wise primitive that keeps its operand's type."""
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda value, **_: value)
    mlir.register_lowering(primitive, mlir.lower_fun(function, False))
    batching.defvectorized(primitive)
    return primitive


_tangent_only_p = unary("jaxmvd_tangent_only", jnp.zeros_like)
ad.defjvp(_tangent_only_p, lambda tangent, _: tangent)


def tangent_only(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return _tangent_only_p.bind(value)


_finite_only_p = unary("jaxmvd_finite_only", lambda x: jnp.where(jnp.isfinite(x), x, 0))
ad.defjvp(_finite_only_p, lambda tangent, _: _finite_only_p.bind(tangent))


def finite_only(value: Array) -> Array:
    """0 in place of a value or a tangent that is not finite. For forward mode alone."""
    return _finite_only_p.bind(value)


def _call_apart(value: Array) -> Array:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(jnp.copy)(value)


_hold_p = unary("jaxmvd_hold", lambda value: value)
mlir.register_lowering(_hold_p, mlir.lower_fun(_call_apart, False), platform="cpu")
ad.deflinear2(_hold_p, lambda cotangent, _: [_hold_p.bind(cotangent)])


def hold(values: PyTree) -> Any:
    """`values`, which XLA will compute once and store.

    On CPU it otherwise copies cheap arithmetic into every kernel that reads the result,
    and in JAX 0.10 `optimization_barrier` does not stop it.
    """
    return jax.tree.map(_hold_p.bind, values)
