"""The value and the gradient of a loss, with their errors."""

import dataclasses
import functools
import itertools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree
from scipy import special

from .._core.bits import as_key
from .._core.compiling import compiled
from .._core.errors import whole_number
from .._core.flags import lenient_but_for_loss
from .exactness import exact
from .flat import FlatLoss, Loss, element_names
from .spread import Flags, Numbers, Spread
from .tables import or_as_tree, table

_MOST_ROWS, _MOST_NAMES = 24, 4
# A component of the gradient counts as at least this share of the largest.
_SMALLEST_SHARE = 0.1
_UNSEEN, _SPARSE = "nothing seen", "few repeats"


class _Details(NamedTuple):
    """Each array has the value, and then the gradient. An `rtol` of 0 is none."""

    mean: Numbers
    error: Numbers
    reach: Numbers
    unseen: Flags
    sparse: Flags
    level: float
    rtol: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """The result of `estimate`, and a pytree. It prints as a table.

    Attributes:
        value: The mean of the loss.
        value_stderr: Its standard error.
        value_interval: Its confidence interval, as (low, high).
        grad: The mean gradient, shaped like `params`, with None for what is no float.
        grad_stderr: Its standard errors.
        grad_interval: Their confidence intervals, as two such pytrees.
        repeats: How many times the loss was run.
        converged: Whether `rtol` was met, or None if none was given. It is not met
            while a number is `unseen` or `sparse`.
        unseen: The names, as in the table, of the numbers of which no path saw
            anything. Their error of 0 says nothing about a rare event.
        sparse: The names of those that a few repeats carry. Their errors may be far
            too small.

    Examples:
        >>> found = mvd.estimate(lambda x, key: x**2, 3.0, jax.random.key(0))
        >>> isinstance(found, mvd.Estimate), found.value, float(found.grad)
        (True, 9.0, 6.0)
    """

    value: float
    value_stderr: float
    value_interval: tuple[float, float]
    grad: PyTree
    grad_stderr: PyTree
    grad_interval: tuple[PyTree, PyTree]
    repeats: int
    converged: bool | None
    # A pickle of an earlier release has its table as text, and no details.
    _details: _Details | None = None
    _text: str = dataclasses.field(default="", metadata={"static": True})

    @property
    def _names(self) -> list[str]:
        return ["value", *(f"d/d {x}" for x in element_names(self.grad, "params"))]

    @functools.cached_property
    def unseen(self) -> tuple[str, ...]:
        flags = self._details.unseen if self._details else ()
        return tuple(itertools.compress(self._names, flags))

    @functools.cached_property
    def sparse(self) -> tuple[str, ...]:
        flags = self._details.sparse if self._details else ()
        return tuple(itertools.compress(self._names, flags))

    @or_as_tree
    def __repr__(self) -> str:
        if self._details is None:
            return self._text
        mean, error, reach, unseen, sparse, level, rtol = self._details
        outcome = ""
        if self.converged:
            outcome = f", which met rtol = {rtol}"
        elif self.converged is not None:
            outcome = (
                f", the whole budget, which did not meet rtol = {rtol}. Raise "
                "`max_repeats`, or the `paths` of `expect`"
            )
        notes = np.select([unseen, sparse], [_UNSEEN, _SPARSE], "")
        body = _table(self._names, mean, error, reach, level, notes)
        caution = _caution(self.unseen, self.sparse)
        return f"{body}\n\nFrom {self.repeats} repeats{outcome}.\n{caution}".rstrip()


