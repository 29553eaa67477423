"""Tune an (s, S) inventory policy with Optax. Run with `make demo`.

Each period a random demand is met. If fewer than s units are left, an order costs 30
and restores the stock to S. A unit held costs 1 a period, and a unit short costs 5.
"""

import argparse
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

import jaxmvd as mvd
from examples.inventory_exact import exact_cost

PATHS, UPDATES = 1024, 300
START = 20.0, 60.0


def loss(policy: jax.Array, key: jax.Array) -> jax.Array:
    return mvd.models.Inventory(*policy)(key, paths=PATHS)


def plain_loss(policy: jax.Array, key: jax.Array) -> jax.Array:
    """The same mean without jaxmvd's rule. Autodiff sees nothing of the threshold."""
    model = mvd.models.Inventory(*policy)
    chain = model.process()

    def path(keys: jax.Array) -> jax.Array:
        return jax.lax.scan(chain.step, chain.init, keys)[1].sum()

    return jax.vmap(path)(jax.random.split(key, (PATHS, model.periods))).mean()


def compare_gradients(key: jax.Array) -> None:
    print(f"The gradient at (s, S) = {START}, with standard errors\n")
    print(f"{'':16}{'d/ds':>9}{'d/dS':>18}")
    for name, function in ("plain autodiff", plain_loss), ("jaxmvd", loss):
        found = mvd.estimate(function, jnp.array(START), key)
        cells = zip(found.grad, found.grad_stderr, strict=True)
        print(f"{name:16}" + "".join(f"{x:9.2f} +- {e:<5.2f}" for x, e in cells))
    exact = optimize.approx_fprime(START, exact_cost, 1e-5)
    print(f"{'exact':16}{exact[0]:9.2f}{exact[1]:18.2f}\n", flush=True)


def figure(file: str, key: jax.Array) -> None:
    """The README's picture."""
    import matplotlib.pyplot as plt

    def cost(s: jax.Array, key: jax.Array) -> jax.Array:
        return mvd.models.Inventory(s, 30)(key, paths=16)

    left, right = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")[1]
    paths = mvd.simulate(mvd.models.Inventory(5.5, 30).process(), 40, key, paths=3)
    mvd.plot.trajectories(paths, lambda state: state["position"], ax=left)
    left.axhline(5.5, color="0.4", linestyle=":")
    left.set(ylabel="stock", ylim=(0, None))
    mvd.plot.objective(cost, np.linspace(0, 14, 6), key, ax=right)
    right.set(xlabel="reorder level s", ylabel="expected cost")
    plt.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="a file to draw in, which needs Matplotlib")
    file = parser.parse_args().figure
    first, second = jax.random.split(jax.random.key(0))
    compare_gradients(first)
    optimizer = optax.adam(optax.cosine_decay_schedule(1.0, UPDATES))
    result = mvd.minimize(
        loss, jnp.array(START), optimizer, second, steps=UPDATES, progress=True
    )
    policy = np.asarray(result.params, float)
    best = optimize.minimize(exact_cost, START, method="Nelder-Mead")
    print(f"{'':8}{'s':>8}{'S':>8}{'exact cost':>12}")
    for name, (s, top) in ("start", START), ("tuned", policy), ("optimum", best.x):
        print(f"{name:8}{s:8.3f}{top:8.3f}{exact_cost((s, top)):12.1f}")
    excess = exact_cost(policy) / best.fun - 1
    print(f"\nThe tuned policy costs {excess:.4%} more than the optimum.")
    if file:
        figure(file, first)
    if excess > 0.002:
        sys.exit("That is more than the 0.2% allowed.")


if __name__ == "__main__":
    main()
