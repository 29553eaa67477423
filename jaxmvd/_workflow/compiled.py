"""The one place where the workflow compiles a user's loss."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx

_Arguments, _Result = ParamSpec("_Arguments"), TypeVar("_Result")


def compiled(f: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`f`, compiled once for each set of arguments that are not arrays."""
    return eqx.filter_jit(f)
