"""The trajectories of a process."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._distributions.bits import as_key
from .._errors import BiasError, whole_number
from .._estimators.auto import Auto
from .._estimators.base import Estimator, where
from .._faults import Faults
from .._processes.chain import Chain
from .._processes.horizons import Steps, Until, as_horizon
from .._tracing.chains import trace_chain
from .._tracing.sealing import unsealed
from .._tracing.sites import find_sites
from .._tracing.sources import quote
from .expect import as_process
from .loop import finish
from .rule import Task, nonzero
from .stepper import Carry, Stepper, prelude


class Trajectories(eqx.Module):
    """Simulated paths, along the first axis of every array.

    With n for the horizon's steps, or its `max_steps`:

    Attributes:
        states: The first state and the n that follow, along the second axis. A path
            that has stopped repeats its last state.
        costs: The n costs of the steps, not discounted. They are 0 after a stop.
        length: How many steps each path took.
        terminal: The terminal cost, not discounted.
        total: The discounted sum whose mean `expect` returns.
    """

    states: PyTree
    costs: PyTree
    length: Int[Array, " paths"]
    terminal: PyTree
    total: PyTree


def simulate(
    process: Chain, horizon: Steps | Until | int, key: PRNGKeyArray, *, paths: int = 1
) -> Trajectories:
    """The paths that `expect` averages, given the same key.

    Raises:
        BiasError: Under differentiation, if a discrete draw or a comparison moves.
    """
    process, horizon, key = as_process(process), as_horizon(horizon), as_key(key)
    paths = whole_number(paths, "paths", least=1)
    traced = trace_chain(process, horizon, key, itemise=True)
    states, costs, length, sums = _record(
        Task(traced.model, Auto(), paths), traced.consts, key
    )
    count, as_cost = traced.cost_tree.num_leaves, traced.cost_tree.unflatten
    return Trajectories(
        traced.state_tree.unflatten(states[: traced.state_tree.num_leaves]),
        as_cost(costs[count : 2 * count]),
        length,
        as_cost(sums[2 * count :]),
        as_cost(sums[:count]),
    )


@functools.lru_cache(maxsize=16)
def _program(task: Task) -> Callable[..., Any]:
    model = task.model
    estimator = Estimator(unsealed(model), frozenset(model.state))

    def jaxmvd_simulate(consts: Sequence[Any], key: Array) -> Any:
        faults, shared = Faults(), prelude(estimator, consts, key)
        paths = jnp.arange(task.paths, dtype=jnp.uint32)
        stepper = Stepper(estimator, shared, paths, jnp.ones(task.paths, bool), faults)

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
        return results, faults.verdict(finish(estimator, carry, faults)[1])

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
    for site in find_sites(unsealed(model), nodes).all:
        raise BiasError(
            f"A parameter moves this draw or comparison{quote(site.node.source)}so the "
            "derivative of the paths of `simulate` is biased. Write the quantity as a "
            "cost, and differentiate `expect`."
        )

    def record(*chosen: Array) -> Any:
        given = dict(zip(positions, chosen, strict=True))
        return _record.fun(
            task, tuple(given.get(i, x) for i, x in enumerate(consts)), key
        )

    chosen, changes = ([group[i] for i in positions] for group in (consts, tangents[0]))
    return jax.jvp(record, chosen, changes)
