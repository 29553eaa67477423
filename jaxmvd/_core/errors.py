"""The errors of jaxmvd, and the checks of arguments that all its parts share."""

import dataclasses
import enum
import operator
from typing import Any

from jax.core import Tracer


class BiasError(Exception):
    """No unbiased estimator applies. The message names the line and the remedy."""

    __module__ = "jaxmvd"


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
