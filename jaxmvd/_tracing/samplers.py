"""The samplers of JAX and NumPyro that are replaced by draws whose law is known.

One that is not recognised stays as it is, and is refused where its law would matter.
"""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from .._core.equations import called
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
from .._graph.staircases import CONTINUOUS, OUT_OF_RANGE, SAFEGUARD
from . import jaxprs
from .sources import defined_in, jax_function, within

Sampler = Callable[..., Array]


def _standard(law: laws.Law) -> Sampler:
    return lambda key, *, like: draw(law, key, like.shape[key.ndim :], like.dtype)


def _uniform(key: Array, low: Array, high: Array, *, like: Any) -> Array:
    """Where the bounds cross, JAX gives `low`."""
    low, high = low.astype(like.dtype), high.astype(like.dtype)
    width, zero = high - low, jnp.zeros((), like.dtype)
    with jax.named_scope(SAFEGUARD):
        width = jax.lax.max(width, zero)
    return low + width * _standard(laws.StandardUniform())(key, like=like)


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


def _flagged(inside: Array) -> Array:
    """The opposite, marked for the analysis."""
    with jax.named_scope(OUT_OF_RANGE):
        return jax.lax.bitwise_not(inside)


def _checked(valid: Callable[..., Array], invalid: float, sample: Sampler) -> Sampler:
    """Out of range JAX's samplers give `invalid`, which a model may then discard."""

    def checked(key: Array, *parameters: Array) -> Array:
        parameters = tuple(x.astype(jnp.result_type(x, float)) for x in parameters)
        with jax.named_scope(CONTINUOUS):
            outside = _flagged(valid(*parameters))
        value = sample(key, *(jnp.where(outside, 1, x) for x in parameters))
        return jnp.where(outside, invalid, value)

    return _for_each_key(checked)


def _concentrated(limits: Sequence[float], sample: Sampler) -> Sampler:
    """Where one concentration alone is 0, JAX gives the `limits` of the draws."""

    def checked(key: Array, *sizes: Array) -> Array:
        sizes = tuple(x.astype(jnp.result_type(x, float)) for x in sizes)
        with jax.named_scope(CONTINUOUS):
            positive = [x > 0 for x in sizes]
            outside = _flagged(functools.reduce(jnp.logical_and, positive))
            invalid: Any = jnp.nan
            for i, (size, limit) in enumerate(zip(sizes, limits, strict=True)):
                with jax.named_scope(OUT_OF_RANGE):
                    zero = jax.lax.eq(size, jnp.zeros((), size.dtype))
                others = positive[:i] + positive[i + 1 :]
                alone = functools.reduce(jnp.logical_and, others, zero)
                invalid = jnp.where(alone, limit, invalid)
        value = sample(key, *(jnp.where(outside, 1, x) for x in sizes))
        return jnp.where(outside, invalid, value)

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
    """Draws that share their logits, as in resampling, share one softmax."""
    sizes = (1,) * (len(full) - logits.ndim) + logits.shape
    shared = next((i for i in range(axis) if sizes[i] > 1), axis)
    logits = jnp.broadcast_to(logits.reshape(sizes[shared:]), full[shared:])
    logits = jnp.moveaxis(logits, axis - shared, -1)
    with jax.named_scope(CONTINUOUS):
        # Where no noise can change the largest logit, JAX takes the first such.
        certain = _flagged(jax.lax.is_finite(logits.max(-1, keepdims=True)))
        first = jnp.arange(logits.shape[-1]) == logits.argmax(-1, keepdims=True)
    law = Categorical(logits=jnp.where(certain, jnp.where(first, 0, -jnp.inf), logits))
    return law.sample(key, full[:shared]).astype(like.dtype)


def _floored_binomial(key: Array, count: Array, probs: Array, *, like: Any) -> Array:
    """The count is floored first, so that the roots of its steps have a closed form."""
    sample = _checked(lambda n, p: (n >= 0) & (p >= 0) & (p <= 1), jnp.nan, _binomial)
    return sample(key, jnp.floor(count), probs, like=like)


_LOG_GAMMA = _concentrated([-jnp.inf], _log_gamma)
# The name of JAX's function, its replacement, and its operands after the key. These
# names are private, so a function with other operands is taken for another function.
REPLACEMENTS: dict[str, tuple[Sampler, str]] = {
    "_uniform": (_uniform, "minval maxval"),
    "_normal": (_standard(laws.StandardNormal()), ""),
    "_exponential": (_standard(laws.StandardExponential()), ""),
    "_gumbel": (_gumbel, ""),
    "_bernoulli": (_for_each_key(_bernoulli), "p"),
    "_poisson": (
        _checked(lambda x: x >= 0, -1, lambda k, x: Poisson(x).sample(k)),
        "lam",
    ),
    "_geometric": (
        _checked(
            lambda p: p != 0, 2**31 - 1, lambda key, p: Geometric(p).sample(key) + 1
        ),
        "p",
    ),
    "_gamma": (_concentrated([0.0], lambda k, a: Gamma(a).sample(k)), "a"),
    "_beta": (_concentrated([0.0, 1.0], lambda k, *ab: Beta(*ab).sample(k)), "a b"),
}


