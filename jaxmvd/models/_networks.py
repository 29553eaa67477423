"""Networks of queues, and of reactions."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

import jaxmvd as mvd

from ._base import Model, Real, count, real


def _check_shapes(**given: tuple[Any, tuple[int, ...]]) -> None:
    for name, (value, shape) in given.items():
        if np.shape(value) != shape:
            raise ValueError(
                f"`{name}` must have shape {shape}, not {np.shape(value)}."
            )


def _as_counts(value: Any) -> Any:
    """Nested tuples of ints, which can be static."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or (array < 0).any():
        raise ValueError(f"Counts must be integers of at least 0, but got {value!r}.")
    return tuple(map(_as_counts, array)) if array.ndim else int(array)


def _as_scalars(values: Any) -> tuple[Real, ...]:
    return tuple(value * 1.0 for value in values)


def _counts() -> Any:
    return eqx.field(static=True, converter=_as_counts)


def _pass_on(jobs: Array, node: Array, routing: ArrayLike, key: PRNGKeyArray) -> Array:
    target = mvd.Categorical(jnp.asarray(routing)[node]).sample(key)
    nodes = jnp.arange(len(jobs))
    return jobs + (nodes == target) - (nodes == node)


class RoutingNetwork(Model):
    """A closed network of exponential servers, in uniformised steps.

    Use it to tune the rates and the routes of a Markovian network. Each step one node,
    chosen in proportion to `rates`, sends on a job if it has one. The total is the sum
    of each node's lengths after each step.

    Args:
        rates: The service rate of each node.
        routing: `routing[i, j]` is the chance that a job goes from node i to node j.
        jobs: How many start at each node.
        steps: The horizon.

    Examples:
        >>> ring = mvd.models.RoutingNetwork([1, 1], [[0, 1], [1, 0]], jobs=[2, 0])
        >>> found = ring(jax.random.key(0), paths=64)
        >>> print((found / ring.steps).round())
        [1. 1.]
    """

    rates: ArrayLike = real()
    routing: ArrayLike = real()
    jobs: Sequence[int] = _counts()
    steps: int = count(100)

    def process(self) -> mvd.Chain:
        size = len(self.jobs)
        _check_shapes(rates=(self.rates, (size,)), routing=(self.routing, (size, size)))

        def step(jobs: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            clock, route = jax.random.split(key)
            node = mvd.Categorical(self.rates / jnp.sum(self.rates)).sample(clock)
            moved = _pass_on(jobs, node, self.routing, route)
            jobs = jnp.where(jobs[node] > 0, moved, jobs)
            return jobs, jobs

        return mvd.Chain(step, jnp.array(self.jobs))

    def horizon(self) -> mvd.Steps:
        return mvd.Steps(self.steps)


class ClosedNetwork(Model):
    """The length of each queue of a closed network at the time `t`.

    Use it where service times are not exponential.

    Args:
        services: The law of a service time at each node.
        jobs: How many start at each node.
        routing: `routing[i, j]` is the chance that a job goes from node i to node j. By
            default jobs go round in a cycle.
        t: The horizon.

    Examples:
        >>> services = [mvd.Uniform(0.9, 1.1), mvd.Uniform(2.0, 3.0)]
        >>> ring = mvd.models.ClosedNetwork(services, jobs=[2, 0], t=1.5)
        >>> found = ring(jax.random.key(0), paths=4)
        >>> print(found)
        [1. 1.]
    """

    services: Sequence[mvd.Distribution]
    jobs: Sequence[int] = _counts()
    routing: ArrayLike | None = None
    t: Real = real(2.0)

    def process(self) -> mvd.EventSystem:
        size = len(self.services)
        _check_shapes(jobs=(self.jobs, (size,)))

        def fire(jobs: Array, node: Array, key: PRNGKeyArray) -> Array:
            if self.routing is None:
                leaves = jnp.arange(size) == node
                return jobs - leaves + jnp.roll(leaves, 1)
            _check_shapes(routing=(jnp.asarray(self.routing), (size, size)))
            return _pass_on(jobs, node, self.routing, key)

        start = jnp.array(self.jobs)
        return mvd.EventSystem(
            self.services, lambda x: x > 0, fire, start, None, jnp.asarray
        )

    def horizon(self) -> mvd.Time:
        return mvd.Time(self.t)


class ReactionNetwork(Model):
    """The count of each species at the time `t`, under mass action.

    Use it to fit rates to counts, or for the sensitivity of a species to them. A
    reaction's rate is its constant times the number of ways to choose its reactants.

    Args:
        rates: The constant of each reaction. In a list, those that are not differentiated
            get no phantoms, which lowers the variance.
        reactants: How many of each species a reaction uses, with a row for each.
        products: How many it makes.
        init: The first counts.
        t: The horizon, or an increasing vector of times, each of which gets a row.

    Examples:
        >>> decay = mvd.models.ReactionNetwork([1.0], [[1]], [[0]], init=[30], t=1.0)
        >>> found = decay(jax.random.key(0), paths=1024)
        >>> print(found.round())
        [11.]
    """

    rates: Sequence[Real] = eqx.field(converter=_as_scalars)
    reactants: Sequence[Sequence[int]] = _counts()
    products: Sequence[Sequence[int]] = _counts()
    init: Sequence[int] = _counts()
    t: Real = real(1.0)

    @classmethod
    def gene_expression(
        cls, rates: Any = (2.0, 0.25, 10.0, 1.0), t: Real = 30.0
    ) -> "ReactionNetwork":
        """mRNA and protein from none. The rates make and degrade each in turn.

        Use it as a small network whose means are known.

        Args:
            rates: Those of transcription, decay of mRNA, translation and decay of
                protein.
            t: The horizon.

        Returns:
            The network, whose species are mRNA and protein.

        Examples:
            >>> mvd.models.ReactionNetwork.gene_expression().init
            (0, 0)
        """
        reactants = (0, 0), (1, 0), (1, 0), (0, 1)
        products = (1, 0), (0, 0), (1, 1), (0, 0)
        return cls(rates, reactants, products, (0, 0), t)

    def process(self) -> mvd.JumpProcess:
        shape = len(self.reactants), len(self.init)
        _check_shapes(
            rates=(range(len(self.rates)), shape[:1]),
            reactants=(self.reactants, shape),
            products=(self.products, shape),
        )
        changes = jnp.asarray(np.subtract(self.products, self.reactants))

        def rates(counts: Array) -> list[Real]:
            found = list(self.rates)
            for reaction, species in np.ndindex(shape):
                for taken in range(self.reactants[reaction][species]):
                    found[reaction] *= jnp.maximum(counts[species] - taken, 0) / (
                        taken + 1
                    )
            return found

        def jump(counts: Array, reaction: Array) -> Array:
            return counts + changes[reaction]

        return mvd.JumpProcess(rates, jump, jnp.array(self.init), terminal=jnp.asarray)

    def horizon(self) -> mvd.Time:
        return mvd.Time(self.t)
