"""One CPU device beside a mesh with a device for each core, in a process of its own."""

import functools

import jax

from benchmarks.measure import on_each_core, race, table, timed
from jaxmvd import models

WORK = {
    "Inventory": (lambda x, key, **how: models.Inventory(x)(key, **how), 10.0, 2**16),
    "Ruin": (lambda x, key, **how: models.Ruin(x)(key, **how)["dividends"], 0.0, 2**20),
    "Queue, 1,000 steps": (
        lambda x, key, **how: models.SlottedQueue(x, steps=1000)(key, **how),
        0.4,
        2**15,
    ),
}


def report() -> str:
    return on_each_core("benchmarks.devices")


def main() -> None:
    mesh, rows = jax.make_mesh((jax.device_count(),), ("paths",)), []
    for name, (loss, point, paths) in WORK.items():
        slopes = (
            functools.partial(jax.grad(loss), paths=paths, mesh=x) for x in (None, mesh)
        )
        runs = (functools.partial(jax.jit(x), point, jax.random.key(0)) for x in slopes)
        one, many = (
            x.seconds * 1e6 for x in race(*(timed(run, paths) for run in runs))
        )
        rows.append([name, one, many, one / many])
    print(table(("Gradient", "µs a path", f"On {mesh.size} devices", "Gain"), rows))


if __name__ == "__main__":
    main()
