"""The samplers of `jax.random` that are replaced by draws whose law is known.

One that is not recognised stays as it is, and is refused where its law would matter.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from .._core.primitives import define
from .._distributions import laws
from .._distributions.continuous import Beta, Gamma
from .._distributions.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    Geometric,
    Poisson,
)
from .._distributions.gamma import LogGammaLaw
from .._distributions.primitives import draw
from .._graph.staircases import CONTINUOUS
from . import jaxprs
from .sources import jax_function, within

Sampler = Callable[..., Array]


def _standard(law: laws.Law) -> Sampler:
    return lambda key, *, like: draw(law, key, like.shape[key.ndim :], like.dtype)


def _uniform(key: Array, low: Array, high: Array, *, like: Any) -> Array:
    low, high = low.astype(like.dtype), high.astype(like.dtype)
    return low + (high - low) * _standard(laws.StandardUniform())(key, like=like)


def _gumbel(key: Array, *, like: Any) -> Array:
    return -jnp.log(_standard(laws.StandardExponential())(key, like=like))


def _for_each_key(sample: Sampler) -> Sampler:
    """`sample(key, *parameters)` draws in the shape of its parameters."""

    def sampler(key: Array, *parameters: Array, like: Any) -> Array:
        each = sample
        for _ in key.shape:
            each = jax.vmap(each)
        spread = (jnp.broadcast_to(x, like.shape) for x in parameters)
        return each(key, *spread).astype(like.dtype)

    return sampler


def _checked(valid: Callable[..., Array], invalid: float, sample: Sampler) -> Sampler:
    """Out of range JAX's samplers give `invalid`, which a model may then discard."""

    def checked(key: Array, *parameters: Array) -> Array:
        parameters = tuple(x.astype(jnp.result_type(x, float)) for x in parameters)
        with jax.named_scope(CONTINUOUS):
            inside = valid(*parameters)
        value = sample(key, *(jnp.where(inside, x, 1) for x in parameters))
        return jnp.where(inside, value, invalid)

    return _for_each_key(checked)


def _bernoulli(key: Array, probs: Array) -> Array:
    """JAX takes a chance above 1 for 1, and one below 0 for 0."""
    with jax.named_scope(CONTINUOUS):
        probs = jnp.where(probs > 1, 1, jnp.where(probs < 0, 0, probs))
    return Bernoulli(probs).sample(key) > 0


def _log_gamma(key: Array, size: Array) -> Array:
    return jnp.log(size) + draw(LogGammaLaw(), key, size.shape, size.dtype, size)


def _binomial(key: Array, count: Array, probs: Array) -> Array:
    return Binomial(count.astype(int), probs).sample(key)


def categorical(key: Array, logits: Array, *, axis: int, full: Any, like: Any) -> Array:
    logits = jnp.moveaxis(jnp.broadcast_to(logits, full), axis, -1)
    with jax.named_scope(CONTINUOUS):
        usable = jnp.isfinite(logits.max(-1, keepdims=True))
        best = jnp.where(logits == logits.max(-1, keepdims=True), 0, -jnp.inf)
        best = jnp.where(jnp.isnan(logits).any(-1, keepdims=True), 0, best)
    law = Categorical(logits=jnp.where(usable, logits, best))
    return law.sample(key).astype(like.dtype)


_LOG_GAMMA = _checked(lambda a: a > 0, jnp.nan, _log_gamma)
_BINOMIAL = _checked(lambda n, p: (n >= 0) & (p >= 0) & (p <= 1), jnp.nan, _binomial)
# The name of JAX's function, its replacement, and how many operands both take.
REPLACEMENTS: dict[str, tuple[Sampler, int]] = {
    "_uniform": (_uniform, 3),
    "_normal": (_standard(laws.StandardNormal()), 1),
    "_exponential": (_standard(laws.StandardExponential()), 1),
    "_gumbel": (_gumbel, 1),
    "_bernoulli": (_for_each_key(_bernoulli), 2),
    "_poisson": (_checked(lambda x: x >= 0, -1, lambda k, x: Poisson(x).sample(k)), 2),
    "_geometric": (
        _checked(
            lambda p: p != 0, 2**31 - 1, lambda key, p: Geometric(p).sample(key) + 1
        ),
        2,
    ),
    "_gamma": (_checked(lambda a: a > 0, jnp.nan, lambda k, a: Gamma(a).sample(k)), 2),
    "_beta": (
        _checked(
            lambda a, b: (a > 0) & (b > 0), jnp.nan, lambda k, *ab: Beta(*ab).sample(k)
        ),
        3,
    ),
}


