"""Trace the user's functions, and hold them to the shapes that they must return."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._distributions.base import float_type

_ARRAYS = jax.Array, np.ndarray, np.generic, bool, int, float, complex


def as_arrays(tree: PyTree, name: str) -> PyTree:
    def convert(path: Any, leaf: Any) -> jax.Array:
        if not isinstance(leaf, _ARRAYS):
            raise TypeError(
                f"{name} must hold only numbers and arrays, but has {leaf!r}{_at(path)}."
            )
        return jnp.asarray(leaf)

    return jax.tree.map_with_path(convert, tree)


def trace_step(step: Callable[..., Any], state: PyTree, *given: Any) -> tuple[Any, ...]:
    """The step's jaxpr, the state with its dtypes promoted, and the cost's shapes."""

    def checked(state: PyTree, *given: Any) -> tuple[PyTree, PyTree]:
        result = step(state, *given)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(
                "`step` must return a pair `(state, cost)`, but returned "
                f"{jax.tree.structure(result)}. If it has no cost, return `state, 0.0`."
            )
        return as_arrays(result[0], "The state"), as_arrays(result[1], "The cost")

    while True:
        closed, (following, cost) = jax.make_jaxpr(checked, return_shape=True)(
            state, *given
        )
        promoted = promote(state, following, "step")
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(promoted), strict=True)
        if all(before.dtype == after.dtype for before, after in pairs):
            return closed, state, cost
        state = promoted


def promote(state: PyTree, following: PyTree, name: str) -> PyTree:
    """The types that hold both `state` and what the function `name` makes of it."""
    if jax.tree.structure(following) != jax.tree.structure(state):
        raise ValueError(
            f"`{name}` must return a state with the structure of `init`, "
            f"{jax.tree.structure(state)}, but returned {jax.tree.structure(following)}."
            + (" Check that it does return `state, cost`." if name == "step" else "")
        )
    return jax.tree.map_with_path(functools.partial(_promote, name), state, following)


def _promote(name: str, path: Any, before: Any, after: Any) -> jax.ShapeDtypeStruct:
    if before.shape != after.shape:
        raise ValueError(
            f"`{name}` changes the shape of the state{_at(path)} from {before.shape} to "
            f"{after.shape}. Give `init` the shape that `{name}` returns."
        )
    if before.dtype == after.dtype:
        return before
    return jax.ShapeDtypeStruct(before.shape, jnp.result_type(before, after))


def as_flag(value: Any) -> jax.Array:
    flag = as_arrays(value, "The result of `stop`")
    if not isinstance(flag, jax.Array) or flag.size != 1 or flag.dtype != bool:
        raise TypeError(
            "`stop` must return one boolean, but returned "
            f"{jax.tree.map(jax.typeof, flag)}. For an array use `jnp.any` or `jnp.all`."
        )
    return flag.reshape(())


def align_costs(cost: PyTree, terminal: PyTree) -> tuple[PyTree, PyTree]:
    """The two as floats of one structure and shape. None counts as 0."""
    cost, terminal = (0 if part is None else part for part in (cost, terminal))
    outlines = jax.tree.structure(cost), jax.tree.structure(terminal)
    if _is_scalar(terminal):
        terminal = outlines[0].unflatten([terminal] * outlines[0].num_leaves)
    elif _is_scalar(cost):
        cost = outlines[1].unflatten([cost] * outlines[1].num_leaves)
    elif outlines[0] != outlines[1]:
        raise ValueError(
            f"`terminal` must return the structure of the cost, {outlines[0]}, but "
            f"returned {outlines[1]}."
        )
    return (
        jax.tree.map_with_path(_like_both, cost, terminal),
        jax.tree.map_with_path(_like_both, terminal, cost),
    )


def _like_both(path: Any, value: Any, other: Any) -> jax.Array:
    if jnp.iscomplexobj(value):
        raise TypeError(f"The cost{_at(path)} must be real, but is complex.")
    try:
        shape = jnp.broadcast_shapes(jnp.shape(value), jnp.shape(other))
    except ValueError:
        raise ValueError(
            f"`terminal` must return the shape of the cost{_at(path)}, but the two "
            f"have shapes {jnp.shape(value)} and {jnp.shape(other)}."
        ) from None
    return jnp.broadcast_to(jnp.asarray(value, float_type(value, other)), shape)


def _is_scalar(tree: PyTree) -> bool:
    return isinstance(tree, _ARRAYS) and jnp.shape(tree) == ()


def _at(path: Any) -> str:
    return f" at `{jax.tree_util.keystr(path)}`" if path else ""
