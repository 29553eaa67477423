"""Seven of SimOpt's problems, at its default factors, as `loss(x, key, paths)`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

import jaxmvd as mvd

ARCS = [(1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5)]
ARCS += [(4, 7), (5, 6), (5, 8), (6, 9), (7, 8), (8, 9)]
# A lead time above this has a chance below 1e-10.
LONGEST_LEAD = 28


def once(cost: Any, key: Array, paths: int) -> Array:
    chain = mvd.Chain(lambda state, key: (state, cost(key)), 0)
    return mvd.expect(chain, 1, key, paths=paths)


def newsvendor(x: Array, key: Array, paths: int) -> Array:
    """Buy at 5, sell at 9 and salvage at 1, under a Burr demand."""

    def cost(key: Array) -> Array:
        demand = jnp.sqrt(jnp.expm1(mvd.Exponential(20.0).sample(key)))
        return 4 * x[0] - 8 * jnp.minimum(demand, x[0])

    return once(cost, key, paths)


def queue(x: Array, key: Array, paths: int) -> Array:
    """The mean stay of 200 customers after 50, and the cost of the rate of service."""

    def step(state: Any, key: Array) -> Any:
        (stay, number), (arrival, service) = state, jax.random.split(key)
        wait = jnp.maximum(stay - mvd.Exponential(1.5).sample(arrival), 0)
        stay = wait + mvd.Exponential(jnp.maximum(x[0], 0.001)).sample(service)
        return (stay, number + 1), stay * (number >= 50) / 200

    chain = mvd.Chain(step, (0.0, 0))
    return mvd.expect(chain, 250, key, paths=paths) + 0.1 * x[0] ** 2


def inventory(x: Array, key: Array, paths: int) -> Array:
    """An (s, S) policy in s and S - s, with Poisson lead times, for 100 days after 20."""
    s, top = x[0], x[0] + x[1]

    def step(state: Any, key: Array) -> Any:
        (stock, position, coming, day), keys = state, jax.random.split(key)
        demand = mvd.Exponential(0.01).sample(keys[0])
        lead = jnp.minimum(mvd.Poisson(6.0).sample(keys[1]), LONGEST_LEAD)
        left, position = stock - demand, position - demand
        order = position < s
        amount = jnp.where(order, top - position, 0)
        late = jnp.maximum(-left, 0) - jnp.maximum(-stock, 0)
        cost = jnp.maximum(left, 0) + 4 * late + 36 * order + 2 * amount
        coming += amount * (jnp.arange(LONGEST_LEAD + 1) == lead)
        position = jnp.where(order, top, position)
        state = left + coming[0], position, jnp.append(coming[1:], 0), day + 1
        return state, cost * (day >= 20) / 100

    chain = mvd.Chain(step, (s, s, jnp.zeros(LONGEST_LEAD + 1), 0))
    return mvd.expect(chain, 120, key, paths=paths)


def mine(x: Array, key: Array, paths: int) -> Array:
    """The prices at which to start digging, to stop and to sell, for a year."""

    def step(state: Any, key: Array) -> Any:
        price, stock, digging = state
        drift = jnp.sign(100 - price) * abs(100 - price) ** 0.25
        price = jnp.clip(mvd.Normal(price + drift, 7.5).sample(key), 0, 200)
        digging = (stock < 7000) & (price >= jnp.where(digging, x[1], x[0]))
        stock += 100 * digging
        sold = stock * (price >= x[2])
        cost = 10_000 * digging + stock - sold - price * sold
        return (price, stock - sold, digging), cost

    return mvd.expect(mvd.Chain(step, (100.0, 0, False)), 364, key, paths=paths)


def network(x: Array, key: Array, paths: int) -> Array:
    """The longest path through 13 activities, and the cost of their speeds."""

    def cost(key: Array) -> Array:
        times, done = mvd.Exponential(1 / x).sample(key), [jnp.zeros(())] * 10
        for time, (start, end) in zip(times, ARCS, strict=True):
            done[end] = jnp.maximum(done[end], done[start] + time)
        return done[9]

    return once(cost, key, paths) + (1 / x).sum()


def likelihood(x: Array, key: Array, paths: int) -> Array:
    """Of a gamma whose shape is a multiple of another gamma."""

    def cost(key: Array) -> Array:
        first, second = jax.random.split(key)
        inner = mvd.Gamma(5.0).sample(first)
        outer = mvd.Gamma(2 * inner).sample(second)
        pairs = (outer, x[0] * inner), (inner, x[1])
        return sum(y - (a - 1) * jnp.log(y) + gammaln(a) for y, a in pairs)

    return once(cost, key, paths)


PROBLEMS = {
    "CNTNEWS-1": newsvendor,
    "MM1-1": queue,
    "SSCONT-1": inventory,
    "IRONORECONT-1": mine,
    "PARAMESTI-1": likelihood,
    "SAN-1": network,
    "FIXEDSAN-1": network,
}