def replacement(equation: Any) -> Sampler | None:
    """A function of the same operands, if the equation calls one of these samplers."""
    name = jax_function(equation)
    sampler, count = REPLACEMENTS.get(name, (None, 0))
    if equation.primitive is _binomial_p:
        sampler, count = _BINOMIAL, 3
    if name == "_gamma":
        logs = {x.params.get("log_space") for x in jaxprs.walk(equation)} - {None}
        sampler = _LOG_GAMMA if logs == {True} else sampler if logs == {False} else None
    if sampler is None or len(equation.invars) != count:
        return None
    return _if_shapes_fit(sampler, equation)


def _if_shapes_fit(sampler: Sampler, equation: Any) -> Sampler | None:
    key, *others = (var.aval for var in equation.invars)
    like = equation.outvars[0].aval
    floats = (x.dtype for x in (*others, like) if jnp.issubdtype(x.dtype, jnp.inexact))
    if any(dtype not in (jnp.float32, jnp.float64) for dtype in floats):
        return None
    # Under `vmap` an operand's leading axis is the batch, and it cannot be broadcast
    # from the right. The sampler's own code then serves.
    if key.shape and (
        like.shape[: key.ndim] != key.shape
        or any(other.shape not in ((), like.shape) for other in others)
    ):
        return None
    return functools.partial(sampler, like=like)


def _jax_binomial(key: Array, count: Array, probs: Array) -> Array:
    return jax.random.binomial(key, count, probs)


_binomial_p = define("jaxmvd_binomial", _jax_binomial, like=lambda key, count, _: count)
_SHAPING = frozenset("broadcast_in_dim convert_element_type reshape transpose".split())


def with_binomials(equations: Sequence[Any]) -> list[Any]:
    """JAX inlines `binomial`. Each run of its equations becomes one again."""
    found, start = [], 0
    while start < len(equations):
        equation, end = equations[start], start + 1
        if equation.primitive.name == "lt" and within(equation, "binomial"):
            equation, end = _as_binomial(equations, start) or (equation, end)
        found.append(equation)
        start = end
    return found


def _as_binomial(equations: Sequence[Any], start: int) -> tuple[Any, int] | None:
    expected = _binomial_operations()
    places = list(itertools.islice(_computing(equations, start), len(expected)))
    run = [equations[i] for i in places]
    if [x.primitive.name for x in run] != expected:
        return None
    keys = (
        var
        for equation in run
        for var in equation.invars
        if jnp.issubdtype(var.aval.dtype, jax.dtypes.prng_key)
    )
    count = next(x for x in run if x.primitive.name == "ne").invars[0]
    operands = [next(keys), count, run[0].invars[0]]
    made = {x for i in range(start, places[-1]) for x in equations[i].outvars}
    whole = run[-1].replace(primitive=_binomial_p, invars=operands, params={})
    if any(not isinstance(x, Literal) and x in made for x in operands):
        return None
    return (whole, places[-1] + 1) if _if_shapes_fit(_BINOMIAL, whole) else None


def _computing(equations: Sequence[Any], start: int) -> Iterator[int]:
    places = range(start, len(equations))
    return (i for i in places if equations[i].primitive.name not in _SHAPING)


@functools.cache
def _binomial_operations() -> list[str]:
    key = jax.eval_shape(jax.random.key, 0)
    equations = jax.make_jaxpr(_jax_binomial)(key, 1.0, 0.5).eqns
    return [equations[i].primitive.name for i in _computing(equations, 0)]
