"""How a sample's distribution changes with one of the arrays that it holds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._distributions.affine import Affine
from .._distributions.base import Builtin
from .._distributions.discrete import Categorical
from .._distributions.empirical import Empirical
from .._distributions.laws import StandardExponential, StandardNormal
from .._distributions.marks import Form


class LawDerivative(NamedTuple):
    """Arrays, or their nodes.

    Probability flows from `minus` to `plus` at d level. Without a `plus`, the sample's
    own value takes its place and d level is the score, which is wrong where `edge` is
    true and the array moves. `level` is None if no term is right anywhere.
    """

    level: Any = None
    plus: Any = None
    minus: Any = None
    edge: Any = None


def law_derivative(
    form: Form,
    position: int,
    scored: bool,
    key: Array,
    value: Array,
    draws: Sequence[Array],
    *arrays: Array,
) -> LawDerivative:
    """From the score if `scored`, and otherwise from the triple if there is one.

    `draws` are the elementary ones behind `value`, if its distribution reads them.
    """
    name, shape = form.names[position], (form.shape,) if form.shape else ()

    def term(drawn: Sequence[Array], *arrays: Array) -> LawDerivative:
        value, *draws = drawn
        array, held = arrays[position], [lax.stop_gradient(x) for x in arrays]
        law = form.build(held)
        triple = _triple(law, name, array, key, shape, value)
        if triple is not None and not scored:
            flat = law.scale == 0 if isinstance(law, Affine) else None
            return triple._replace(edge=flat)
        if isinstance(law, Affine):
            return _affine_score(law, name, array, value)
        edge = _edge(law, name, array, triple)
        # An array may rest on its edge, where the slope can be 0 / 0.
        held[position] = jnp.where(edge, held[position], array)
        try:
            live = form.build(held)
            level = (
                live._unrounded(law, value, *draws) if draws else live.log_prob(value)
            )
        except NotImplementedError:
            return LawDerivative()
        if isinstance(law, Builtin) and not isinstance(law, (Categorical, Empirical)):
            level = jnp.where(edge, 0, level)
        if scored:
            if name in ("loc", "scale") and {"loc", "scale"} <= set(form.names):
                edge |= isinstance(law, Builtin) and _is_lost(law)
            return LawDerivative(level, edge=edge)
        if level.shape != value.shape:
            return LawDerivative()
        # The score has mean 0, so the cost under a second draw is a baseline for it.
        return LawDerivative(level, None, law.sample(key, *shape), edge)

    return form.mapped(term)(lax.stop_gradient([value, *draws]), *arrays)


def _is_lost(law: Any) -> Array:
    """Where a draw rounds to its `loc`, so that it shows no score."""
    return abs(law.scale) < 4 * jnp.finfo(jnp.result_type(law.loc, 1.0)).eps * abs(
        law.loc
    )


def _affine_score(law: Affine, name: str, array: Array, value: Array) -> LawDerivative:
    """None where the support moves. An exponential's begins at `loc`."""
    normal = isinstance(law.law, StandardNormal)
    if not (normal or (isinstance(law.law, StandardExponential) and name == "scale")):
        return LawDerivative()
    flat = law.scale == 0
    scale = jnp.where(flat, 1, law.scale)
    z = (value - law.loc) / scale
    slope = z if name == "loc" else z * z - 1 if normal else z - 1
    return LawDerivative(
        array * jnp.where(flat, 0, slope / scale), edge=flat | _is_lost(law)
    )


def _triple(
    law: Any, name: str, array: Array, key: Array, shape: Any, value: Array
) -> LawDerivative | None:
    if not name or isinstance(law, Builtin) and name not in law._ranges():
        return None
    try:
        c, *parts = law.weak_derivative(name)
    except NotImplementedError:
        return None
    plus, minus = (jnp.asarray(part.sample(key, *shape), value.dtype) for part in parts)
    if not plus.shape == minus.shape == value.shape:
        return None
    return LawDerivative(jnp.broadcast_to(c * array, value.shape), plus, minus)


def _edge(law: Any, name: str, array: Array, triple: LawDerivative | None) -> Array:
    """Where the derivative reaches outcomes that the distribution never takes."""
    flags = jnp.zeros(array.shape, bool)
    if isinstance(law, Builtin):
        if name in law._ranges():
            flags |= law._ranges()[name].on_edge(array)
    elif triple is not None:
        try:
            for draw in (triple.plus, triple.minus):
                flags |= jnp.isneginf(law.log_prob(draw)).any()
        except NotImplementedError:
            pass
    return flags
