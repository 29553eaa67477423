"""Compile a function so that the persistent cache serves it and its errors are plain."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from .catching import caught
from .faults import Faults, Verdict

_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")


def compiled(function: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """`eqx.filter_jit(function)`, less the calls to the host that raise our errors.

    The program returns its first fault beside its result, and that is raised here as a
    `ValueError`, a `RuntimeError` or a `BiasError`. Under a transformation of JAX's it
    is `eqx.filter_jit(function)` itself.
    """

    @functools.wraps(function, updated=())
    def call(*args: _Args.args, **kwargs: _Args.kwargs) -> _Result:
        if _transformed():
            return eqx.filter_jit(function)(*args, **kwargs)
        result, verdict = with_verdict(function, args, kwargs)
        return verdict.guard(result)

    return call


@eqx.filter_jit
def with_verdict(
    function: Callable[..., Any], args: Any, kwargs: Any
) -> tuple[Any, Verdict]:
    """The program that `compiled` runs."""
    faults = Faults()
    result, code = caught(lambda: function(*args, **kwargs), faults)
    return result, faults.verdict(code)


def _transformed() -> bool:
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()