@lenient_but_for_loss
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

    Use it for a figure that you will report or decide by. It warns if no path saw
    anything of a number, or if a few repeats carry it.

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

    Returns:
        An `Estimate`, which prints as a table.

    Examples:
        >>> def loss(x, key):
        ...     return mvd.Normal(x, 0.1).sample(key) ** 2
        >>> found = mvd.estimate(loss, 3.0, jax.random.key(0), rtol=0.01)
        >>> print(f"{found.value:.0f} {found.grad:.0f} {found.converged}")
        9 6 True
    """
    flat, key = FlatLoss(loss, params), as_key(key)
    repeats = whole_number(repeats, "repeats", least=2)
    max_repeats = max(whole_number(max_repeats, "max_repeats", least=2), repeats)
    if rtol is not None and not 0 < rtol < math.inf:
        raise ValueError(f"`rtol` must be positive, but got {rtol!r}.")
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, but got {level!r}.")

    spread = Spread(_samples(flat, key, 0, repeats))
    known = functools.cache(lambda: exact(flat, key))
    while True:
        done, mean, error = spread.count, spread.mean, spread.error
        reach = error * special.stdtrit(done - 1, (1 + level) / 2)
        sizes = abs(mean)
        sizes[1:] = np.maximum(sizes[1:], _SMALLEST_SHARE * sizes[1:].max())
        # A slope that is the same on every path, and not 0, has been seen on them all.
        unseen = spread.constant & np.append(True, mean[1:] == 0)
        unseen = unseen & ~known() if unseen.any() else unseen
        sound = not (unseen | spread.sparse).any()
        met = rtol is not None and sound and bool((reach <= rtol * sizes).all())
        converged = None if rtol is None else met
        if converged is not False or done >= max_repeats:
            break
        spread.add(_samples(flat, key, done, repeats)[: max_repeats - done])

    low, high = mean - reach, mean + reach
    found = Estimate(
        float(mean[0]),
        float(error[0]),
        (float(low[0]), float(high[0])),
        flat.unravel(mean[1:]),
        flat.unravel(error[1:]),
        (flat.unravel(low[1:]), flat.unravel(high[1:])),
        done,
        converged,
        _Details(
            mean, error, reach, unseen, spread.sparse, float(level), float(rtol or 0)
        ),
    )
    if caution := _caution(found.unseen, found.sparse):
        warnings.warn(caution, RuntimeWarning, stacklevel=3)
    return found


@compiled
def _batch(flat: FlatLoss, key: PRNGKeyArray, numbers: ArrayLike) -> Array:
    def one(number: Array) -> Array:
        run = jax.value_and_grad(flat.scalar)
        row = jnp.append(*run(flat.point, jax.random.fold_in(key, number)))
        return row.astype(jnp.promote_types(row.dtype, jnp.float32))

    return jax.lax.map(one, numbers)


def _samples(flat: FlatLoss, key: PRNGKeyArray, first: int, count: int) -> np.ndarray:
    """A row for each key, with the value and then the gradient."""
    numbers = np.arange(first, first + count, dtype=np.uint32)
    rows = np.asarray(_batch(flat, key, numbers))
    if not np.isfinite(rows).all():
        raise FloatingPointError(
            "`loss` or its gradient is NaN or infinite at `params`."
        )
    return rows


def _table(
    names: list[str],
    mean: Numbers,
    error: Numbers,
    reach: Numbers,
    level: float,
    notes: np.ndarray,
) -> str:
    def cells(i: Any) -> list[str]:
        ends = f"{mean[i] - reach[i]:.5g} to {mean[i] + reach[i]:.5g}"
        bar = ["unknown"] * 2 if notes[i] == _UNSEEN else [f"{error[i]:.2g}", ends]
        return [names[i], f"{mean[i]:.5g}", *bar, str(notes[i])]

    largest = 1 + np.argsort(-abs(mean[1:]), kind="stable")[:_MOST_ROWS]
    header = "", "estimate", "standard error", f"{100 * level:g}% interval", ""
    body = table(header, list(map(cells, [0, *sorted(largest)])), right=(1, 2, 3))
    hidden = len(mean) - 1 - len(largest)
    return body + (f"\nand {hidden} smaller components" if hidden else "")


def _caution(unseen: tuple[str, ...], sparse: tuple[str, ...]) -> str:
    def listed(names: tuple[str, ...]) -> str:
        more = len(names) - _MOST_NAMES
        return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" * (more > 0))

    lines = []
    if unseen:
        lines.append(
            f"No path saw anything that changes {listed(unseen)}. Unless that is "
            "certain, it hangs on an event too rare for these paths, and its error is "
            "unknown."
        )
    if sparse:
        lines.append(
            f"A few repeats carry {listed(sparse)}, so the error may be far too small."
        )
    return " ".join([*lines, "Raise the `paths` of `expect`."]) if lines else ""
