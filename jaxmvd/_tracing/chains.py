"""Turn a `Chain` and its horizon into a model."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._distributions.ranges import NONNEGATIVE
from .._processes.chain import Chain
from . import contracts
from .flatten import Flattener, Scope
from .graph import Node
from .model import Model, Stage
from .nans import with_nan_checks
from .spans import Span


@dataclasses.dataclass(frozen=True)
class Traced:
    """A model, the values of its `consts`, and the pytrees of its state and cost."""

    model: Model
    consts: tuple[Any, ...]
    state_tree: Any
    cost_tree: Any


def trace_chain(
    chain: Chain, span: Span, key: PRNGKeyArray, *, itemise: bool = False
) -> Traced:
    """With `itemise`, the plain step and terminal costs follow a stage's `costs`."""
    flat = Flattener(key)
    key_like = flat.key.struct

    def init(key: PRNGKeyArray) -> PyTree:
        state = chain.init(key) if callable(chain.init) else chain.init
        return contracts.as_arrays(state, "`init`")

    closed, like = jax.make_jaxpr(init, return_shape=True)(key_like)
    first = flat.inline(closed, [flat.key], Scope(span.source))
    start_checks, flat.checks = flat.checks, []
    start_samples, flat.samples = flat.samples, []

    closed, like, cost_like = contracts.trace_step(chain.step, like, key_like)
    likes, state_tree = jax.tree.flatten(like)
    state = [flat.graph.input("state", leaf, varies=True) for leaf in likes]
    results = flat.inline(closed, [*state, flat.key], Scope(span.source))
    first, following = _conform(flat, first, state), _conform(flat, results, state)
    costs = results[len(state) :]

    def on_state(function: Callable[..., Any], leaves: Any, **scope: Any) -> Any:
        whole = lambda *leaves: function(state_tree.unflatten(leaves))  # noqa: E731
        return flat.call(whole, *leaves, scope=Scope(**scope))

    limit = span.limit
    last = flat.call(lambda step: step == np.uint32(max(limit, 1) - 1), flat.step)
    done = None
    if stop := span.stop:
        done = on_state(lambda state: contracts.as_flag(stop(state)), following)
        last = done = flat.call(jnp.logical_or, done, last) if span.truncate else done

    def terminal(state: PyTree) -> PyTree:
        value = None if chain.terminal is None else chain.terminal(state)
        return contracts.as_arrays(value, "The result of `terminal`")

    if limit == 0:
        flat.checks = []
    ends = on_state(
        terminal, following if limit else first, active=last if limit else None
    )
    ends, ends_tree = jax.tree.flatten(ends)
    costs, ends = flat.call(
        lambda *leaves: contracts.align_costs(
            jax.tree.structure(cost_like).unflatten(leaves[: len(costs)]),
            ends_tree.unflatten(leaves[len(costs) :]),
        ),
        *costs,
        *ends,
    )
    (costs, cost_tree), ends = jax.tree.flatten(costs), jax.tree.leaves(ends)
    zeros = [flat.call(jnp.zeros_like, cost) for cost in costs]

    gauges: list[Node] = []
    if limit == 0:
        start = Stage(
            first, (*ends, *zeros, *ends), None, (*start_checks, *flat.checks)
        )
        transition, weights = Stage(tuple(state), tuple(zeros * 3)), []
    else:
        ends = [flat.call(_masked, last, end) for end in ends]
        paid = zeros if chain.terminal is None else ends
        counts = span.counts and on_state(span.counts, following)
        totals, weights = _discounted(
            flat, span.discount, counts, costs, paid, chain.terminal
        )
        if window := span.window:
            both = jax.tree.structure((like, like)).unflatten
            shares = flat.call(
                lambda step, *leaves: window(step, *both(leaves)),
                *(flat.step, *state, *following),
            )
            rows = [flat.call(_in_window, cost, *shares) for cost in costs]
            totals, gauges = [row[0] for row in rows], [x for r in rows for x in r[1:]]
        start = Stage(first, tuple(zeros * 3), None, tuple(start_checks))
        transition = Stage(
            following, (*totals, *costs, *paid), done, tuple(flat.checks)
        )

    kept = len(costs) * (3 if itemise else 1)
    start, transition = (
        dataclasses.replace(
            stage, costs=stage.costs[:kept], samples=tuple(samples), gauges=tuple(more)
        )
        for stage, samples, more in (
            (start, start_samples, [flat.call(jnp.zeros_like, x) for x in gauges]),
            (transition, flat.samples, gauges),
        )
    )
    inputs = tuple(flat.consts), flat.key, flat.path, flat.step, tuple(state)
    horizon = limit, span.overflow, span.tolerance, weights[0][0] if weights else None
    model = Model(flat.graph, *inputs, start, transition, *horizon).extend(weights)
    model = with_nan_checks(model if itemise else model.prune())
    return Traced(model, tuple(flat.consts.values()), state_tree, cost_tree)


def _conform(
    flat: Flattener, nodes: Sequence[Node], state: Sequence[Node]
) -> tuple[Node, ...]:
    return tuple(
        flat.localise(node)
        if node.dtype == leaf.dtype
        else flat.call(functools.partial(jnp.asarray, dtype=leaf.dtype), node)
        for node, leaf in zip(nodes, state, strict=False)
    )


def _masked(last: Array, value: Array) -> Array:
    return jnp.where(last, value, 0)


def _in_window(
    cost: Array, weight: Array, contrast: Array, place: Array
) -> list[Array]:
    """The cost's part in the mean, and in the gauges of the test for settling."""
    parts = (
        weight * cost,
        contrast * cost,
        weight * cost**2,
        weight * (place - 0.5) * cost,
    )
    return [part.astype(cost.dtype) for part in parts]


def _discounted(
    flat: Flattener,
    discount: Any,
    counts: Node | None,
    costs: list[Node],
    ends: list[Node],
    terminal: Any,
) -> tuple[list[Node], list[tuple[Node, Node, Node]]]:
    """What each step adds, and the leaf of state that holds the running discount."""
    pairs = list(zip(costs, ends, strict=True))
    if isinstance(discount, int | float) and discount == 1:
        plain = terminal is None
        return [
            cost if plain else flat.call(jnp.add, cost, end) for cost, end in pairs
        ], []
    factor = flat.call(
        lambda: jnp.asarray(NONNEGATIVE.check("`discount`", discount), float)
    )
    if counts is not None:
        factor = flat.call(lambda flag, x: jnp.where(flag, x, 1), counts, factor)
    weight = flat.graph.input("state", factor, varies=True)

    def total(cost: Array, end: Array, weight: Array, factor: Array) -> Array:
        return (weight * (cost + factor * end)).astype(cost.dtype)

    totals = [flat.call(total, cost, end, weight, factor) for cost, end in pairs]
    following = flat.call(jnp.multiply, weight, factor)
    return totals, [(weight, flat.call(jnp.ones_like, factor), following)]
