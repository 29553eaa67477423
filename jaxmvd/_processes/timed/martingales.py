"""Dynkin's martingales of a jump process, as more costs.

For a function φ of the state and the time, φ at the end, less φ at the start, less the
integral of its generator, has the mean 0 whatever the parameters. If φ were the expected
total to come, it would be all the noise of the total. Here φ is a number of the state
times a weight that decays backwards from the end of the horizon.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..._analysis.dependence import find_dependence
from ..._core.hints import store
from ..._graph.nodes import Node
from ..._graph.program import Program
from ..._tracing.builder import Builder
from ..._tracing.signals import tagged
from .dynamics import Scalar

# How often each weight falls by e over the horizon. Sums of these come close to any decay
# in their range.
_DECAYS = np.append(0, 2 * 4 ** np.arange(4))
_MOST_NUMBERS, _MOST_EVENTS = 8, 24
# Beside a larger number, float32 would lose the small terms.
_LARGEST = 2.0**17

Weights = Float[Array, " weights"]


def with_martingales(
    program: Program, differentiated: Sequence[Node]
) -> Program | None:
    """For a jump process whose only site in a step is its race."""
    graph, stage, tags = program.graph, program.transition, tagged(program)
    assert stage.done is not None
    moving = find_dependence(program, differentiated).moving
    # What changes between events has no martingale of this kind.
    with_time = [tags[name] for name in ("sojourn", "passed") if name in tags]
    rows = [
        (leaf, following)
        for leaf, following in zip(program.state, stage.state, strict=True)
        if leaf not in moving
        and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
        and not any(map(following.descends, with_time))
    ]
    size, rates = sum(leaf.size for leaf, _ in rows), tags["rates"]
    if program.weight or not 0 < size <= _MOST_NUMBERS or rates.size > _MOST_EVENTS:
        return None
    call, (leaves, following) = Builder(graph).call, zip(*rows, strict=True)
    before, after = call(_numbers, *leaves), call(_numbers, *following)

    def successor(event: int) -> dict[Node, Node]:
        wait = call(jnp.zeros_like, tags["wait"])
        index = call(lambda x: jnp.full_like(x, event), tags["event"])
        return graph.substitute(after, {tags["wait"]: wait, tags["event"]: index})

    successors = [successor(event) for event in range(rates.size)]
    timed = "end" in tags and program.tolerance is None
    clock = [tags["now"], tags["end"]] if timed else []
    weights = call(_weights, tags["sojourn"], *clock)
    costs = []
    for old, new in zip(before, after, strict=True):
        drift = call(_drift, rates, old, *(nodes[new] for nodes in successors))
        costs.append(
            call(_increments, program.step, stage.done, old, new, drift, *weights)
        )
    zeros = tuple(call(jnp.zeros_like, cost) for cost in costs)
    return dataclasses.replace(
        program,
        start=dataclasses.replace(program.start, costs=program.start.costs + zeros),
        transition=dataclasses.replace(stage, costs=(*stage.costs, *costs)),
    )


def _numbers(*leaves: Array) -> list[Scalar]:
    def bounded(number: Array) -> Scalar:
        number = lax.stop_gradient(number).astype(float)
        end = jnp.where(number < 0, -_LARGEST, _LARGEST)
        return jnp.where(abs(number) < _LARGEST, number, end)

    return [bounded(number) for leaf in leaves for number in leaf.ravel()]


def _drift(rates: Array, before: Scalar, *successors: Scalar) -> Scalar:
    terms = (rates[k] * (after - before) for k, after in enumerate(successors))
    return store(functools.reduce(jnp.add, terms))


def _weights(wait: Scalar, *clock: Scalar) -> tuple[Weights, Weights, Weights]:
    """The weights before and after the wait, and their integrals over it."""
    if not clock:
        return jnp.ones(1), jnp.ones(1), wait[None]
    now, end = lax.stop_gradient(clock)
    unit = jnp.maximum(end, 1e-30)

    def weights(time: Scalar) -> Weights:
        # Powers of one number, since XLA would store a vector of `exp` across the lanes.
        power = store(jnp.exp(_DECAYS[1] * (time - end) / unit))
        found = jnp.ones(len(_DECAYS))
        for decay in _DECAYS[1:]:
            found, power = jnp.where(_DECAYS == decay, power, found), power**4
        return found

    before, after = weights(now), weights(now + wait)
    integral = (after - before) * (unit / np.maximum(_DECAYS, 1))
    return before, after, jnp.where(_DECAYS > 0, integral, wait)


def _increments(
    step: UInt32[Array, ""],
    done: Bool[Array, ""],
    before: Scalar,
    after: Scalar,
    drift: Scalar,
    early: Weights,
    late: Weights,
    integral: Weights,
) -> Weights:
    """φ is paid at the ends alone. The noise of merging pairs is then in it too."""
    held = late - jnp.where(step == 0, 0, early)
    return jnp.where(done, late * after, 0) - held * before - integral * drift
