"""Table 1 and Figure 1 of Heidergott and Peng, beside the exact values.

A firm's capital follows x <- (1 - r) x + N(0.1, 1) from 0.3. It pays out r x before
each step, and is ruined at x <= -theta. Run with `python -m examples.ruin`. The figure
needs Matplotlib.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmvd as mvd

REPEATS = 64
# The paper's own estimates. That for r = 0.9 is far from the exact value.
PRINTED = {0.3: "1.24 +- 0.007", 0.9: "0.59 +- 0.009"}


def totals(theta: jax.Array, key: jax.Array, r: float, **options: object) -> jax.Array:
    """The cash paid out until ruin, and the time that it takes."""
    found = mvd.models.Ruin(theta, r)(key, **options)
    return jnp.array([found["dividends"], found["time"]])


def exact(theta: float, r: float) -> np.ndarray:
    """The same, from the integral equation of the taboo kernel."""
    points, weights = np.polynomial.legendre.leggauss(150)
    half = (12 + theta) / 2
    x = np.append(half * (points + 1) - theta, 0.3)
    kernel = stats.norm.pdf(x - (1 - r) * x[:, None] - 0.1) * np.append(
        weights * half, 0
    )
    return np.linalg.solve(np.eye(len(x)) - kernel, np.stack([r * x, x * 0 + 1], 1))[-1]


def with_error(function: Callable[[jax.Array], jax.Array]) -> str:
    keys = jax.random.split(jax.random.key(0), REPEATS)
    draws = np.array([jax.jit(function)(key) for key in keys])[:, 0]
    return f"{draws.mean():.3f} +- {draws.std(ddof=1) / np.sqrt(REPEATS):.3f}"


def table_row(r: float, paths: int) -> dict[str, str]:
    model = functools.partial(totals, r=r, paths=paths // REPEATS)

    def slope(method: mvd.GLR | mvd.Phantom, key: jax.Array) -> jax.Array:
        return jax.jacfwd(model)(0.0, key, method=method)

    def difference(step: float, key: jax.Array) -> jax.Array:
        return (model(step, key) - model(0.0, key)) / step

    estimators = {
        "GLR": functools.partial(slope, mvd.GLR()),
        "Phantom": functools.partial(slope, mvd.Phantom()),
        "FD(0.1)": functools.partial(difference, 0.1),
        "FD(0.01)": functools.partial(difference, 0.01),
    }
    return {
        "exact": f"{(exact(1e-4, r) - exact(-1e-4, r))[0] / 2e-4:.4f}",
        "the paper": PRINTED[r],
        **{name: with_error(function) for name, function in estimators.items()},
    }


def figure(file: str, paths: int) -> None:
    import matplotlib.pyplot as plt

    model = functools.partial(totals, key=jax.random.key(1), r=0.3, paths=paths)
    both = jax.jit(lambda theta: jax.jvp(model, (theta,), (1.0,)))
    grid, marks = np.linspace(-0.1, 1.1, 40), np.linspace(0, 1, 6)
    curves = np.array([exact(theta, 0.3) for theta in grid])
    values, slopes = np.moveaxis([both(float(theta)) for theta in marks], 1, 0)
    _, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for i, name in enumerate(["cash paid out until ruin", "time to ruin"]):
        axes[i].plot(grid, curves[:, i], color="0.6", label="exact")
        reach = np.array([[-0.07], [0.07]])
        axes[i].plot(marks + reach, values[:, i] + reach * slopes[:, i], color="C3")
        axes[i].plot(marks, values[:, i], "o", color="C3", label="estimate and slope")
        axes[i].set(xlabel="credit limit θ", ylabel=name)
    axes[0].legend()
    plt.savefig(file, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=10**6)
    parser.add_argument("--figure", help="a file to draw Figure 1 in, such as ruin.png")
    arguments = parser.parse_args()
    print(f"d/dtheta of the cash paid out at theta = 0, from {arguments.paths} paths")
    for r in PRINTED:
        print(f"\nr = {r}")
        for name, cell in table_row(r, arguments.paths).items():
            print(f"  {name:10}{cell}", flush=True)
    if arguments.figure:
        figure(arguments.figure, arguments.paths // 10)


if __name__ == "__main__":
    main()
