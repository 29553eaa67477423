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
from .primitives import define

Code = Int[Array, "..."]

CLEAR = np.int32(2**31 - 1)
_PER_KIND = 2**20


class Faults:
    """Gives out the codes while a program is traced."""

    def __init__(self) -> None:
        self._numbers: dict[Problem, int] = {}

    def _code(self, problem: Problem) -> np.int32:
        number = self._numbers.setdefault(problem, len(self._numbers))
        return np.int32(problem.kind * _PER_KIND + number)

    def flag(self, problem: Problem, bad: ArrayLike) -> Code:
        return jnp.where(bad, self._code(problem), CLEAR)

    def adopt(self, code: Code, problems: Sequence[Problem]) -> Code:
        """Our code for the worst fault of another program, which has these `problems`."""
        code = jnp.min(code)
        ours = jnp.asarray([*map(self._code, problems), CLEAR])
        return ours[jnp.where(code == CLEAR, len(problems), code % _PER_KIND)]

    def verdict(self, code: Code) -> "Verdict":
        return Verdict(jnp.min(code), tuple(self._numbers))


def least(codes: Sequence[ArrayLike]) -> Code:
    return functools.reduce(jnp.minimum, codes, jnp.asarray(CLEAR))


def _framed(message: str) -> str:
    """Under `jit` a message stands between a traceback and a notice of Equinox's."""
    top = " jaxmvd found an error ".center(80, "=")
    bottom = " The cause is above. You can skip what follows. ".center(80, "=")
    return f"\n\n{top}\n{message}\n{bottom}"


def _spoilt(result: PyTree, bad: ArrayLike) -> Any:
    def spoil(x: Array) -> Array:
        return jnp.where(jnp.any(bad), jnp.nan, x) if eqx.is_inexact_array(x) else x

    return jax.tree.map(spoil, result)


def raise_if(
    result: PyTree, bad: ArrayLike, number: ArrayLike, messages: list[str]
) -> Any:
    """`result`, tied to an error at run time.

    A program that is lowered for a platform which this machine lacks can hold no call
    to Python. Only there do its floats become NaN instead.
    """

    def raising(result: PyTree) -> PyTree:
        return eqx.branched_error_if(result, bad, number, list(map(_framed, messages)))

    own = jax.default_backend()
    platforms = ["cpu", *(["cuda", "rocm"] if own == "gpu" else [own])]
    return jax.lax.platform_dependent(
        result,
        default=functools.partial(_spoilt, bad=bad),
        **dict.fromkeys(platforms, raising),
    )


def _guard(code: Code, *results: Array, problems: tuple[Problem, ...]) -> list[Array]:
    errors = [problem.error() for problem in problems]
    messages = [f"{type(error).__name__}: {error}" for error in errors]
    code = jnp.min(code)
    bad = code != CLEAR
    return raise_if(list(results), bad, jnp.where(bad, code % _PER_KIND, 0), messages)


def _guard_now(code: Code, *results: Any, problems: tuple[Problem, ...]) -> list[Any]:
    worst = int(jax.device_get(code).min())
    if worst != CLEAR:
        raise problems[worst % _PER_KIND].error()
    return list(results)


def _guard_jvp(operands: Sequence[Array], tangents: Any, **params: Any) -> Any:
    return guard_p.bind(*operands, **params), list(tangents[1:])


def _guard_batch(operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> Any:
    """The code may have any shape. A result is tied to the faults of its whole batch."""
    return guard_p.bind(*operands, **params), list(axes[1:])


# The identity on all but its first operand, a code, whose fault it raises.
guard_p = define(
    "jaxmvd_guard",
    _guard,
    like=lambda _, *results, problems: list(results),
    eager=_guard_now,
    jvp=_guard_jvp,
    batch=_guard_batch,
    several=True,
)


class Verdict(eqx.Module):
    code: Int[Array, ""]
    problems: tuple[Problem, ...] = eqx.field(static=True)

    def guard(self, result: PyTree) -> Any:
        """`result`, unless there is a problem. It is raised now, or else at run time."""
        leaves, tree = jax.tree.flatten(result)
        if not isinstance(self.code, Tracer):
            _guard_now(self.code, problems=self.problems)
            return result
        if not self.problems:
            return result
        return tree.unflatten(guard_p.bind(self.code, *leaves, problems=self.problems))

    def spoil(self, result: PyTree) -> Any:
        """`result`, with NaN for its floats if there is a problem."""
        return _spoilt(result, self.code != CLEAR)
