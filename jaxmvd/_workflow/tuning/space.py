"""Where the parameters may go: their bounds, and which of them are whole."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

Vector = Float[np.ndarray, " n"]
Mask = Bool[np.ndarray, " n"]

# A parameter has run away once it has gone this many times the size of its origin.
_FAR = 1e12


@dataclasses.dataclass(frozen=True)
class Space:
    """Attributes:
    origin: The start of the first run, where this one goes on from others.
    eps: The precision of each parameter's own type.
    """

    start: Vector
    origin: Vector
    low: Vector
    high: Vector
    whole: Mask
    eps: Vector

    @property
    def free(self) -> Mask:
        return self.low < self.high

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.low, self.high)

    def rounded(self, x: Vector) -> Vector:
        return np.where(self.whole, np.round(x) + 0.0, x)

    def uncountable(self, x: Vector) -> Mask:
        """The whole parameters that are too large for their type to add 1 to them."""
        return self.whole & self.free & (self.eps * abs(x) >= 2)

    def runaway(self, x: Vector) -> Mask:
        gone = x - self.origin
        endless = np.isinf(np.where(gone > 0, self.high, self.low))
        far = abs(gone) > _FAR * np.maximum(abs(self.origin), 1)
        return (endless & far) | self.uncountable(x)

    def off_whole(self, x: Vector) -> Vector:
        """Just beside a whole value, so that no slope looks beyond a bound."""
        hair = np.maximum(1e-4, self.eps * abs(x))
        on = self.whole & self.free & (abs(x - np.round(x)) < hair)
        up = (x >= np.round(x)) & (np.round(x) < self.high)
        return np.where(on, np.round(x) + np.where(up, hair, -hair), x)


def with_floats(params: PyTree, integer: Any) -> PyTree:
    """`params`, with floats for the integers that are to be tuned."""
    leaves, tree = jax.tree.flatten(params)

    def as_float(leaf: Any, flag: Any) -> Any:
        if eqx.is_array_like(leaf) and jnp.issubdtype(
            jnp.result_type(leaf), np.integer
        ):
            return np.asarray(jax.device_get(leaf), float) if np.any(flag) else leaf
        return leaf

    return tree.unflatten(map(as_float, leaves, _by_leaf(integer, params, "integer")))


def space_of(params: PyTree, floats: PyTree, bounds: Any, integer: Any) -> Space:
    """`floats` is the part of `params` that is tuned."""
    if bounds is None:
        bounds = None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "`bounds` must be `(low, high)`, each a number, None or a pytree like "
            f"`params`, such as `({{'a': 0, 'b': 1}}, {{'b': 5}})`, but got {bounds!r}."
        )
    leaves = [np.asarray(leaf) for leaf in jax.device_get(jax.tree.leaves(floats))]
    tuned = list(map(eqx.is_inexact_array_like, jax.tree.leaves(params)))

    def flat(given: Any, name: str, default: Any, kinds: str) -> np.ndarray:
        parts = zip(_by_leaf(given, params, name), tuned, strict=True)
        parts = [default if part is None else part for part, kept in parts if kept]
        pairs = zip(parts, leaves, strict=True)
        return np.concatenate([_filled(*pair, name, kinds) for pair in pairs])

    whole = flat(integer, "integer", False, "b")
    low = flat(bounds[0], "bounds", -np.inf, "iuf").astype(float)
    high = flat(bounds[1], "bounds", np.inf, "iuf").astype(float)
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError("`bounds` must have `low` at most `high`, and no NaN.")
    low, high = (
        np.where(whole, np.ceil(low), low),
        np.where(whole, np.floor(high), high),
    )
    if (low > high).any():
        raise ValueError("`bounds` leave no whole number for an `integer` parameter.")
    start = np.concatenate([leaf.ravel() for leaf in leaves]).astype(float)
    if any(leaf.dtype.kind == "c" for leaf in leaves) or not np.isfinite(start).all():
        raise ValueError("`params` must be real and finite, and not NaN.")
    eps = np.concatenate(
        [np.full(x.size, float(jnp.finfo(x.dtype).eps)) for x in leaves]
    )
    inner = _inwards(low, leaves, np.inf), _inwards(high, leaves, -np.inf)
    low, high = np.where(inner[0] <= inner[1], inner, (low, high))
    start = np.clip(start, low, high)
    space = Space(start, start, low, high, whole, eps)
    if space.uncountable(space.start).any():
        raise ValueError(
            "An `integer` parameter in `params` is too large for its float type to hold "
            "each whole number: float32 does so up to 16,777,216. Count in larger "
            "units, or enable float64."
        )
    return space


def _inwards(bound: Vector, leaves: list[np.ndarray], towards: float) -> Vector:
    """The nearest values within a bound that the types of the parameters can hold."""
    parts = np.split(bound, np.cumsum([leaf.size for leaf in leaves])[:-1])
    held = []
    for part, leaf in zip(parts, leaves, strict=True):
        with np.errstate(over="ignore"):
            near = part.astype(leaf.dtype)
        beyond = near.astype(float) < part if towards > 0 else near.astype(float) > part
        further = np.nextafter(near, np.asarray(towards, leaf.dtype))
        held.append(np.where(beyond, further, near).astype(float))
    return np.concatenate(held)


def _filled(part: Any, leaf: np.ndarray, name: str, kinds: str) -> np.ndarray:
    values = np.asarray(jax.device_get(part))
    if values.dtype.kind not in kinds:
        what = "booleans" if kinds == "b" else "numbers"
        raise TypeError(f"`{name}` must hold {what}, but holds {part!r}.")
    try:
        return np.broadcast_to(values, leaf.shape).ravel()
    except ValueError:
        raise ValueError(
            f"`{name}` has the shape {values.shape} for a parameter of the shape "
            f"{leaf.shape}."
        ) from None


def _by_leaf(given: Any, params: PyTree, name: str) -> list[Any]:
    """The part of `given` for each leaf. A number serves a whole branch."""
    tree = jax.tree.structure(params)
    if given is None or (eqx.is_array_like(given) and np.ndim(given) == 0):
        return [given] * tree.num_leaves
    if jax.tree_util.treedef_is_leaf(tree):
        return [given] * tree.num_leaves
    children, shape = eqx.tree_flatten_one_level(params)
    if (
        isinstance(params, dict)
        and isinstance(given, dict)
        and given.keys() <= params.keys()
    ):
        full = shape.unflatten([None] * len(children))
        full.update(given)
        parts = shape.flatten_up_to(full)
    elif isinstance(params, list | tuple) and isinstance(given, list | tuple):
        parts = list(given)
    else:
        parts = (
            eqx.tree_flatten_one_level(given)[0] if type(given) is type(params) else []
        )
        parts = [] if isinstance(params, dict) else parts
    if len(parts) != len(children):
        raise ValueError(
            f"`{name}` must follow the structure of `params`, but has {given!r} where "
            f"that has {tree}."
        )
    pairs = zip(parts, children, strict=True)
    return [leaf for pair in pairs for leaf in _by_leaf(*pair, name)]
