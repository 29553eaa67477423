"""The run-time tests of `edges`, each true only where a result needs the value."""

import functools

import jax.numpy as jnp
from jaxtyping import Array


def lost(
    cases: list[int],
    infinite: bool,
    value: Array,
    operands: list[Array],
    choices: list[Array],
    tested: list[Array],
) -> Array:
    """Whether finite operands gave NaN, or if `infinite` anything that is not finite."""
    bad = ~jnp.isfinite(value) if infinite else jnp.isnan(value)
    for operand in operands:
        finite = jnp.isfinite(operand)
        bad &= finite if finite.shape == bad.shape else finite.all()
    if tested:
        bad &= jnp.stack([~jnp.isfinite(x).all() for x in tested]).any()
    return where_needed(cases, bad, choices)


def both_zero(
    cases: list[int], above: Array, below: Array, choices: list[Array]
) -> Array:
    flags = above == 0, below == 0
    bad = jnp.logical_and(
        *(x if above.shape == below.shape else x.any() for x in flags)
    )
    return where_needed(cases, bad, choices)


def where_needed(cases: list[int], bad: Array, choices: list[Array]) -> Array:
    flags = [bad.any(), *(x == case for x, case in zip(choices, cases, strict=True))]
    return functools.reduce(jnp.logical_and, flags)
