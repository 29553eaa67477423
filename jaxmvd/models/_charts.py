"""Control charts. The total of each is its run length."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

import jaxmvd as mvd

from ._base import Model, Real, count, real


class Cusum(Model):
    """c <- max(0, c + N(`mean`, 1) - `allowance`) from 0, until c > `limit`.

    Use it to set the limit of a chart for a lasting rise in a mean. The total is the
    run length.

    Args:
        limit: The level of the alarm.
        mean: That of the observations, in standard deviations. In control it is 0.
        allowance: What is taken off each, usually half the rise to detect.
        max_steps: A longer run is an error.

    Examples:
        >>> chart = mvd.models.Cusum(limit=3.0, mean=2.0)
        >>> found = chart(jax.random.key(0), paths=1024)
        >>> print(f"{found:.0f}")
        3
    """

    limit: Real = real(3.0)
    mean: Real = real(0.0)
    allowance: Real = real(0.5)
    max_steps: int = count(100_000, least=1)

    def process(self) -> mvd.Chain:
        def step(total: Array, key: PRNGKeyArray) -> tuple[Array, int]:
            total += mvd.Normal(self.mean, 1).sample(key) - self.allowance
            return jnp.maximum(total, 0), 1

        return mvd.Chain(step, 0.0)

    def horizon(self) -> mvd.Until:
        return mvd.Until(lambda total: total > self.limit, self.max_steps)


class Ewma(Model):
    """z <- (1 - `weight`) z + `weight` N(`mean`, 1) from 0.

    Use it to set a chart for a shift in either direction. The total is the run length.
    It stops when z is `limit` of its long-run standard deviations from 0.

    Args:
        limit: The level of the alarm.
        weight: That of the newest observation, above 0 and at most 1.
        mean: That of the observations, in standard deviations. In control it is 0.
        max_steps: A longer run is an error.

    Examples:
        >>> chart = mvd.models.Ewma(limit=1.0, weight=1.0)
        >>> found = chart(jax.random.key(0), paths=4096)
        >>> print(f"{found:.0f}")
        3
    """

    limit: Real = real(2.0)
    weight: Real = real(0.5)
    mean: Real = real(0.0)
    max_steps: int = count(100_000, least=1)

    def process(self) -> mvd.Chain:
        def step(z: Array, key: PRNGKeyArray) -> tuple[Array, int]:
            sample = mvd.Normal(self.mean, 1).sample(key)
            return (1 - self.weight) * z + self.weight * sample, 1

        return mvd.Chain(step, 0.0)

    def horizon(self) -> mvd.Until:
        bound = self.limit * jnp.sqrt(self.weight / (2 - self.weight))
        return mvd.Until(lambda z: abs(z) > bound, self.max_steps)
