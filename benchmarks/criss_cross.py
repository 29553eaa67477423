"""A neural policy for the criss-cross network, trained by `Auto` and by REINFORCE.

Classes 1 and 3 each arrive at the rate 0.9, and share a server of rate 2. Class 1 goes on,
as class 2, to a server of rate 1. A step is one event of the uniformised chain. The network
gives the chance that the shared server takes class 1, and else it takes class 3 or idles.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmvd as mvd
from benchmarks.measure import table

RATES = np.array([0.9, 0.9, 2.0, 1.0])
PATHS, EVENTS, BATCHES = 32, 2000, 16
# A policy is judged as a table, which takes longer queues as this long.
LONGEST = 96


def logit(network: eqx.nn.MLP, jobs: jax.Array) -> jax.Array:
    return 4 * network(jnp.log1p(jobs) - 1.5)[0]


def chain(prefers: Callable[[jax.Array, jax.Array], jax.Array]) -> mvd.Chain:
    def step(jobs: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        which, choice = jax.random.split(key)
        event = mvd.Categorical(RATES / RATES.sum()).sample(which)
        first = (event == 2) & (jobs[0] > 0) & (prefers(jobs, choice) > 0)
        third = (event == 2) & (jobs[2] > 0) & ~first
        second = (event == 3) & (jobs[1] > 0)
        come, go = [event == 0, first, event == 1], [first, second, third]
        return jobs + jnp.array(come, int) - jnp.array(go, int), jobs.sum()

    return mvd.Chain(step, jnp.array([5, 6, 3]))


def loss(network: eqx.nn.MLP, key: jax.Array, method: Any) -> jax.Array:
    drawn = chain(
        lambda jobs, key: mvd.Bernoulli(logits=logit(network, jobs)).sample(key)
    )
    return mvd.expect(drawn, EVENTS, key, paths=PATHS, method=method) / EVENTS


@eqx.filter_jit
def long_run(network: eqx.nn.MLP, keys: jax.Array) -> jax.Array:
    """The mean number of jobs under each key, if the likelier choice is always made."""
    states = jnp.indices((LONGEST,) * 3)
    choices = jax.vmap(logit, (None, 1))(network, states.reshape(3, -1)) > 0
    choices = choices.reshape(states.shape[1:])
    greedy = chain(lambda jobs, _: choices[*jnp.minimum(jobs, LONGEST - 1)])
    horizon = mvd.SteadyState(400_000, warmup=40_000, tolerance=np.inf)
    return jax.lax.map(lambda key: mvd.expect(greedy, horizon, key, paths=64), keys)


def train(method: Any, updates: int, rate: float) -> list[Any]:
    start, key, fresh = jax.random.split(jax.random.key(0), 3)
    network = eqx.nn.MLP(3, 1, 16, 1, jnp.tanh, key=start)
    adam = optax.adam(optax.cosine_decay_schedule(rate, updates))
    own, began = functools.partial(loss, method=method), time.process_time()
    network = mvd.minimize(own, network, adam, key, steps=updates).params
    seconds = time.process_time() - began
    jobs = np.asarray(long_run(network, jax.random.split(fresh, BATCHES)))
    found = f"{jobs.mean():.2f} ± {jobs.std(ddof=1) / BATCHES**0.5:.2f}"
    return [
        f"`{type(method).__name__}()`",
        rate,
        updates * PATHS * EVENTS,
        found,
        seconds,
    ]


def report() -> str:
    """`Score()` is REINFORCE with a baseline. It also gets more events, at three rates."""
    rows = [train(mvd.Auto(), 200, 0.03), train(mvd.Score(), 200, 0.03)]
    rows += [train(mvd.Score(), 4000, rate) for rate in (0.003, 0.01, 0.03)]
    header = ["Method", "Learning rate", "Events of paths", "Mean jobs", "CPU seconds"]
    return table(header, rows)


if __name__ == "__main__":
    print(report())
