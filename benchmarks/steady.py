"""`SteadyState` over long windows, and `finite.stationary` beside QuantEcon."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import quantecon

import jaxmvd as mvd
from benchmarks.growth import megabytes
from benchmarks.measure import race, table, timed
from jaxmvd import finite, models

PATHS = 2048


def contracting(p: jax.Array) -> mvd.Chain:
    return mvd.Chain(lambda x, key: (0.9 * x + mvd.Bernoulli(p).sample(key), x), 3.0)


CHAINS = {
    "Inventory": (lambda s: models.Inventory(s).process(), 10.0),
    "Queue": (lambda p: models.SlottedQueue(p).process(), 0.4),
    "x ← 0.9 x + Bernoulli(p)": (contracting, 0.3),
}


def slope(
    chain: Callable[..., mvd.Chain], steps: int, paths: int
) -> Callable[..., jax.Array]:
    horizon = mvd.SteadyState(steps, tolerance=np.inf)
    return jax.grad(lambda x, key: mvd.expect(chain(x), horizon, key, paths=paths))


def windows() -> str:
    rows, lengths = [], (10**3, 10**4, 10**5)
    keys = jax.random.split(jax.random.key(0), PATHS)
    for name, (chain, point) in CHAINS.items():
        runs = (jax.jit(jax.vmap(slope(chain, n, 1), (None, 0))) for n in lengths)
        scaled = [
            n * float(run(point, keys).var())
            for n, run in zip(lengths, runs, strict=True)
        ]
        sizes = [megabytes(slope(chain, n, 1024), point) for n in lengths[::2]]
        rows.append([name, *scaled, max(scaled) / min(scaled), sizes[1] / sizes[0]])
    header = "Chain", "10³ steps", "10⁴", "10⁵", "Largest / least", "Memory, 10⁵ / 10³"
    return table(header, rows)


def elimination() -> str:
    rows = []
    with jax.enable_x64():
        for size in 200, 2000:
            matrix = np.random.default_rng(0).dirichlet(np.ones(size), size)
            mean = lambda P: finite.stationary(P) @ jnp.arange(len(P))  # noqa: E731
            runs = quantecon.gth_solve, jax.jit(mean), jax.jit(jax.value_and_grad(mean))
            found = race(*(timed(functools.partial(x, matrix)) for x in runs), rounds=3)
            ratio = found[2].seconds / found[0].seconds
            rows.append(
                [size, *(1e3 * x.seconds for x in found), ratio, found[2].compile]
            )
    header = "States", "`gth_solve`, ms", "Value, ms", "Value and gradient, ms"
    return table((*header, "Over `gth_solve`", "First call, s"), rows)
