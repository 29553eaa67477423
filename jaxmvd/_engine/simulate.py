"""The trajectories of a process."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._analysis.held_samples import without_samples
from .._analysis.sites import find_sites
from .._core.bits import as_key
from .._core.errors import BiasError, whole_number
from .._core.faults import Faults
from .._core.flags import lenient, standard
from .._core.placement import on_whole_arrays
from .._estimators.base import Estimator, where
from .._estimators.process_site import process_site
from .._graph.program import Program
from .._methods.auto import Auto
from .._processes.base import Process, trace
from .._processes.horizons import Horizon, Steps, as_horizon
from .._processes.timed.timeline import Moment, by_event
from .._processes.timed.timing import Timing
from .._tracing.sources import quote
from .jacobians import replaced
from .loop import finish
from .rule import Simulation, nonzero, once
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
            with no event, so times end at t. Under a `Time` with several times, a
            step's cost has its part in each total, terminal costs included.

    Examples:
        >>> chain = mvd.Chain(lambda x, key: (x + 1, 1.0), 0)
        >>> paths = mvd.simulate(chain, 3, jax.random.key(0))
        >>> isinstance(paths, mvd.Trajectories), paths.total.tolist()
        (True, [3.0])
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

    Use it to look at a model, or for the distribution of its total.

    Args:
        process: What to simulate.
        horizon: For how long. An int is that many `Steps`.
        key: A JAX random key, typed or old-style.
        paths: How many independent paths.

    Returns:
        `Trajectories`, with every state and every cost.

    Raises:
        BiasError: Under differentiation, if a discrete draw or a comparison moves.

    Examples:
        >>> chain = mvd.Chain(lambda x, key: (x + 1, 1.0), 0)
        >>> mvd.simulate(chain, 3, jax.random.key(0)).states.tolist()
        [[0, 1, 2, 3]]
    """
    with standard() as users:
        key, paths = as_key(key), whole_number(paths, "paths", least=1)
        process, horizon = users.kept_in(process), users.kept_in(horizon)
        traced = trace(process, horizon, key, Timing(), stored=True)
        simulation = Simulation(traced.program, Auto(), paths)
        with simulation.scope():
            run = functools.partial(_record, simulation)
            record = on_whole_arrays(run, traced.consts, key)
    states = traced.state_tree.unflatten(record.states[: traced.state_tree.num_leaves])
    times, length, as_cost = None, record.length, traced.cost_tree.unflatten
    costs = record.costs
    if isinstance(states, Moment):
        if traced.idles:
            states, costs = jax.vmap(by_event)(states, costs)
        if isinstance(steps := as_horizon(horizon), Steps):
            states = jax.tree.map(lambda x: x[:, : steps.n + 1], states)
            costs = [cost[:, : steps.n] for cost in costs]
        last = lax.index_in_dim(states.events, -1, axis=1, keepdims=False)
        states, times, length = states.state, states.now.time, last
    return Trajectories(
        states=states,
        costs=as_cost(costs),
        length=length,
        terminal=as_cost(record.terminal),
        total=as_cost(record.total),
        times=times,
    )


class _Record(NamedTuple):
    """The fields of `Trajectories`, as leaves."""

    states: list[Array]
    costs: Sequence[Array]
    length: Array
    terminal: Sequence[Array]
    total: Sequence[Array]


def _pathwise(program: Program, positions: tuple[int, ...]) -> Estimator:
    sites = find_sites(program, [program.consts[i] for i in positions])
    for site in filter(None, (process_site(sites), *sites.all)):
        raise BiasError(
            f"A parameter moves this draw or comparison{quote(site.node.source)}so the "
            "derivative of the paths of `simulate` is biased. Write the quantity as a "
            "cost, and differentiate `expect`."
        )
    return Estimator(sites.program, sites.dependence.moving)


@functools.lru_cache(maxsize=16)
def _compiled(simulation: Simulation, positions: tuple[int, ...]) -> Callable[..., Any]:
    """For the derivative in the constants at `positions`, if there are any."""
    program = without_samples(simulation.program)
    estimator = _pathwise(program, positions) if positions else Estimator(program)
    program = estimator.program

    def jaxmvd_simulate(consts: Sequence[Any], key: Array) -> Any:
        faults, shared = Faults(), prelude(estimator, consts, key)
        paths = jnp.arange(simulation.paths, dtype=jnp.uint32)
        counted = jnp.ones(simulation.paths, bool)
        stepper = Stepper(estimator, shared, paths, counted, faults)

        def advance(before: tuple[Carry, Any, Any], _: None) -> tuple[Any, Any]:
            carry, shown, (length, ends) = before
            following, outcome = stepper.advance(carry)
            alive = functools.partial(where, carry.alive)
            shown = tuple(map(alive, outcome.state, shown))
            costs = jax.tree.map(lambda cost: alive(cost, 0), outcome.itemised)
            length += 1 if carry.alive is None else carry.alive
            ends = tuple(map(jnp.add, ends, costs.terminal))
            rows = outcome.costs if program.per_step else ()
            return (following, shown, (length, ends)), (shown, costs.step, rows)

        carry, first = stepper.start()
        sums = jnp.zeros(simulation.paths, int), first.itemised.terminal
        (carry, _, (length, ends)), (states, costs, rows) = lax.scan(
            advance, (carry, first.state, sums), length=program.limit
        )
        pairs = zip(first.state, states, strict=True)
        states = [jnp.concatenate([one[None], rest]) for one, rest in pairs]
        results = _Record(states, costs, length, ends, rows or carry.totals.values)
        results = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results)
        return results, faults.verdict(finish(estimator, carry, counted, faults)[1])

    return jax.jit(jaxmvd_simulate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _record(simulation: Simulation, consts: Sequence[Any], key: Array) -> Any:
    results, verdict = _compiled(simulation, ())(consts, key)
    return verdict.guard(results)


@functools.partial(_record.defjvp, symbolic_zeros=True)
@lenient
def _record_jvp(simulation: Simulation, primals: Any, tangents: Any) -> Any:
    consts, key = once(primals[0]), primals[1]
    positions = nonzero(simulation.program, tangents[0])

    def record(*chosen: Array) -> Any:
        run = _compiled(simulation, positions)
        results, verdict = run(replaced(consts, positions, chosen), key)
        return verdict.guard(results)

    chosen, changes = ([group[i] for i in positions] for group in (consts, tangents[0]))
    return jax.jvp(record, chosen, changes)
