"""How to read and run JAX's equations, on every version that we support."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params

# The primitives that run one jaxpr on their operands, without and with a custom rule.
CALLS = frozenset("jit pjit closed_call core_call remat2 checkpoint".split())
RULES = frozenset("custom_jvp_call custom_vjp_call".split())


def called(equation: Any) -> Any:
    """The jaxpr of one of `CALLS` or `RULES`."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def nested(equation: Any) -> Iterator[Any]:
    """The equation, and those at every depth inside it."""
    yield equation
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many its carry."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].update(range(len(equation.invars))).unpack()
    return len(list(consts)), len(list(carry))


def rebind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of the equation's primitive for other operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    closed: Any, args: Sequence[Any], rule: Callable[[Any, list[Any]], Sequence[Any]]
) -> list[Any]:
    """Run a jaxpr by `rule(equation, operands)`. What it binds keeps its source line."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip(jaxpr.constvars, consts, strict=True))
    known |= zip(jaxpr.invars, args, strict=True)

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        source = equation.source_info
        names = source_info_util.current_name_stack() + source.name_stack
        with source_info_util.user_context(source.traceback, name_stack=names):
            results = rule(equation, list(map(read, equation.invars)))
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))
