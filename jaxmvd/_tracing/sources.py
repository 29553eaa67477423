"""Which of the user's lines made an equation."""

import functools
import inspect
import linecache
import os
from typing import Any

import equinox
import jax

_JAX = os.path.dirname(jax.__file__) + os.sep
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_OURS = _PACKAGE + "_"
_FLAGS = os.path.join(_OURS + "core", "flags.py")
# Our code that calls the functions of a process.
_CALLERS = (
    _OURS + "processes",
    *(os.path.join(_OURS + "tracing", name) for name in ("chains", "contracts")),
)
_LIBRARIES = (
    _JAX,
    os.path.dirname(equinox.__file__) + os.sep,
    _OURS,
    os.path.dirname(functools.__file__) + os.sep + "contextlib.py",
)


def locate(equation: Any) -> tuple[str, list[tuple[str, str]]]:
    """The user's "file:line", if any, and the libraries' functions that it has called.

    Each is a file and a name, innermost first. A call equation begins with its callee.
    """
    traceback, callee = equation.source_info.traceback, defined_in(equation)
    called = [callee] if callee[0].startswith(_LIBRARIES) else []
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith(_LIBRARIES):
            return f"{frame.file_name}:{frame.line_num}", called
        if frame.file_name != _FLAGS:
            called.append((frame.file_name, frame.function_name))
    return "", called


def users_line(equation: Any) -> str:
    """The line that `locate` gives or, if that is an installed library's, its caller.

    Where the step itself is installed, it is the step's line.
    """
    traceback, installed = equation.source_info.traceback, ""
    for frame in traceback.frames if traceback else ():
        file = frame.file_name
        if installed and file.startswith(_CALLERS):
            return installed
        if not file.startswith(_LIBRARIES):
            if not _is_installed(file):
                return f"{file}:{frame.line_num}"
            installed = f"{file}:{frame.line_num}"
    return ""


@functools.cache
def _is_installed(file: str) -> bool:
    folders = {"site-packages", "dist-packages"}.intersection(file.split(os.sep))
    return bool(folders) and not file.startswith(_PACKAGE)


def is_ours(file: str) -> bool:
    return file.startswith(_OURS)


def within(equation: Any, name: str) -> bool:
    """Whether JAX's function `name` made the equation."""
    return any(x == name and file.startswith(_JAX) for file, x in locate(equation)[1])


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


def line_of(function: Any) -> str:
    """The "file:line" at which a callable is defined, or "" if that is not known."""
    function = inspect.unwrap(function)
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
