"""Models of other kinds than the workloads, to see whether the gains carry over.

OTHERS[name] = (model, point, the steps of central differences).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import jaxmvd as mvd

Model = Callable[[jax.Array], tuple[Any, Any]]
OTHERS: dict[str, tuple[Model, np.ndarray, np.ndarray]] = {}


def other(point: list[float], steps: Any) -> Callable[[Model], Model]:
    def add(model: Model) -> Model:
        at = np.array(point, float)
        OTHERS[model.__name__] = model, at, np.broadcast_to(steps, at.shape)
        return model

    return add


@other([0.2, 80.0], [0.01, 1.5])
def worst_of(t: jax.Array) -> tuple:
    """A note that pays unless one of 5 assets falls below a barrier in 24 months."""

    def step(state: tuple, key: jax.Array) -> tuple:
        spot, alive = state
        z = jr.normal(key, (6,))
        z = 0.6 * z[0] + 0.8 * z[1:]
        spot = spot * jnp.exp(-(t[0] ** 2) / 24 + t[0] / 12**0.5 * z)
        return (spot, alive & (spot.min() > t[1])), 0.0

    start = jnp.full(5, 110.0), True
    return mvd.Chain(step, start, lambda state: state[1] * state[0].mean()), 24


@other([0.25, 100.0], [0.015, 2.0])
def basket(t: jax.Array) -> tuple:
    """A digital option on the mean of 8 assets, after 12 steps."""

    def step(spot: jax.Array, key: jax.Array) -> tuple:
        return spot * jnp.exp(t[0] / 12**0.5 * jr.normal(key, (8,))), 0.0

    return mvd.Chain(step, jnp.full(8, 100.0), lambda x: 1.0 * (x.mean() > t[1])), 12


@other([0.3, 0.1], [0.015, 0.005])
def epidemic(t: jax.Array) -> tuple:
    """Infections among 1,000 people in 60 days, by binomial counts."""

    def step(state: tuple, key: jax.Array) -> tuple:
        (well, ill), keys = state, jr.split(key)
        new = mvd.Binomial(well, 1 - jnp.exp(-t[0] * ill / 1000)).sample(keys[0])
        cured = mvd.Binomial(ill, t[1]).sample(keys[1])
        return (well - new, ill + new - cured), 1.0 * new

    return mvd.Chain(step, (990, 10)), 60


@other([0.12, 0.15], [0.008, 0.008])
def agents(t: jax.Array) -> tuple:
    """Days of illness among 100 agents on a ring, in 30 days."""

    def step(ill: jax.Array, key: jax.Array) -> tuple:
        near = sum(jnp.roll(ill, by) for by in (-2, -1, 1, 2))
        chance = jnp.where(ill == 1, 1 - t[1], 1 - (1 - t[0]) ** near)
        ill = jr.bernoulli(key, chance).astype(int)
        return ill, 1.0 * ill.sum()

    return mvd.Chain(step, (jnp.arange(100) % 20 == 0).astype(int)), 30


@other([1.0, 2.0, 0.5, 0.5], 0.2)
def balance(t: jax.Array) -> tuple:
    """The steps for which a random policy keeps a pole up, of 100, with a done flag."""

    def step(state: tuple, key: jax.Array) -> tuple:
        x, done = state
        force = 2.0 * jr.bernoulli(key, jax.nn.sigmoid(5 * x @ t)) - 1
        change = jnp.array([x[1], 3 * x[0] - 3 * force, x[3], force])
        x = x + 0.05 * change
        return (x, done | (abs(x[0]) > 0.2) | (abs(x[2]) > 1)), 1.0 * ~done

    return mvd.Chain(step, (jnp.zeros(4), False)), 100


@other([4.0, 1.0], [0.12, 0.1])
def late_customers(t: jax.Array) -> tuple:
    """Customers of 150 who wait too long for one of 5 servers."""

    def step(work: jax.Array, key: jax.Array) -> tuple:
        keys = jr.split(key)
        work = jnp.maximum(work - jr.exponential(keys[0]), 0)
        first = jnp.argmin(work)
        late = work[first] > t[1]
        return work.at[first].add(t[0] * jr.exponential(keys[1])), 1.0 * late

    return mvd.Chain(step, jnp.zeros(5)), 150


@other([45.0, 55.0], 1.0)
def battery(t: jax.Array) -> tuple:
    """The profit of 96 hours of buying below one price and selling above another."""

    def step(state: tuple, key: jax.Array) -> tuple:
        price, charge = state
        price = 50 + 0.8 * (price - 50) + 5 * jr.normal(key)
        trade = 1 * ((price < t[0]) & (charge < 4)) - ((price > t[1]) & (charge > 0))
        return (price, charge + trade), -trade * price

    return mvd.Chain(step, (50.0, 0)), 96


@other([0.1, 1.0], [0.005, 0.04])
def neurons(t: jax.Array) -> tuple:
    """Spikes of 10 coupled leaky neurons in 100 steps, in the input and the threshold."""

    def step(volts: jax.Array, key: jax.Array) -> tuple:
        volts = 0.9 * volts + t[0] + 0.1 * jr.normal(key, (10,))
        spikes = volts > t[1]
        return jnp.where(spikes, 0, volts + 0.02 * spikes.sum()), 1.0 * spikes.sum()

    return mvd.Chain(step, jnp.zeros(10)), 100
