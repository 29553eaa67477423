"""Problems found while a program runs. They travel as integers, and the least wins."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Int, PyTree

from .errors import Problem

Code = Int[Array, "..."]

CLEAR = np.int32(2**31 - 1)
_PER_KIND = 2**20


class Faults:
    """Gives out the codes while a program is traced."""

    def __init__(self) -> None:
        self._numbers: dict[Problem, int] = {}

    def flag(self, problem: Problem, bad: ArrayLike) -> Code:
        number = self._numbers.setdefault(problem, len(self._numbers))
        return jnp.where(bad, np.int32(problem.kind * _PER_KIND + number), CLEAR)

    def verdict(self, code: Code) -> "Verdict":
        return Verdict(jnp.min(code), tuple(self._numbers))


def least(codes: Sequence[ArrayLike]) -> Code:
    return functools.reduce(jnp.minimum, codes, jnp.asarray(CLEAR))


def raise_if(
    result: PyTree, bad: ArrayLike, number: ArrayLike, messages: list[str]
) -> Any:
    """`result`, tied to an error at run time.

    A program that is lowered for a platform which this machine lacks can hold no call
    to Python. Only there do its floats become NaN instead.
    """

    def raising(result: PyTree) -> PyTree:
        return eqx.branched_error_if(result, bad, number, messages)

    def spoilt(x: Array) -> Array:
        return jnp.where(jnp.any(bad), jnp.nan, x) if eqx.is_inexact_array(x) else x

    own = jax.default_backend()
    platforms = ["cpu", *(["cuda", "rocm"] if own == "gpu" else [own])]
    return jax.lax.platform_dependent(
        result,
        default=functools.partial(jax.tree.map, spoilt),
        **dict.fromkeys(platforms, raising),
    )


class Verdict(eqx.Module):
    code: Int[Array, ""]
    problems: tuple[Problem, ...] = eqx.field(static=True)

    def guard(self, result: PyTree) -> Any:
        """`result`, unless there is a problem. It is raised now, or else at run time."""
        if not isinstance(self.code, Tracer):
            if int(self.code) != CLEAR:
                raise self.problems[int(self.code) % _PER_KIND].error()
            return result
        errors = [problem.error() for problem in self.problems]
        messages = [f"{type(error).__name__}: {error}" for error in errors]
        bad = self.code != CLEAR
        number = jnp.where(bad, self.code % _PER_KIND, 0)
        return raise_if(result, bad, number, messages)
