"""What a kind of process supplies, and the tracing of any process."""

import abc
import dataclasses
import inspect
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._analysis.dependence import Dependence
from .._estimators.process_site import ProcessSite
from .._graph.program import Program
from .._tracing.chains import Functions, Traced, trace_chain
from .._tracing.mistakes import watching
from .._tracing.step_horizon import StepHorizon
from .horizons import Horizon, SteadyState, as_horizon
from .older import set_state
from .timed.timing import Timing


class Process(eqx.Module):
    """A kind of process: its steps and, if it has one, a site with its own coupling."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        set_state(self, state)

    @abc.abstractmethod
    def _steps(
        self, horizon: Horizon, timing: Timing, *, stored: bool
    ) -> tuple[Functions, StepHorizon]:
        """The process as a chain. With `stored`, `simulate` keeps every step."""

    @staticmethod
    def _site(program: Program, dependence: Dependence) -> ProcessSite | None:
        """What moves in a step, beside its draws and its comparisons."""
        return None


def trace(
    process: Any,
    horizon: Any,
    key: PRNGKeyArray,
    timing: Timing,
    *,
    stored: bool = False,
) -> Traced:
    """With `stored`, the program is for `simulate`."""
    if not isinstance(process, Process):
        raise TypeError(
            "`process` must be a `Chain(step, init)`, a `JumpProcess` or an "
            f"`EventSystem`, but got {process!r}."
        )
    horizon = as_horizon(horizon)
    if isinstance(horizon, SteadyState) and getattr(process, "terminal", None):
        raise ValueError(
            "`SteadyState` has no end at which to pay `terminal`. Leave it out, or make "
            "it a part of the cost."
        )
    with watching(process, horizon):
        chain, steps = process._steps(horizon, timing, stored=stored)
        traced = trace_chain(chain, steps, key, itemise=stored)
    program = dataclasses.replace(traced.program, find_site=process._site)
    return dataclasses.replace(traced, program=program)


def check_arguments(
    function: Any, name: str, arguments: str, when: str, remedy: str = ""
) -> None:
    """That `function`, if there is one and it shows its signature, takes `arguments`."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments.split(", "))
    except TypeError:
        raise TypeError(
            f"{when}, `{name}` is called as `{name}({arguments})`, but it takes "
            f"`({', '.join(signature.parameters)})`. {remedy}".rstrip()
        ) from None


def check_functions(process: Any, **signatures: str) -> None:
    """`cost` and `terminal` may be None."""
    optional = {"cost": "(state) -> cost", "terminal": "(state) -> cost"}
    for name, signature in (signatures | optional).items():
        function = getattr(process, name, None)
        if not callable(function) and (function is not None or name in signatures):
            raise TypeError(
                f"`{name}` must be a function `{name}{signature}`, but got {function!r}."
            )
