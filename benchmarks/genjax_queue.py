"""GenJAX's `flip_mvd` on 25 unrolled steps of the queue. It runs in its own environment.

It prints the paths, mean, variance, time of the first call, and time a path.
"""

import json

import genjax
import jax
import jax.numpy as jnp
from genjax import adev

from benchmarks.measure import per_path, race


@adev.expectation
def total(p: jax.Array) -> jax.Array:
    length = total = 0.0
    for _ in range(25):
        length = jnp.clip(length + jnp.where(adev.flip_mvd(p), 1.0, -1.0), 0, 20)
        total += length
    return total


def main() -> None:
    slopes = jax.jit(jax.vmap(genjax.seed(total.grad_estimate), (0, None)))
    keys = jax.random.split(jax.random.key(0), 2**14)
    (found,) = race(per_path(lambda: slopes(keys, 0.4)))
    numbers = found.paths, found.mean, found.variance, found.compile, found.seconds
    print(json.dumps(list(map(float, numbers))))


if __name__ == "__main__":
    main()
