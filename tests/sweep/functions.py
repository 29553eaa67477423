"""Find JAX's functions of one real array, by tracing every public name."""

import collections
import functools
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax.extend.core import Literal

from .cases import number
from .known import NOT_CALLED

MODULES = {
    "jnp": jnp,
    "nn": jax.nn,
    "special": jax.scipy.special,
    "linalg": jnp.linalg,
}
SCALAR, VECTOR, MATRIX = (), (4,), (3, 3)


class Function(NamedTuple):
    """All the `names` that trace to one jaxpr, the `shapes` it takes, and its `text`."""

    names: list[str]
    call: Callable
    shapes: list[tuple[int, ...]]
    text: str


@functools.cache
def functions():
    found = collections.defaultdict(list)
    for name, call in public():
        if programs := programs_of(call):
            first = next(iter(programs.values()))
            found[fingerprint(first)].append((name, call, list(programs)))
    return [
        Function([name for name, *_ in alike], *alike[0][1:], text)
        for text, alike in found.items()
    ]


def public():
    for prefix, module in MODULES.items():
        for attribute in dir(module):
            name = f"{prefix}.{attribute}"
            if not attribute.startswith("_") and name not in NOT_CALLED:
                if callable(call := getattr(module, attribute)):
                    yield name, call


def programs_of(call):
    """The jaxpr for each shape of argument that reaches the result, best shape first."""
    programs = {}
    for shape in SCALAR, VECTOR, MATRIX:
        program = trace(call, shape)
        if program is not None and depends(program.jaxpr):
            programs[shape] = program
    elementwise = all(
        shape in programs
        and all(out.shape == shape for out in programs[shape].out_avals)
        for shape in (SCALAR, VECTOR)
    )
    if len(programs) > 1 and not elementwise:
        programs.pop(SCALAR, None)
    return programs


def trace(call, shape):
    """The jaxpr of `call`, or None unless it maps such an array to arrays."""
    argument = jax.ShapeDtypeStruct(shape, jnp.float32)
    with warnings.catch_warnings(action="ignore"):
        try:
            return jax.make_jaxpr(lambda x: call(x))(argument)
        except Exception:
            return None


def depends(jaxpr):
    reached = set(jaxpr.invars)

    def any_reached(atoms):
        return any(not isinstance(x, Literal) and x in reached for x in atoms)

    for equation in jaxpr.eqns:
        if any_reached(equation.invars):
            reached.update(equation.outvars)
    return any_reached(x for x in jaxpr.outvars if x.aval.size)


def fingerprint(program):
    """The text of a jaxpr without its outer `jit`, or only its argument if it reshapes."""
    while [equation.primitive.name for equation in program.eqns] == ["jit"]:
        (equation,) = program.eqns
        outer = program.jaxpr
        if (equation.invars, equation.outvars) != (outer.invars, outer.outvars):
            break
        program = equation.params["jaxpr"]
    (argument,) = program.in_avals
    used = {equation.primitive.name for equation in program.eqns}
    sizes = [out.size for out in program.out_avals]
    if used <= {"reshape", "broadcast_in_dim", "copy"} and sizes == [argument.size]:
        return str(argument.shape)
    text = re.sub(r" at 0x\w+", "", str(program))
    return text + str([np.asarray(constant).tolist() for constant in program.consts])


def reduced(function):
    """The function with its result reduced to one float."""

    def call(argument):
        with warnings.catch_warnings(action="ignore"):
            return number(function.call(argument))

    return call
