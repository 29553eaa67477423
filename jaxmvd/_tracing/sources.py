"""Which of the user's lines made an equation, and whether it is known continuous."""

import functools
import linecache
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import equinox
import jax

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SCOPE = "jaxmvd_continuous"
_JAX = os.path.dirname(jax.__file__) + os.sep
_LIBRARIES = (
    _JAX,
    os.path.dirname(equinox.__file__) + os.sep,
    os.path.join(os.path.dirname(os.path.dirname(__file__)), "_"),
    os.path.dirname(functools.__file__) + os.sep + "contextlib.py",
)

# JAX's functions, as "file function", whose comparisons only choose between formulas
# that agree where they meet.
_CONTINUOUS = re.compile(
    r"""
      .*/nn/functions\.py \s (?!_?one_hot) .*
    | .*/(special|erf|linalg|other)\.py \s .*
    | .*/stats/(norm|logistic|cauchy|laplace|t|gumbel_.|gennorm|multivariate_normal)\.py
      \s .*
    | .*/stats/(beta|chi2|expon|gamma|pareto|truncnorm|uniform)\.py
      \s (log)?(cdf|sf|ppf|isf)
    | .*/numpy/.* \s (logaddexp2?|hypot|sinc|i0|_?var|_?std|nan_to_num)
    """,
    re.VERBOSE,
)


def continuous(fn: _Function) -> _Function:
    """Declare `fn` continuous, so that the comparisons inside it are left alone.

    Draws inside it are differentiated as usual. If `fn` does jump, the gradient is
    biased without an error.
    """

    @functools.wraps(fn)
    def declared(*args: Any, **kwargs: Any) -> Any:
        with jax.named_scope(_SCOPE):
            return fn(*args, **kwargs)

    return declared  # pyright: ignore[reportReturnType]


def locate(equation: Any) -> tuple[str, bool]:
    """The user's "file:line", if any, and whether a continuous function encloses it."""
    info = equation.source_info
    file, name = defined_in(equation)
    smooth = (
        _SCOPE in str(info.name_stack)
        or _is_continuous(file, name)
        # With `left` or `right`, which are further operands, `interp` may jump.
        or (file.startswith(_JAX) and name == "_interp" and len(equation.invars) == 3)
    )
    for frame in info.traceback.frames if info.traceback else ():
        if not frame.file_name.startswith(_LIBRARIES):
            return f"{frame.file_name}:{frame.line_num}", smooth
        smooth = smooth or _is_continuous(frame.file_name, frame.function_name)
    return "", smooth


def defined_in(equation: Any) -> tuple[str, str]:
    """The file and the name of the function that a call equation calls."""
    called = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
    if called is None:
        return "", ""
    text = getattr(called, "jaxpr", called).debug_info.func_src_info
    name, _, place = text.partition(" at ")
    return place.rpartition(":")[0], name


def jax_function(equation: Any) -> str:
    """The name of the function of JAX's own that an equation calls, if it calls one."""
    file, name = defined_in(equation)
    return name if file.startswith(_JAX) else ""


@functools.cache
def _is_continuous(file: str, function: str) -> bool:
    text = f"{file.replace(os.sep, '/')} {function}"
    return file.startswith(_JAX) and _CONTINUOUS.fullmatch(text) is not None


def line_of(function: Any) -> str:
    """The "file:line" at which a callable is defined, or "" if that is not known."""
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(function, "__code__", None)
    code = code or getattr(type(function).__call__, "__code__", None)
    return f"{code.co_filename}:{code.co_firstlineno}" if code else ""


def short(source: str) -> str:
    return os.path.basename(source)


def source_text(source: str) -> str:
    file, _, line = source.rpartition(":")
    return linecache.getline(file, int(line)).strip() if line.isdigit() else ""


def quote(source: str) -> str:
    """A place in the user's code, set apart for an error message."""
    text = source_text(source)
    return f"\n\n  {source or 'a line that is not known'}\n" + (
        f"    {text}\n\n" if text else "\n"
    )
