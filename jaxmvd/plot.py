"""Pictures of paths, objectives and optimisations. They need Matplotlib."""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from ._engine.simulate import Trajectories
from ._workflow.estimate import estimate
from ._workflow.flat import Loss, element_names
from ._workflow.minimize import Minimum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["history", "objective", "trajectories"]

_MOST_SERIES = 8


def trajectories(
    paths: Trajectories,
    select: Callable[[PyTree], PyTree] | None = None,
    *,
    most: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """The states of the result of `simulate`, each path up to its end.

    Use it to see that a model does what you meant.

    Args:
        paths: What `simulate` returned.
        select: Picks from `paths.states` what to draw. Each number gets a colour, up to 8.
        most: How many paths to draw.
        ax: Where to draw. By default, a new figure.

    Returns:
        The axes.

    Examples:
        >>> chain = mvd.models.SlottedQueue().process()
        >>> paths = mvd.simulate(chain, 20, jax.random.key(0), paths=3)
        >>> len(mvd.plot.trajectories(paths).lines)
        3
    """
    if not isinstance(paths, Trajectories):
        raise TypeError(f"`paths` must be a result of `simulate`, not {paths!r}.")
    series = _series(select(paths.states) if select else paths.states, 2, "state")
    ax, timed = ax or _new_axes()[0], paths.times is not None
    lengths = np.asarray(paths.length)[:most]
    for colour, (name, values) in enumerate(series):
        for path, length in enumerate(lengths):
            # The last wait of a `Time` comes after the last event.
            shown = values[path, : length + 1 + timed]
            x = np.arange(len(shown)) if paths.times is None else paths.times[path]
            ax.plot(
                np.asarray(x)[: len(shown)],
                shown,
                drawstyle="steps-post" if timed else "default",
                color=f"C{colour}",
                alpha=1 if path == 0 else 0.25,
                linewidth=1.4 if path == 0 else 0.8,
                label=name if path == 0 else None,
            )
    ax.set_xlabel("time" if timed else "step")
    _name(ax, series)
    return ax


def objective(
    loss: Loss,
    points: Sequence[float] | ArrayLike,
    key: PRNGKeyArray,
    *,
    repeats: int = 32,
    ax: "Axes | None" = None,
) -> "Axes":
    """A loss of one number, with its gradients as tangents, and 95% bands for both.

    Use it to see the shape of a loss, and that its gradients follow it.

    Args:
        loss: `loss(x, key)`. For one of many parameters, close over the others.
        points: Where to estimate it. All share their keys, so the curve is smooth.
        key: A JAX random key.
        repeats: As for `estimate`.
        ax: Where to draw. By default, a new figure.

    Returns:
        The axes.

    Examples:
        >>> def loss(x, key):
        ...     return mvd.Normal(x).sample(key) ** 2
        >>> mvd.plot.objective(loss, [-1, 0, 1], jax.random.key(0)).get_ylabel()
        'loss'
    """
    grid = np.asarray(points, float)
    if grid.ndim != 1 or len(np.unique(grid)) < 2:
        raise ValueError(f"`points` must be two or more numbers, but got {points!r}.")
    grid, ax = np.unique(grid), ax or _new_axes()[0]
    found = [estimate(loss, float(x), key, repeats=repeats) for x in grid]
    values = [one.value for one in found]
    low, high = np.transpose([one.value_interval for one in found])
    ax.fill_between(grid, low, high, color="C0", alpha=0.2, linewidth=0)
    ax.plot(grid, values, "o-", color="C0", linewidth=1, markersize=4, label="loss")
    for x, width, one in zip(grid, np.gradient(grid), found, strict=True):
        reach = 0.4 * width * np.array([-1, 0, 1])
        low, high = (one.value + reach * float(slope) for slope in one.grad_interval)
        ax.fill_between(x + reach, low, high, color="C3", alpha=0.25, linewidth=0)
        label = "gradient" if one is found[0] else None
        ax.plot(x + reach, one.value + reach * float(one.grad), color="C3", label=label)
    ax.set(xlabel="parameter", ylabel="loss")
    ax.legend()
    return ax


def history(
    result: Minimum, *, axes: "Sequence[Axes] | None" = None
) -> "Sequence[Axes]":
    """The loss at each step of `minimize` or `tune`, and its parameters.

    Use it to see whether a run has converged. With more than 8 numbers, the norm of the
    gradient takes their place.

    Args:
        result: What `minimize` or `tune` returned.
        axes: Two places to draw. By default, a new figure.

    Returns:
        The two axes.

    Examples:
        >>> key, sgd = jax.random.key(0), optax.sgd(0.1)
        >>> result = mvd.minimize(lambda x, key: x**2, 1.0, sgd, key, steps=20)
        >>> [ax.get_ylabel() for ax in mvd.plot.history(result)]
        ['loss', 'parameter']
    """
    if not isinstance(result, Minimum):
        raise TypeError(
            f"`result` must be a result of `minimize` or `tune`, not {result!r}."
        )
    left, right = axes = _new_axes(2) if axes is None else axes
    losses = result.history
    ends = np.arange(1, len(losses) + 1)
    starts = ends - 1 - np.minimum(ends // 4, len(losses) // 20)
    sums = np.append(0, np.cumsum(losses))
    left.plot(losses, color="C0", alpha=0.3, linewidth=0.8, label="each step")
    left.plot((sums[ends] - sums[starts]) / (ends - starts), "C0", label="running mean")
    left.set(xlabel="step", ylabel="loss")
    left.legend()
    size = sum(np.prod(x.shape[1:]) for x in jax.tree.leaves(result.iterates))
    series = [("norm of the gradient", result.grad_norms)]
    if 0 < size <= _MOST_SERIES:
        series = _series(result.iterates, 1, "parameter")
    for name, values in series:
        right.plot(values, label=name)
    right.set_xlabel("step")
    _name(right, series)
    return axes


def _series(tree: PyTree, leading: int, default: str) -> list[tuple[str, np.ndarray]]:
    """The first few numbers of a pytree whose leaves have `leading` more axes."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    columns = [
        leaf[(..., *index)]
        for leaf in leaves
        for index in np.ndindex(leaf.shape[leading:])
    ]
    names = [
        re.sub(r"\['(\w+)'\]", r".\1", name)
        for name in element_names(tree, default, leading)
    ]
    names = [default + name if name[0] == "[" else name.lstrip(".") for name in names]
    return list(zip(names, columns, strict=True))[:_MOST_SERIES]


def _name(ax: "Axes", series: list[tuple[str, Any]]) -> None:
    if len(series) == 1:
        ax.set_ylabel(series[0][0])
    else:
        ax.legend()


def _new_axes(count: int = 1) -> "list[Axes]":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "`jaxmvd.plot` needs Matplotlib. Run `pip install matplotlib`."
        ) from None
    size = 2.5 + 3.5 * count, 3.6
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(1, count, number + 1) for number in range(count)]
