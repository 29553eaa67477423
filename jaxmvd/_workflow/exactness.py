"""Which of a loss's value and gradient do not depend on the key, and so are exact.

A number that comes out the same under every key that was tried is either exact, or
waiting for a rare event. Only the program can tell which.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Bool, PRNGKeyArray

from .._distributions.primitives import require_p
from .flat import FlatLoss

# A result of these that two arbitrary sets of float operands leave alone is constant.
_ALGEBRAIC = frozenset(
    """
    add add_any sub neg mul div dot_general conv_general_dilated reduce_sum cumsum copy
    convert_element_type broadcast_in_dim reshape squeeze transpose rev pad slice split
    concatenate stack unstack dynamic_slice dynamic_update_slice gather scatter-add
    select_n
    """.split()
) | {require_p.name}
_CALLS = "jit", "pjit", "closed_call", "remat2", "checkpoint", "custom_jvp_call"

# A value, and whether the key reaches it.
_Entry = tuple[Any, bool]


def exact(flat: FlatLoss, key: PRNGKeyArray) -> Bool[np.ndarray, " numbers"]:
    """For the value and then each element of the gradient. False if it is not known."""
    if not _reaches(jax.make_jaxpr(flat.scalar)(flat.point, key), [False, True]):
        return np.ones(1 + flat.point.size, bool)
    gradient = jax.make_jaxpr(jax.grad(flat.scalar))(flat.point, key)

    @jax.jit
    def follow(seed: Array) -> Array:
        keys = (jax.random.fold_in(jax.random.key(seed), i) for i in itertools.count())
        return _run(gradient, [(flat.point, False), (None, True)], keys)[0][0]

    return np.append(False, np.asarray(follow(0) == follow(1)))


def _reaches(closed: Any, flags: Sequence[bool]) -> bool:
    """Whether a flagged argument of a jaxpr may reach a result."""
    jaxpr = getattr(closed, "jaxpr", closed)
    jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    reached = set(itertools.compress(jaxpr.invars, flags))

    def flagged(variables: Sequence[Any]) -> list[bool]:
        return [not isinstance(var, Literal) and var in reached for var in variables]

    for equation in jaxpr.eqns:
        given, called = flagged(equation.invars), _called(equation)
        if any(given) and (called is None or _reaches(called, given)):
            reached.update(equation.outvars)
    return any(flagged(jaxpr.outvars))


def _called(equation: Any) -> Any:
    """The jaxpr that an equation runs once on its operands, or None."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _run(closed: Any, args: Sequence[_Entry], keys: Iterator[Array]) -> list[_Entry]:
    """Evaluate a jaxpr, with arbitrary numbers for all that it would simulate."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = {var: (x, False) for var, x in zip(jaxpr.constvars, consts, strict=True)}
    known |= zip(jaxpr.invars, args, strict=True)

    def read(var: Any) -> _Entry:
        return (var.val, False) if isinstance(var, Literal) else known[var]

    def arbitrary(like: Any) -> Array | None:
        if not jnp.issubdtype(getattr(like, "dtype", bool), jnp.floating):
            return None
        return jax.random.uniform(next(keys), like.shape, like.dtype, 1, 2)

    for equation in jaxpr.eqns:
        primitive, given = equation.primitive, list(map(read, equation.invars))
        values, random = [x for x, _ in given], any(flag for _, flag in given)
        floats = all(
            x is not None and jnp.issubdtype(jnp.result_type(x), jnp.floating)
            for x, flag in given
            if flag
        )
        if random and (called := _called(equation)) is not None:
            results = _run(called, given, keys)
        elif not random or (floats and primitive.name in _ALGEBRAIC):
            found = primitive.bind(
                *values, **primitive.get_bind_params(equation.params)
            )
            results = [(x, random) for x in jax.tree.leaves(found)]
        else:
            results = [(arbitrary(var.aval), True) for var in equation.outvars]
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))
