"""Models that several test files share."""

import functools

import jax.numpy as jnp

import jaxmvd as mvd
from jaxmvd import models


def inventory_chain(policy):
    return models.Inventory(*policy).process()


def inventory(policy, key, periods=200, **options):
    return models.Inventory(*policy, periods=periods)(key, **options)


def ruin(theta, key, r=0.3, cost="dividends", discount=1.0, **options):
    return models.Ruin(theta, r, discount=discount)(key, **options)[cost]


def queue(p, key, steps=100, **options):
    return models.SlottedQueue(p, steps=steps)(key, **options)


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


def walk(step, init, steps, terminal=None, paths=4096, **options):
    """The loss of a chain, whose functions take the parameters first."""

    def loss(params, key):
        end = terminal and functools.partial(terminal, params)
        chain = mvd.Chain(functools.partial(step, params), init, end)
        return mvd.expect(chain, steps, key, paths=paths, **options)

    return loss


def normal(key, shape=()):
    return mvd.Normal().sample(key, shape)
