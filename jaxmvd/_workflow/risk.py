"""The quantile of the total of a path, and the mean above it.

A first run finds the quantile among the totals of its paths. A second, with that number
held still, is an `expect` of a continuous function of the total, and gives the slope.
"""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import stats

from .._core.bits import as_key
from .._core.errors import Kind, Problem, whole_number
from .._core.faults import Faults
from .._core.flags import standard
from .._core.placement import on_whole_arrays
from .._engine.expect import expect
from .._engine.rule import Simulation, mean_total
from .._graph.program import Program
from .._methods.auto import Auto
from .._methods.base import Method
from .._processes.base import Process, trace
from .._processes.horizons import Horizon, SteadyState
from .._processes.timed.timing import Timing
from .._tracing.signals import tagged
from .of_total import OfTotal

_Risk = TypeVar("_Risk", bound=Callable[..., Any])
_AUTO = Auto()
_LEAST_BEYOND = 5
# Totals that equal the quantile are an atom from this number, and share of those near it.
_ATOM, _ATOM_SHARE = 4, 0.1
# Totals are equal if they are within this many relative roundings.
_ROUNDING = 8
_STAIRCASE = Problem(
    Kind.BIAS,
    "Many paths have a total that equals this `quantile`, so it is a staircase whose "
    "slope says nothing. Use `mvd.cvar`, which has a slope there. If only "
    "rounding makes them equal, leave large fixed costs out, or use float64.",
)


def _lenient(risk: _Risk) -> _Risk:
    """`risk`, of which only the user's functions run under JAX's strict flags."""

    @functools.wraps(risk)
    def call(process: Any, horizon: Any, *args: Any, **kwargs: Any) -> Any:
        with standard() as users:
            return risk(users.kept_in(process), users.kept_in(horizon), *args, **kwargs)

    return call  # pyright: ignore[reportReturnType]


@_lenient
def quantile(
    process: Process,
    horizon: Horizon | int,
    key: PRNGKeyArray,
    *,
    level: float,
    paths: int = 1024,
    method: Method = _AUTO,
) -> Float[Array, ""]:
    """The number below which the total of a path stays, with the chance `level`.

    Use it for a value at risk, or a promise such as "95% are done within a day".

    The value has a bias of order 1 / `paths`. The gradient smooths the law of the total
    over a width that shrinks as `paths` grows, and has a bias of order `paths` ** -0.4.
    It simulates `paths` more paths.

    Args:
        process: What to simulate. Its cost is one number.
        horizon: For how long. An int is that many `Steps`. Not a `SteadyState`.
        key: A JAX random key, typed or old-style.
        level: A Python number between 0 and 1.
        paths: How many independent paths. At least 5 must fall on each side.
        method: How to estimate the gradient, as for `expect`.

    Returns:
        The quantile of the totals of the paths.

    Raises:
        BiasError: Under differentiation, as for `expect`, and if the total has an atom
            at the quantile, as a count does.

    Examples:
        >>> def worst(scale):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Normal(0, scale).sample(key)), 0)
        ...     return mvd.quantile(chain, 4, jax.random.key(0), level=0.9, paths=2**16)
        >>> print("{:.0f} {:.0f}".format(*jax.value_and_grad(worst)(2.0)))
        5 3
    """
    totals, key = _totals(process, horizon, key, level, paths)
    # Bofinger's window, in levels, for the density at a quantile.
    z = stats.norm.ppf(level)
    window = (4.5 * stats.norm.pdf(z) ** 4 / (2 * z**2 + 1) ** 2 / paths) ** 0.2
    window = min(float(window), 0.9 * level, 0.9 * (1 - level))
    levels = jnp.asarray([level - window, level, level + window], totals.dtype)
    low, found, high = jnp.quantile(totals, levels, method="linear")
    ties = _tied(totals, jnp.quantile(totals, level, method="nearest")).sum()
    # The nearer end, so that the kernel reaches no atom and spans no gap on either side.
    reach = jnp.minimum(found - low, high - found)
    atom = (ties >= max(_ATOM, int(_ATOM_SHARE * 2 * window * paths))) | (reach <= 0)
    reach = jnp.where(reach > 0, reach, 1)

    def kernel(total: Array) -> tuple[Array, Array]:
        """Epanechnikov's, after its integral."""
        place = jnp.clip((total - found) / reach, -1, 1)
        return place * (3 - place**2) / 4, 0.75 * (1 - place**2) / reach

    above, density = _mean(kernel, process, horizon, key, paths, method)
    least = 0.2 * jnp.maximum(kernel(totals)[1].mean(), 1 / (paths * reach))
    density = jnp.maximum(lax.stop_gradient(density), least)
    return _with_slope(found, above / density, atom)


