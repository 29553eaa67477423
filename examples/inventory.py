"""Tune an (s, S) inventory policy with Optax. Run with `make demo`.

Each period a random demand is met. If fewer than s units are left, an order costs 30
and restores the stock to S. A unit held costs 1 a period, and a unit short costs 5.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize
from tqdm import trange

import jaxmvd as mvd
from examples.inventory_exact import exact_cost

PERIODS, PATHS, UPDATES = 200, 1024, 300
START = 20.0, 60.0


def step(policy: jax.Array, stock: jax.Array, key: jax.Array) -> tuple[jax.Array, ...]:
    s, top = policy
    left = stock - mvd.Exponential(rate=0.1).sample(key)
    order = left < s
    cost = jnp.maximum(left, 0) + 5 * jnp.maximum(-left, 0) + 30 * order
    return jnp.where(order, top, left), cost


def loss(policy: jax.Array, key: jax.Array) -> jax.Array:
    chain = mvd.Chain(functools.partial(step, policy), init=policy[1])
    return mvd.expect(chain, PERIODS, key, paths=PATHS)


def plain_loss(policy: jax.Array, key: jax.Array) -> jax.Array:
    """The same mean without jaxmvd's rule. Autodiff sees nothing of `left < s`."""

    def path(keys: jax.Array) -> jax.Array:
        return jax.lax.scan(functools.partial(step, policy), policy[1], keys)[1].sum()

    return jax.vmap(path)(jax.random.split(key, (PATHS, PERIODS))).mean()


value_and_grad = jax.jit(jax.value_and_grad(loss))


def compare_gradients(key: jax.Array) -> None:
    policy, keys = jnp.array(START), jax.random.split(key, 32)
    plain = jax.jit(jax.grad(plain_loss))
    print(f"The gradient at (s, S) = {START}, with standard errors\n")
    print(f"{'':16}{'d/ds':>9}{'d/dS':>18}")
    for name, draws in (
        ("plain autodiff", [plain(policy, key) for key in keys]),
        ("jaxmvd", [value_and_grad(policy, key)[1] for key in keys]),
    ):
        errors = np.std(draws, 0, ddof=1) / np.sqrt(len(draws))
        cells = zip(np.mean(draws, 0), errors, strict=True)
        print(f"{name:16}" + "".join(f"{x:9.2f} +- {e:<5.2f}" for x, e in cells))
    exact = optimize.approx_fprime(START, exact_cost, 1e-5)
    print(f"{'exact':16}{exact[0]:9.2f}{exact[1]:18.2f}\n", flush=True)


def tune(key: jax.Array) -> np.ndarray:
    optimizer = optax.adam(optax.cosine_decay_schedule(1.0, UPDATES))
    update = jax.jit(optimizer.update)
    policy = jnp.array(START)
    state = optimizer.init(policy)
    progress = trange(UPDATES, desc="Adam")
    for number in progress:
        cost, gradient = value_and_grad(policy, jax.random.fold_in(key, number))
        change, state = update(gradient, state)
        policy = optax.apply_updates(policy, change)
        s, top = policy.tolist()
        progress.set_postfix_str(f"s {s:.2f}, S {top:.2f}, cost {cost:.0f}", False)
    return np.asarray(policy, float)


def main() -> None:
    first, second = jax.random.split(jax.random.key(0))
    compare_gradients(first)
    policy = tune(second)
    best = optimize.minimize(exact_cost, START, method="Nelder-Mead")
    print(f"\n{'':8}{'s':>8}{'S':>8}{'exact cost':>12}")
    for name, (s, top) in ("start", START), ("tuned", policy), ("optimum", best.x):
        print(f"{name:8}{s:8.3f}{top:8.3f}{exact_cost((s, top)):12.1f}")
    excess = exact_cost(policy) / best.fun - 1
    print(f"\nThe tuned policy costs {excess:.4%} more than the optimum.")
    if excess > 0.002:
        sys.exit("That is more than the 0.2% allowed.")


if __name__ == "__main__":
    main()