def _numpyro_binomial(key: Array, probs: Array, count: Array) -> Array:
    with jax.named_scope(CONTINUOUS):
        probs = jnp.where(probs > 1, 1, jnp.where(probs < 0, 0, probs))
    return _binomial(key, jnp.maximum(count, 0), probs)


def _numpyro_categorical(key: Array, weights: Array, *, like: Any) -> Array:
    each = lambda key, probs: Categorical(probs).sample(key)  # noqa: E731
    for _ in key.shape:
        each = jax.vmap(each)
    weights = jnp.broadcast_to(weights, like.shape + weights.shape[-1:])
    return each(key, weights / weights.sum(-1, keepdims=True)).astype(like.dtype)


# NumPyro's other samplers are built on these and on JAX's.
NUMPYRO: dict[str, tuple[Sampler, str]] = {
    "_binomial": (_for_each_key(_numpyro_binomial), "p n"),
    "_categorical": (_numpyro_categorical, "p"),
}
_NUMPYRO_FILE = os.path.join(os.sep + "numpyro", "distributions", "util.py")


def replacement(equation: Any) -> Sampler | None:
    """A function of the same operands, if the equation calls one of these samplers."""
    name = jax_function(equation)
    if equation.primitive is _binomial_p:
        return _if_shapes_fit(_floored_binomial, equation)
    sampler, operands = REPLACEMENTS.get(name, (None, ""))
    file, callee = defined_in(equation)
    if file.endswith(_NUMPYRO_FILE):
        sampler, operands = NUMPYRO.get(callee, (None, ""))
    if name == "_gamma":
        logs = {x.params.get("log_space") for x in jaxprs.walk(equation)} - {None}
        sampler = _LOG_GAMMA if logs == {True} else sampler if logs == {False} else None
    if sampler is None or _operands(equation) != ["key", *operands.split()]:
        return None
    return None if _shares_noise(equation) else _if_shapes_fit(sampler, equation)


_NOISY = "random_bits", "random_split", "random_gamma", "random_poisson"


def _shares_noise(equation: Any) -> bool:
    """Under a `vmap` over the parameters and not the key, draws have common noise.

    The code then copies the key, or makes less noise than it has results.
    """
    most = 0
    for nested in jaxprs.walk(equation):
        name = nested.primitive.name
        if name in _NOISY:
            most = max(most, nested.outvars[0].aval.size)
        elif name == "broadcast_in_dim":
            old, new = nested.invars[0].aval, nested.outvars[0].aval
            if jnp.issubdtype(new.dtype, jax.dtypes.prng_key) and new.size > old.size:
                return True
    return most < equation.outvars[0].aval.size


def _operands(equation: Any) -> list[str]:
    jaxpr = called(equation)
    return list(getattr(jaxpr, "jaxpr", jaxpr).debug_info.arg_names or ())


def _if_shapes_fit(sampler: Sampler, equation: Any) -> Sampler | None:
    key, *others = (var.aval for var in equation.invars)
    like = equation.outvars[0].aval
    floats = (x.dtype for x in (*others, like) if jnp.issubdtype(x.dtype, jnp.inexact))
    if any(dtype not in (jnp.float32, jnp.float64) for dtype in floats):
        return None
    # The last axis of a categorical's weights is no axis of its draws.
    shapes = [
        x.shape[:-1] if sampler is _numpyro_categorical else x.shape for x in others
    ]
    # Under `vmap` an operand's leading axis is the batch, and it cannot be broadcast
    # from the right. The sampler's own code then serves.
    batched = [like.shape, *(x for x in shapes if math.prod(x) != 1)]
    if key.shape and any(
        len(x) != like.ndim or x[: key.ndim] != key.shape for x in batched
    ):
        return None
    # Where two axes are equally long, shapes cannot show that the batch is the second.
    square = any(
        x.shape.count(n) > 1 for x in (like, *others) for n in x.shape if n > 1
    )
    if key.shape and square and jaxprs.contains(equation, "transpose"):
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
    return (whole, places[-1] + 1) if _if_shapes_fit(_floored_binomial, whole) else None


def _computing(equations: Sequence[Any], start: int) -> Iterator[int]:
    places = range(start, len(equations))
    return (i for i in places if equations[i].primitive.name not in _SHAPING)


@functools.cache
def _binomial_operations() -> list[str]:
    key = jax.eval_shape(jax.random.key, 0)
    equations = jax.make_jaxpr(_jax_binomial)(key, 1.0, 0.5).eqns
    return [equations[i].primitive.name for i in _computing(equations, 0)]
