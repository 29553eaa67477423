"""The errors of jaxmvd, and the checks of arguments that all its parts share."""

import dataclasses
import enum
import operator
from typing import Any

from jax.core import Tracer

_LAST_RESORT = (
    "As a last resort, `mvd.differences(loss, step)` serves any model, with a bias."
)


class BiasError(Exception):
    """No unbiased estimator applies. The message names the line and the remedy.

    Differentiation raises it, and simulation alone never does. Under `jit`, one that
    depends on values comes inside JAX's own exception.

    Args:
        message: The line, the cause and the remedy.

    Examples:
        >>> def loss(t):
        ...     step = lambda x, key: (x, mvd.Poisson(2.0).sample(key) < t)
        ...     return mvd.expect(mvd.Chain(step, 0), 1, jax.random.key(0))
        >>> try:
        ...     jax.grad(loss)(1.5)
        ... except mvd.BiasError as error:
        ...     print("staircase" in str(error))
        True
    """

    __module__ = "jaxmvd"

    def __init__(self, message: str = "", *more: Any) -> None:
        message = str(message).removesuffix(_LAST_RESORT).rstrip()
        super().__init__(f"{message}\n\n{_LAST_RESORT}", *more)


class Kind(enum.IntEnum):
    """Kinds of problem. Of several, the first is the likeliest cause of the rest."""

    PARAMETER = enum.auto()
    DRAW = enum.auto()
    STATE = enum.auto()
    UNFINISHED = enum.auto()
    COST = enum.auto()
    BIAS = enum.auto()
    UNSETTLED = enum.auto()
    GRADIENT = enum.auto()


@dataclasses.dataclass(frozen=True)
class Problem:
    """An error that only the running program can find."""

    kind: Kind
    message: str

    def error(self) -> Exception:
        if self.kind in (Kind.UNFINISHED, Kind.UNSETTLED):
            return RuntimeError(self.message)
        return (BiasError if self.kind is Kind.BIAS else ValueError)(self.message)


def whole_number(value: Any, name: str, *, least: int, most: int = 2**31 - 1) -> int:
    """`value` as a Python int, for an argument that fixes the shape of a program."""
    if isinstance(value, Tracer):
        raise TypeError(
            f"`{name}` must be a Python int, but it is traced. Under `jax.jit`, "
            "close over it or list it in `static_argnames`."
        )
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, but got {value!r}.") from None
    if number < least:
        raise ValueError(f"`{name}` must be at least {least}, but got {number}.")
    if number > most:
        raise ValueError(f"`{name}` must be at most {most}, but got {number}.")
    return number
