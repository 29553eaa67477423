"""The primitive by which a check of a value shows in a traced program."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, Bool

from .faults import raise_if
from .primitives import define


def _require(value: Array, bad: Bool[Array, "..."], *, message: str) -> Array:
    return raise_if(value, bad, 0, [message])


def _require_now(value: Array, bad: Bool[Array, "..."], *, message: str) -> Array:
    if bad.any():
        raise ValueError(message)
    return value


def _require_linear(change: Any, bad: Bool[Array, "..."], message: str) -> Any:
    """A derivative may not need the value, so it carries the check too."""
    if type(change) is ad.Zero:
        return change
    return require_p.bind(change, bad, message=message)


def _require_jvp(operands: Sequence[Array], tangents: Any, *, message: str) -> Any:
    value = require_p.bind(*operands, message=message)
    return value, _require_linear(tangents[0], operands[1], message)


def _require_transpose(cotangent: Any, _: Any, bad: Array, *, message: str) -> Any:
    return [_require_linear(cotangent, bad, message), None]


require_p = define(
    "jaxmvd_require",
    _require,
    eager=_require_now,
    jvp=_require_jvp,
    transpose=_require_transpose,
)


def require(value: Array, bad: Bool[Array, "..."], message: str) -> Array:
    """`value` and its derivatives, tied to a `ValueError`, now or else at run time."""
    return require_p.bind(value, jnp.any(bad), message=message)
