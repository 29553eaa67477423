"""Functions whose comparisons only choose between formulas that agree where they meet."""

import functools
import importlib
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from .._graph.staircases import CONTINUOUS
from .sources import defined_in, locate

_Function = TypeVar("_Function", bound=Callable[..., Any])

_TAILS = "cdf sf logcdf logsf"
_WHOLE = f"pdf logpdf ppf isf {_TAILS}"
# JAX's functions that are continuous in every float argument, wherever they are finite.
# The tests try each. Their derivatives are not trusted.
TRUSTED = {
    "jax.nn": """celu elu selu gelu hard_tanh leaky_relu log1mexp log_sigmoid logmeanexp
        logsumexp mish softplus sparse_plus softmax log_softmax standardize""",
    "jax.numpy": "hypot i0 logaddexp logaddexp2 sinc var std",
    "jax.numpy.linalg": "det inv solve eigvalsh svdvals matrix_power",
    "jax.scipy.linalg": "det inv solve expm",
    "jax.scipy.special": """beta betaln boxcox boxcox1p dawsn entr erfcinv erfcx exp1
        expi expn fresnel gamma gammaincinv gammainccinv hyp1f1 i0 i1 kl_div
        log_ndtr logit logsumexp ndtr ndtri ndtri_exp owens_t rel_entr sici spence
        xlog1py xlogy softmax log_softmax""",
    **{
        f"jax.scipy.stats.{law}": _WHOLE
        for law in "norm logistic cauchy laplace t gumbel_l gumbel_r gennorm".split()
    },
    **{
        f"jax.scipy.stats.{law}": f"{_TAILS} ppf"
        for law in "beta chi2 expon gamma pareto truncnorm uniform".split()
    },
    "jax.scipy.stats.multivariate_normal": "pdf logpdf",
}
_DERIVATIVE = re.compile(r"\b(jvp|transpose)\(")


class Trust(NamedTuple):
    """Whether a continuous function encloses an equation, or else a derivative does."""

    smooth: bool = False
    derived: bool = False

    def inside(self, equation: Any, *, declarations: bool = True) -> "Trust":
        """The derivative of a continuous function may jump, so it loses the trust."""
        if self.smooth or self.derived:
            return self
        outer, *derived = _DERIVATIVE.split(str(equation.source_info.name_stack))
        if declarations and CONTINUOUS in outer:
            return Trust(smooth=True)
        if derived:
            return Trust(derived=True)
        return Trust(smooth=not _trusted_code().isdisjoint(locate(equation)[1]))


def trusted_functions() -> dict[str, Any]:
    """Those that this version of JAX has."""
    return {
        f"{path}.{name}": function
        for path, names in TRUSTED.items()
        for name in names.split()
        if (function := getattr(importlib.import_module(path), name, None))
    }


@functools.cache
def _trusted_code() -> frozenset[tuple[str, str]]:
    found = set()
    for function in trusted_functions().values():
        if isinstance(function, jnp.ufunc):
            calls = jax.make_jaxpr(function)(*[np.ones(())] * function.nin).eqns
            found.update(map(defined_in, calls))
        function = inspect.unwrap(function)
        if code := getattr(getattr(function, "fun", function), "__code__", None):
            found.add((code.co_filename, code.co_name))
    return frozenset(found)


def continuous(fn: _Function) -> _Function:
    """Declare `fn` continuous, so that the comparisons inside it are left alone.

    Use it where comparisons only choose between formulas that agree where they meet.
    Draws inside `fn` are differentiated as usual, and its custom derivative rule is
    honoured. If `fn` does jump, the gradient may be biased without an error.

    Args:
        fn: A function of arrays.

    Returns:
        The same function, for use in a step.

    Examples:
        >>> huber = mvd.continuous(lambda x: jnp.where(abs(x) < 1, x**2, 2 * abs(x) - 1))
        >>> float(huber(3.0))
        5.0
    """

    @functools.wraps(fn)
    def declared(*args: Any, **kwargs: Any) -> Any:
        if not isinstance(lax.add(0, 0), Tracer):
            with jax.named_scope(CONTINUOUS):
                return fn(*args, **kwargs)
        rest = []

        def jaxmvd_continuous() -> Any:
            with jax.named_scope(CONTINUOUS):
                arrays, others = eqx.partition(fn(*args, **kwargs), eqx.is_array)
            rest.append(others)
            return arrays

        # As one call, so that the tracer sees where the function begins and ends.
        return eqx.combine(jax.jit(jaxmvd_continuous)(), *rest)

    return declared  # pyright: ignore[reportReturnType]
