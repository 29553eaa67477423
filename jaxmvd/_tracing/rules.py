"""Functions that have a derivative rule of the user's, and which of them to open."""

import contextlib
import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._graph.queries import is_real
from .._graph.staircases import CONTINUOUS
from . import jaxprs
from .continuity import Trust
from .sources import defined_in, jax_function

# A function with more jumps in a row than this is taken for a solver.
_DEEPEST_OPENED = 4
# Up to this many results, a Jacobian by rows costs less than two transpositions.
_MOST_ROWS = 16


class Treatment(enum.Enum):
    OPEN = "Its operations join the graph, and any rule is dropped."
    WHOLE = "It is one continuous operation."
    SOLVER = "The same, but the running program checks that it is continuous."


def treatment(equation: Any, trust: Trust) -> Treatment:
    """Of a call, or of a function with a rule. `trust` is that around it."""
    if jaxprs.draws_or_checks(equation) or jax_function(equation) in ("relu", "relu6"):
        return Treatment.OPEN
    if equation.primitive.name in jaxprs.CALLS:
        declared = defined_in(equation)[1].endswith(CONTINUOUS)
        if not declared or trust != Trust() or jaxprs.calls_back(equation):
            return Treatment.OPEN
        deep = jaxprs.jump_depth(equation, trust, declarations=False) > _DEEPEST_OPENED
        return Treatment.SOLVER if deep else Treatment.OPEN
    depth = jaxprs.jump_depth(equation, trust)
    if depth == 0:
        return Treatment.WHOLE
    # Opened, such a function would not have its true derivative.
    stopped = jaxprs.contains(equation, "stop_gradient")
    return Treatment.SOLVER if stopped or depth > _DEEPEST_OPENED else Treatment.OPEN


def with_forward_mode(run: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """`run`, of which JAX has only the reverse-mode derivative."""
    both = jax.custom_jvp(run)

    @functools.partial(both.defjvp, symbolic_zeros=True)
    def rule(operands: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        live = [
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and is_real(tangent.dtype)
        ]

        def floats(chosen: dict[int, Any]) -> tuple[dict[int, Any], list[Any]]:
            results = run(*(chosen.get(i, x) for i, x in enumerate(operands)))
            return {i: x for i, x in enumerate(results) if is_real(x.dtype)}, results

        chosen = {i: jnp.asarray(operands[i]) for i in live}
        values, pull, results = jax.vjp(floats, chosen, has_aux=True)
        changes = _push(lambda x: pull(x)[0], values, {i: tangents[i] for i in live})
        return results, [
            changes[i] if i in changes else np.zeros(x.shape, jax.dtypes.float0)
            for i, x in enumerate(results)
        ]

    return both


def _push(pull: Callable[[Any], Any], values: Any, tangents: Any) -> Any:
    """The transpose of the linear function `pull`, at `tangents`."""
    flat, unravel = ravel_pytree(values)

    def transposed() -> Any:
        return jax.vjp(pull, unravel(jnp.zeros_like(flat)))[1](tangents)[0]

    if flat.size > _MOST_ROWS:
        # A rule with a `while_loop` or a callback cannot be transposed.
        with contextlib.suppress(ValueError, NotImplementedError, TypeError):
            return transposed()
    basis = jnp.eye(flat.size, dtype=flat.dtype)
    rows = jax.vmap(lambda row: pull(unravel(row)))(basis)
    terms = (
        jnp.tensordot(rows[i], x, x.ndim, precision="highest")
        for i, x in tangents.items()
    )
    return unravel(sum(terms, jnp.zeros_like(flat)).astype(flat.dtype))