@_lenient
def cvar(
    process: Process,
    horizon: Horizon | int,
    key: PRNGKeyArray,
    *,
    level: float,
    paths: int = 1024,
    method: Method = _AUTO,
) -> Float[Array, ""]:
    """The mean total of the worst paths, which are the share 1 - `level` of all.

    Use it for an expected shortfall. It is the mean above the `quantile`, and has a less
    noisy gradient, also where the total is a count.

    The value and the gradient have a bias of order 1 / (`paths` (1 - `level`)). The
    true slope jumps where `level` meets the edge of an atom. Within about
    2 √(`level` (1 - `level`) / `paths`) of one, the gradient blends the slopes of both
    sides. It simulates `paths` more paths.

    Args:
        process: What to simulate. Its cost is one number.
        horizon: For how long. An int is that many `Steps`. Not a `SteadyState`.
        key: A JAX random key, typed or old-style.
        level: A Python number between 0 and 1.
        paths: How many independent paths. At least 5 must fall on each side.
        method: How to estimate the gradient, as for `expect`.

    Returns:
        The conditional value at risk of the totals of the paths.

    Raises:
        BiasError: Under differentiation, as for `expect`.

    Examples:
        >>> def worst(p):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        ...     return mvd.cvar(chain, 1, jax.random.key(0), level=0.5, paths=2**16)
        >>> print("{:.1f} {:.1f}".format(*jax.value_and_grad(worst)(0.2)))
        0.4 2.0
    """
    totals, key = _totals(process, horizon, key, level, paths)
    found = jnp.sort(totals)[min(int(level * paths), paths - 1)]
    # Of an atom at the quantile, only a share is among the worst.
    tied = _tied(totals, found)
    room = (1 - level) * paths - ((totals > found) & ~tied).sum()
    share = (room / tied.sum()).astype(totals.dtype)

    def beyond(total: Array) -> Array:
        return _excess(total, found, share) / (1 - level)

    slope = _mean(beyond, process, horizon, key, paths, method)
    return _with_slope(found + beyond(totals).mean(), slope, jnp.asarray(False))


def _tied(total: Array, found: Array) -> Array:
    return abs(total - found) <= _ROUNDING * jnp.finfo(total.dtype).eps * abs(found)


@jax.custom_jvp
def _excess(total: Array, found: Array, share: Array) -> Array:
    """Its slope at the kink is `share`."""
    return jnp.maximum(total - found, 0)


@_excess.defjvp
def _excess_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    total, found, share = primals
    slope = jnp.where(_tied(total, found), share, total > found)
    return _excess(*primals), slope * tangents[0]


def _totals(
    process: Process, horizon: Any, key: PRNGKeyArray, level: Any, paths: int
) -> tuple[Float[Array, " paths"], PRNGKeyArray]:
    """The totals of the first run, which have no derivative, and the key of the second."""
    paths = whole_number(paths, "paths", least=1)
    if not isinstance(level, numbers.Real):
        raise TypeError(
            f"`level` must be one Python number, but got {level!r}. Under `jax.jit`, "
            "close over it."
        )
    level = float(level)
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, but got {level!r}.")
    if paths < (least := round(_LEAST_BEYOND / min(level, 1 - level))):
        raise ValueError(
            f"`paths` must be at least {least} for the `level` {level}, but got {paths}."
        )
    if isinstance(horizon, SteadyState):
        raise TypeError(
            "`horizon` is a `SteadyState`, whose paths have no total. For the law of a "
            "late state, make it the `terminal` cost of a long horizon."
        )
    first, second = jax.random.split(as_key(key))
    traced = trace(process, horizon, first, Timing())
    _refuse_sampled_costs(traced.program)
    costs = traced.program.transition.costs
    shapes = traced.cost_tree.unflatten([x.shape for x in costs])
    if shapes != () or not costs:
        raise TypeError(
            f"The total of `process` must be one number, but has the shape {shapes}. "
            "Return only the cost whose risk you want."
        )
    # Both runs add up their costs in one way, so that an atom rounds alike in both.
    traced = trace(OfTotal(process, jnp.asarray), horizon, first, Timing())
    simulation = Simulation(traced.program, _AUTO, 1)

    def run(consts: Any, key: PRNGKeyArray) -> Any:
        one = functools.partial(mean_total, simulation, consts)
        return jax.vmap(one)(jax.random.split(key, paths))

    with simulation.scope():
        (totals,) = on_whole_arrays(run, lax.stop_gradient(traced.consts), first)
    return totals, second


def _refuse_sampled_costs(program: Program) -> None:
    """A cost that is read at a random time of each wait is right only in the mean."""
    point = tagged(program).get("point")
    if point and point.args[0] in program.graph.ancestry(program.transition.costs):
        raise TypeError(
            "The `cost` of `process` depends on the time, so only the mean of its total "
            "is known, and not its `quantile` or `cvar`. Write the model as a `Chain` "
            "whose step is one event, and add the integral of the cost over each wait."
        )


def _mean(
    function: Callable[[Array], Any],
    process: Process,
    horizon: Any,
    key: PRNGKeyArray,
    paths: int,
    method: Method,
) -> Any:
    return expect(OfTotal(process, function), horizon, key, paths=paths, method=method)


@jax.custom_jvp
def _with_slope(value: Array, other: Array, atom: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


@_with_slope.defjvp
def _with_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, _, atom), faults = primals, Faults()
    verdict = faults.verdict(faults.flag(_STAIRCASE, atom))
    value, one = verdict.guard((value, jnp.ones_like(value)))
    return value, one * tangents[1].astype(value.dtype)
