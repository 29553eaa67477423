"""The value and the gradient of a loss, with their errors."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree
from scipy import special

from .._core.bits import as_key
from .._core.errors import whole_number
from .flat import FlatLoss, Loss
from .tables import table

_MOST_ROWS = 24
# A component of the gradient counts as at least this share of the largest.
_SMALLEST_SHARE = 0.1

Numbers = Float[np.ndarray, " numbers"]


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """The result of `estimate`. It prints as a table.

    Attributes:
        value: The mean of the loss.
        value_stderr: Its standard error.
        value_interval: Its confidence interval, as (low, high).
        grad: The mean gradient, shaped like `params`, with None for what is no float.
        grad_stderr: Its standard errors.
        grad_interval: Their confidence intervals, as two such pytrees.
        repeats: How many times the loss was run.
        converged: Whether `rtol` was met, or None if none was given.
    """

    value: float
    value_stderr: float
    value_interval: tuple[float, float]
    grad: PyTree
    grad_stderr: PyTree
    grad_interval: tuple[PyTree, PyTree]
    repeats: int
    converged: bool | None
    _text: str

    def __repr__(self) -> str:
        return self._text


def estimate(
    loss: Loss,
    params: PyTree,
    key: PRNGKeyArray,
    *,
    repeats: int = 32,
    rtol: float | None = None,
    max_repeats: int = 4096,
    level: float = 0.95,
) -> Estimate:
    """The value and the gradient of `loss(params, key)`, over independent keys.

    Args:
        loss: It returns one number. It is compiled, and compiled once for each function.
        params: Any pytree, such as an Equinox module. Its floats are differentiated.
        key: A JAX random key.
        repeats: How many keys to use. Their spread gives the errors.
        rtol: If given, go on in batches of `repeats` until each interval reaches no
            further than this share of its estimate. A component of the gradient counts
            as at least a tenth of the largest.
        max_repeats: The budget for `rtol`.
        level: The confidence of the intervals, which are Student's.
    """
    flat, key = FlatLoss(loss, params), as_key(key)
    repeats = whole_number(repeats, "repeats", least=2)
    max_repeats = max(whole_number(max_repeats, "max_repeats", least=2), repeats)
    if rtol is not None and not 0 < rtol < math.inf:
        raise ValueError(f"`rtol` must be positive, but got {rtol!r}.")
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, but got {level!r}.")

    done, mean, squares = 0, np.zeros(()), np.zeros(())
    while True:
        rows = _samples(flat, key, done, repeats)[: max_repeats - done]
        shift, share = rows.mean(0) - mean, len(rows) / (done + len(rows))
        squares = squares + len(rows) * rows.var(0) + shift**2 * done * share
        done, mean = done + len(rows), mean + shift * share
        error = np.sqrt(squares / (done - 1) / done)
        reach = error * special.stdtrit(done - 1, (1 + level) / 2)
        sizes = abs(mean)
        sizes[1:] = np.maximum(sizes[1:], _SMALLEST_SHARE * sizes[1:].max())
        converged = None if rtol is None else bool((reach <= rtol * sizes).all())
        if converged is not False or done >= max_repeats:
            break

    outcome = {
        None: "",
        True: f", which met rtol = {rtol}",
        False: f", the whole budget, which did not meet rtol = {rtol}. Raise "
        "`max_repeats`, or the `paths` of `expect`",
    }
    body = _table(["value", *flat.names()], mean, error, reach, level)
    low, high = mean - reach, mean + reach
    return Estimate(
        float(mean[0]),
        float(error[0]),
        (float(low[0]), float(high[0])),
        flat.unravel(mean[1:]),
        flat.unravel(error[1:]),
        (flat.unravel(low[1:]), flat.unravel(high[1:])),
        done,
        converged,
        f"{body}\n\nFrom {done} repeats{outcome[converged]}.",
    )


@eqx.filter_jit
def _batch(flat: FlatLoss, key: PRNGKeyArray, numbers: ArrayLike) -> Array:
    def one(number: Array) -> Array:
        run = jax.value_and_grad(flat.scalar)
        return jnp.append(*run(flat.point, jax.random.fold_in(key, number)))

    return jax.lax.map(one, numbers)


def _samples(flat: FlatLoss, key: PRNGKeyArray, first: int, count: int) -> np.ndarray:
    """A row for each key, with the value and then the gradient."""
    numbers = np.arange(first, first + count, dtype=np.uint32)
    try:
        rows = np.asarray(_batch(flat, key, numbers), float)
    except eqx.EquinoxRuntimeError:
        for number in numbers:
            flat.raise_plainly(flat.floats, jax.random.fold_in(key, number))
        raise
    if not np.isfinite(rows).all():
        raise FloatingPointError(
            "`loss` or its gradient is NaN or infinite at `params`."
        )
    return rows


def _table(
    names: list[str], mean: Numbers, error: Numbers, reach: Numbers, level: float
) -> str:
    def cells(i: Any) -> list[str]:
        ends = f"{mean[i] - reach[i]:.5g} to {mean[i] + reach[i]:.5g}"
        name = f"d/d {names[i]}" if i else names[i]
        return [name, f"{mean[i]:.5g}", f"{error[i]:.2g}", ends]

    largest = 1 + np.argsort(-abs(mean[1:]), kind="stable")[:_MOST_ROWS]
    header = "", "estimate", "standard error", f"{100 * level:g}% interval"
    body = table(header, list(map(cells, [0, *sorted(largest)])), right=(1, 2, 3))
    hidden = len(mean) - 1 - len(largest)
    return body + (f"\nand {hidden} smaller components" if hidden else "")
