"""Models that several test files share."""

import jax.numpy as jnp

import jaxmvd as mvd


def inventory_chain(policy):
    s, top = policy

    def step(stock, key):
        left = stock - mvd.Exponential(rate=0.1).sample(key)
        order = left < s
        cost = jnp.maximum(left, 0) + 5 * jnp.maximum(-left, 0) + 30 * order
        return jnp.where(order, top, left), cost

    return mvd.Chain(step, top)


def inventory(policy, key, periods=200, **options):
    return mvd.expect(inventory_chain(policy), periods, key, **options)


def ruin(theta, key, r=0.3, cost=None, discount=1.0, **options):
    def step(x, key):
        following = (1 - r) * x + mvd.Normal(0.1, 1).sample(key)
        return following, r * x if cost is None else cost

    until = mvd.Until(lambda x: x <= -theta, discount=discount)
    return mvd.expect(mvd.Chain(step, 0.3), until, key, **options)


def queue(p, key, steps=100, **options):
    def step(length, key):
        length = jnp.clip(length + 2 * mvd.Bernoulli(p).sample(key) - 1, 0, 20)
        return length, length

    return mvd.expect(mvd.Chain(step, 0), steps, key, **options)


def once(cost, paths=4096, **options):
    """The loss of a chain that takes one step, of cost `cost(params, key)`."""

    def loss(params, key):
        chain = mvd.Chain(lambda state, key: (state, cost(params, key)), 0)
        return mvd.expect(chain, 1, key, paths=paths, **options)

    return loss


def reflecting(theta):
    """The periodic embedded chain of an M/M/1/N queue on 0..10."""
    up = jnp.full(11, 1 / (1 + theta)).at[0].set(1).at[10].set(0)
    return jnp.diag(up[:-1], 1) + jnp.diag(1 - up[1:], -1)
