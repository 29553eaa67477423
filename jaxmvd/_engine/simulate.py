"""The trajectories of a process."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._distributions.bits import as_key
from .._errors import BiasError, whole_number
from .._estimators.auto import Auto
from .._estimators.base import Estimator, where
from .._faults import Faults
from .._processes.horizons import Horizon
from .._tracing.moves import Timing
from .._tracing.processes import Process, trace
from .._tracing.races import find_race
from .._tracing.sealing import unsealed
from .._tracing.sites import find_sites
from .._tracing.sources import quote
from .._tracing.timelines import Moment
from .jacobians import replaced
from .loop import finish
from .rule import Task, nonzero
from .stepper import Carry, Stepper, prelude


class Trajectories(eqx.Module):
    """Simulated paths, along the first axis of every array.

    With n for the horizon's steps, its `max_steps`, or its `max_events` + 1:

    Attributes:
        states: The first state and the n that follow, along the second axis. A path
            that has stopped repeats its last state.
        costs: The n costs of the steps, not discounted. They are 0 after a stop.
        length: How many steps each path took.
        terminal: The terminal cost, not discounted.
        total: The discounted sum whose mean `expect` returns.
        times: In continuous time, when each state began. There a step is a wait and
            its event, and `length` counts events. The last wait of a `Time` is a step
            with no event, so times end at t.
    """

    states: PyTree
    costs: PyTree
    length: Int[Array, " paths"]
    terminal: PyTree
    total: PyTree
    times: Float[Array, "paths n+1"] | None = None


def simulate(
    process: Process, horizon: Horizon | int, key: PRNGKeyArray, *, paths: int = 1
) -> Trajectories:
    """The paths that `expect` averages, given the same key.

    Raises:
        BiasError: Under differentiation, if a discrete draw or a comparison moves.
    """
    key, paths = as_key(key), whole_number(paths, "paths", least=1)
    traced = trace(process, horizon, key, Timing.STILL, stored=True)
    states, costs, length, sums = _record(
        Task(traced.model, Auto(), paths), traced.consts, key
    )
    count, as_cost = traced.cost_tree.num_leaves, traced.cost_tree.unflatten
    states = traced.state_tree.unflatten(states[: traced.state_tree.num_leaves])
    times = None
    if isinstance(states, Moment):
        states, times, length = states.state, states.now, states.events[:, -1]
    return Trajectories(
        states,
        as_cost(costs[count : 2 * count]),
        length,
        as_cost(sums[2 * count :]),
        as_cost(sums[:count]),
        times,
    )


@functools.lru_cache(maxsize=16)
def _program(task: Task) -> Callable[..., Any]:
    model = task.model
    estimator = Estimator(unsealed(model), frozenset(model.state))

    def jaxmvd_simulate(consts: Sequence[Any], key: Array) -> Any:
        faults, shared = Faults(), prelude(estimator, consts, key)
        paths = jnp.arange(task.paths, dtype=jnp.uint32)
        counted = jnp.ones(task.paths, bool)
        stepper = Stepper(estimator, shared, paths, counted, faults)

        def advance(before: tuple[Carry, Any, Array], _: None) -> tuple[Any, Any]:
            carry, shown, length = before
            following, outcome = stepper.advance(carry)
            shown = tuple(
                map(functools.partial(where, carry.alive), outcome.state, shown)
            )
            costs = [where(carry.alive, cost, 0) for cost in outcome.costs]
            length += 1 if carry.alive is None else carry.alive
            return (following, shown, length), (shown, costs)

        carry, first = stepper.start()
        start = carry, first.state, jnp.zeros(task.paths, int)
        (carry, _, length), (states, costs) = lax.scan(
            advance, start, length=model.limit
        )
        pairs = zip(first.state, states, strict=True)
        states = [jnp.concatenate([one[None], rest]) for one, rest in pairs]
        results = states, costs, length, carry.totals.values
        results = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results)
        return results, faults.verdict(finish(estimator, carry, counted, faults)[1])

    return jax.jit(jaxmvd_simulate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _record(task: Task, consts: Sequence[Any], key: Array) -> Any:
    results, verdict = _program(task)(consts, key)
    return verdict.guard(results)


@functools.partial(_record.defjvp, symbolic_zeros=True)
def _record_jvp(task: Task, primals: Any, tangents: Any) -> Any:
    (consts, key), model = primals, task.model
    positions = nonzero(model, tangents[0])
    nodes = [model.consts[i] for i in positions]
    sites = find_sites(unsealed(model), nodes)
    for site in filter(None, (find_race(sites.model, sites.motion), *sites.all)):
        raise BiasError(
            f"A parameter moves this draw or comparison{quote(site.node.source)}so the "
            "derivative of the paths of `simulate` is biased. Write the quantity as a "
            "cost, and differentiate `expect`."
        )

    def record(*chosen: Array) -> Any:
        return _record.fun(task, replaced(consts, positions, chosen), key)

    chosen, changes = ([group[i] for i in positions] for group in (consts, tangents[0]))
    return jax.jvp(record, chosen, changes)
