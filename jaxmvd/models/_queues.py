"""Queues at one server."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

import jaxmvd as mvd

from ._base import Model, Real, count, real


class Lindley(Model):
    """The mean wait at a GI/G/1 queue in its steady state, over `customers`.

    Use it to weigh the speed of a server against waiting. The wait excludes service.

    Args:
        service: The law of a service time.
        interarrival: The law of the time between arrivals.
        customers: How many are averaged, after the warm-up.

    Examples:
        >>> queue = mvd.models.Lindley(service=mvd.Exponential(2.0))
        >>> found = queue(jax.random.key(0), paths=128)
        >>> print(f"{found:.1f}")
        0.5
    """

    service: mvd.Distribution
    interarrival: mvd.Distribution = eqx.field(default_factory=mvd.Exponential)
    customers: int = count(2000, least=1)

    def process(self) -> mvd.Chain:
        def step(wait: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            first, second = jax.random.split(key)
            excess = self.service.sample(first) - self.interarrival.sample(second)
            return jnp.maximum(wait + excess, 0), wait

        return mvd.Chain(step, 0.0)

    def horizon(self) -> mvd.SteadyState:
        return mvd.SteadyState(self.customers)


class SlottedQueue(Model):
    """The sum of the lengths after each step of a queue that starts empty.

    Use it as the simplest model with a discrete draw. It grows by one with the
    probability `up`, or else shrinks, within 0..`capacity`.

    Args:
        up: The chance that it grows in a step.
        capacity: The greatest length.
        steps: The horizon.

    Examples:
        >>> queue = mvd.models.SlottedQueue(up=0.5, capacity=1, steps=10)
        >>> found = queue(jax.random.key(0), paths=1024)
        >>> print(f"{found:.0f}")
        5
    """

    up: Real = real(0.4)
    capacity: int = count(20)
    steps: int = count(100)

    def process(self) -> mvd.Chain:
        def step(length: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            length += 2 * mvd.Bernoulli(self.up).sample(key) - 1
            length = jnp.clip(length, 0, self.capacity)
            return length, length

        return mvd.Chain(step, 0)

    def horizon(self) -> mvd.Steps:
        return mvd.Steps(self.steps)


class MM1N(Model):
    """An M/M/1/N queue in its steady state, over a time of `duration`.

    Use it to weigh service against waiting and losses. The costs are its mean "length",
    and the rate at which arrivals are "lost".

    Args:
        arrival: The rate of arrivals.
        service: The rate of service.
        capacity: The most customers, with the one in service.
        duration: The time that is averaged, after the warm-up.

    Examples:
        >>> queue = mvd.models.MM1N(arrival=1.0, service=1.0, capacity=2)
        >>> found = queue(jax.random.key(0), paths=64)
        >>> print(f"{found['length']:.1f}")
        1.0
    """

    arrival: Real = real(1.0)
    service: Real = real(1.5)
    capacity: int = count(10)
    duration: float = eqx.field(default=1000, static=True)

    def process(self) -> mvd.JumpProcess:
        return mvd.JumpProcess(
            rates=lambda n: [
                self.arrival * (n < self.capacity),
                self.service * (n > 0),
            ],
            jump=lambda n, event: n + 1 - 2 * event,
            init=0,
            cost=lambda n: {"length": n, "lost": self.arrival * (n == self.capacity)},
        )

    def horizon(self) -> mvd.SteadyState:
        return mvd.SteadyState(self.duration)
