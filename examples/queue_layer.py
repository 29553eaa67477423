"""A queue as one layer of an Equinox model, trained end to end.

A network turns a day's features into the load on a help desk. The queue turns the load
into waiting, and a last layer turns that into complaints, which are all that is
observed. Run with `python -m examples.queue_layer`.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxmvd as mvd

DAYS, BATCH, STEPS, TOO_MANY = 512, 32, 600, 8


def mean_length(load: jax.Array, key: jax.Array, paths: int) -> jax.Array:
    return mvd.models.SlottedQueue(load, steps=60)(key, paths=paths) / 60


class Complaints(eqx.Module):
    encoder: eqx.nn.MLP
    head: eqx.nn.Linear

    def __init__(self, key: jax.Array) -> None:
        first, second = jax.random.split(key)
        self.encoder = eqx.nn.MLP(
            2, "scalar", 16, 1, jnp.tanh, jax.nn.sigmoid, key=first
        )
        head = eqx.nn.Linear("scalar", "scalar", key=second)
        self.head = eqx.tree_at(lambda x: x.weight, head, jnp.ones((1, 1)))

    def __call__(self, day: jax.Array, key: jax.Array, paths: int = 16) -> jax.Array:
        return self.head(mean_length(self.encoder(day), key, paths))


def truth(day: jax.Array, key: jax.Array, paths: int) -> jax.Array:
    """The source of the made-up data. A day has its heat, and the size of a promotion."""
    load = jax.nn.sigmoid(0.3 * day[0] ** 2 + 0.5 * day[1] - 0.3)
    return 1 + 1.5 * mean_length(load, key, paths)


def main() -> None:
    keys = jax.random.split(jax.random.key(0), 5)
    days = jax.random.uniform(keys[0], (DAYS, 2), minval=-1.5, maxval=1.5)
    seen = jax.vmap(truth, (0, 0, None))(days, jax.random.split(keys[1], DAYS), 4)

    def loss(model: Complaints, key: jax.Array) -> jax.Array:
        choice, noise = jax.random.split(key)
        batch = jax.random.randint(choice, BATCH, 0, DAYS)
        predict = jax.vmap(jax.vmap(model), (None, 0))
        # The square of one estimate would be biased. The product of two is not.
        errors = predict(days[batch], jax.random.split(noise, (2, BATCH))) - seen[batch]
        return errors.prod(0).mean()

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))
    model = mvd.minimize(
        loss, Complaints(keys[2]), optimizer, keys[3], steps=STEPS
    ).params

    week = jnp.array([[0, -1], [0.3, 0], [1.2, 0.8], [-0.2, 1.3], [-1.3, -1]])
    ours, exact = (
        jax.vmap(lambda day, f=f: f(day, keys[4], 4096))(week) for f in (model, truth)
    )
    names = "Monday Tuesday Wednesday Thursday Friday".split()
    print(f"{'complaints':12}{'forecast':>9}{'true mean':>11}")
    for name, forecast, mean in zip(names, ours, exact, strict=True):
        print(f"{name:12}{forecast:9.1f}{mean:11.1f}")
    busy = [name for name, x in zip(names, ours, strict=True) if x > TOO_MANY]
    print(f"\nOpen a second desk on {' and '.join(busy) or 'no day'}.")
    if (abs(ours - exact) > 1.5).any():
        sys.exit("A forecast is far from the true mean.")


if __name__ == "__main__":
    main()
