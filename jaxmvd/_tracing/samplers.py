"""The samplers of `jax.random` that are replaced by draws whose law is known."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._distributions import laws
from .._distributions.discrete import Bernoulli
from .._distributions.primitives import draw
from .._distributions.ranges import PROBABILITY
from .sources import jax_function


def _standard(law: laws.Law, key: Array, *, like: Any) -> Array:
    return draw(law, key, like.shape[key.ndim :], like.dtype)


def _uniform(key: Array, low: Array, high: Array, *, like: Any) -> Array:
    low, high = low.astype(like.dtype), high.astype(like.dtype)
    return low + (high - low) * _standard(laws.StandardUniform(), key, like=like)


def _bernoulli(key: Array, probs: Array, *, like: Any) -> Array:
    probs, shape = jnp.broadcast_to(probs, like.shape), like.shape[key.ndim :]
    if key.shape == ():
        return Bernoulli(probs).sample(key) > 0
    probs = PROBABILITY.check("`p` of `jax.random.bernoulli`", probs)
    return draw(laws.BernoulliLaw(), key, shape, probs.dtype, probs) > 0


_REPLACEMENTS: dict[str, tuple[Callable[..., Array], int]] = {
    "_uniform": (_uniform, 3),
    "_bernoulli": (_bernoulli, 2),
    "_normal": (functools.partial(_standard, laws.StandardNormal()), 1),
    "_exponential": (functools.partial(_standard, laws.StandardExponential()), 1),
}


def replacement(equation: Any) -> Callable[..., Array] | None:
    """A function of the same operands, if the equation calls one of these samplers."""
    function, count = _REPLACEMENTS.get(jax_function(equation), (None, 0))
    if function is None or len(equation.invars) != count:
        return None
    key, *others = (var.aval for var in equation.invars)
    like = equation.outvars[0].aval
    precise = (others[0] if function is _bernoulli else like).dtype
    if precise not in (jnp.float32, jnp.float64):
        return None
    # Under `vmap` an operand's leading axis is the batch, and it cannot be broadcast
    # from the right. The sampler's own code then serves.
    if key.shape and (
        like.shape[: key.ndim] != key.shape
        or any(other.shape not in ((), like.shape) for other in others)
    ):
        return None
    return functools.partial(function, like=like)
