"""The gradient of a loss beside coupled finite differences."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.bits import as_key
from .._core.compiling import compiled
from .._core.errors import whole_number
from .exactness import exact
from .flat import FlatLoss, Loss
from .spread import Spread
from .tables import table, with_error

AGREE, DISAGREE, INCONCLUSIVE = "agree", "disagree", "inconclusive"

_STANDARD_ERRORS = 5
_MOST_COORDINATES = 8
_RANDOM_DIRECTIONS = 3
# Steps, as shares of a parameter's size. Each is half the one before.
_STEPS = 0.2 * 0.5 ** np.arange(7)
# Agreement counts only if a bias of this share of the gradient would have shown.
_RESOLUTION = 0.25
# An efficiency that the noise of its own measurement does not explain.
_BEATEN = 0.5

Samples = Float[np.ndarray, " repeats"]


class Row(NamedTuple):
    """The derivative in one direction.

    Attributes:
        bias: The allowance for the bias of the differences.
        tolerance: The largest gap that this bias and the noise could explain.
        efficiency: 1 / (variance × time) of the gradient, over that of central
            differences of this step in all the parameters. NaN if either has no noise.
    """

    name: str
    grad: float
    grad_stderr: float
    difference: float
    difference_stderr: float
    step: float
    bias: float
    tolerance: float
    verdict: str = INCONCLUSIVE
    efficiency: float = np.nan


@dataclasses.dataclass(frozen=True, repr=False)
class Check:
    """The result of `check`. It prints as a table."""

    rows: tuple[Row, ...]

    @property
    def verdict(self) -> str:
        """The worst of the rows': "disagree", "inconclusive" or "agree"."""
        verdicts = {row.verdict for row in self.rows}
        return next(one for one in (DISAGREE, INCONCLUSIVE, AGREE) if one in verdicts)

    @property
    def efficiency(self) -> float:
        """The geometric mean of the rows'. Below 1, differences are the more efficient."""
        known = [row.efficiency for row in self.rows if np.isfinite(row.efficiency)]
        return float(np.exp(np.mean(np.log(known)))) if known else np.nan

    def _comparison(self) -> str:
        if np.isnan(self.efficiency):
            return ""
        text = (
            f"\nIn 1 / (variance × time), the gradient is {self.efficiency:.2g} times as "
            "efficient as these differences."
        )
        if self.efficiency < _BEATEN:
            text += (
                " `mvd.differences` would serve better, if their bias is acceptable."
            )
        return text

    def __repr__(self) -> str:
        header = "", "gradient", "differences", "step", "their bias", "verdict"
        cells = [
            (
                row.name,
                with_error(row.grad, row.grad_stderr),
                with_error(row.difference, row.difference_stderr),
                f"{row.step:.2g}",
                f"{row.bias:.2g}",
                row.verdict,
            )
            for row in self.rows
        ]
        advice = {
            AGREE: "The gradient matches finite differences.",
            DISAGREE: "Look for a jump inside `mvd.continuous` or outside `expect`, "
            "for `stop_gradient`, and for a kink at these parameters.",
            INCONCLUSIVE: "The noise is too large to tell, or no path saw a change. Use "
            "more `paths` or `repeats`, or parameters at which the gradient is further "
            "from 0.",
        }
        body = table(header, cells, right=range(1, 5))
        verdict = f"Verdict: {self.verdict}. {advice[self.verdict]}"
        return f"{body}\n\n{verdict}{self._comparison()}"


def check(loss: Loss, params: PyTree, key: PRNGKeyArray, *, repeats: int = 32) -> Check:
    """Compare `jax.grad` of `loss(params, key)` with differences under common keys.

    Use it on a loss that has `continuous`, `stop_gradient` or a jump outside `expect`.
    Up to 8 parameters are checked one by one. More are checked along the gradient and
    along 3 random directions. Each takes the step that gives the sharpest test.

    Args:
        loss: It returns one number.
        params: Any pytree. Its floats are differentiated.
        key: A JAX random key.
        repeats: How many keys to split from `key`. Their spread gives the errors.

    Returns:
        A `Check`, which prints as a table. Its `verdict` is "agree", "disagree", or
        "inconclusive" if the noise is too large or no path saw a change. Its `efficiency`
        is that of the gradient over that of the differences, good to a factor of about 2.

    Examples:
        >>> def loss(x, key):
        ...     return x * jax.lax.stop_gradient(x)
        >>> mvd.check(loss, 3.0, jax.random.key(0)).verdict
        'disagree'
    """
    flat, repeats = FlatLoss(loss, params), whole_number(repeats, "repeats", least=16)
    spare, other, *keys = jax.random.split(as_key(key), repeats + 2)
    scalar = functools.partial(flat.scalar)
    gradient, value = compiled(jax.grad(scalar)), compiled(scalar)
    steepest = gradient(flat.point, spare)
    gradients, gradient_time = _timed(gradient, flat.point, keys)
    centre, value_time = _timed(value, flat.point, keys)

    def values(point: Array) -> Samples | None:
        """None where the model rejects the parameters."""
        try:
            found = np.array([value(point, key) for key in keys], float)
        except (ValueError, RuntimeError):
            return None
        return found if np.isfinite(found).all() else None

    directions = _directions(flat, steepest, other)
    rows = [
        _compare(
            name, gradients @ np.asarray(unit), flat.point, unit, size, centre, values
        )
        for name, unit, size in directions
    ]
    speed = 2 * flat.point.size * value_time / gradient_time
    rows = [row._replace(efficiency=speed * _variance_ratio(row)) for row in rows]
    # A direction in which nothing changes is judged on the scale of the others.
    sizes = [size for *_, size in directions]
    change = max(abs(row.grad) * size for row, size in zip(rows, sizes, strict=True))
    spread = Spread(np.asarray(centre[:, None], jnp.result_type(flat.point, "float32")))
    known = functools.cache(lambda: exact(flat, spare))

    def unseen(row: Row, unit: Array) -> bool:
        """Whether the differences show nothing, where a rare event could hide."""
        if (
            spread.constant[0]
            and row.difference_stderr * row.step <= spread.rounding[0]
        ):
            return not known()[0]
        if row.difference == row.difference_stderr == 0:
            return not known()[1:][np.asarray(unit) != 0].all()
        return False

    return Check(
        tuple(
            row if unseen(row, unit) else _judge(row, change / size)
            for row, (_, unit, size) in zip(rows, directions, strict=True)
        )
    )


def _timed(
    function: Callable[..., Array], point: Array, keys: list[PRNGKeyArray]
) -> tuple[np.ndarray, float]:
    """The result for each key, and the median time."""
    results, times = [], [time.perf_counter()]
    for key in keys:
        results.append(np.asarray(function(point, key), float))
        times.append(time.perf_counter())
    return np.array(results), float(np.median(np.diff(times)))


def _variance_ratio(row: Row) -> float:
    """Of the differences over the gradient, if each has more noise than rounding."""
    errors = row.difference_stderr, row.grad_stderr
    noisy = all(error > 1e-6 * abs(row.grad) for error in errors)
    return (errors[0] / errors[1]) ** 2 if noisy else np.nan


def _directions(
    flat: FlatLoss, steepest: Array, key: PRNGKeyArray
) -> list[tuple[str, Float[Array, " n"], float]]:
    """Each has a name, a unit vector, and the size of the parameters along it."""
    point = flat.point
    if point.size <= _MOST_COORDINATES:
        units = jnp.eye(point.size, dtype=point.dtype)
        sizes = [abs(float(x)) or 1.0 for x in point]
        return list(zip(flat.names(), units, sizes, strict=True))
    randoms = jax.random.normal(key, (_RANDOM_DIRECTIONS, point.size), point.dtype)
    named = {f"random {i + 1}": vector for i, vector in enumerate(randoms)}
    named = {"steepest": steepest, **named} if steepest.any() else named
    size = float(jnp.sqrt(jnp.mean(point**2))) or 1.0
    return [(name, x / jnp.linalg.norm(x), size) for name, x in named.items()]


def _compare(
    name: str,
    slopes: Samples,
    point: Array,
    unit: Array,
    size: float,
    centre: Samples,
    values: Callable[[Array], Samples | None],
) -> Row:
    """The change from doubling a step bounds the bias of its differences."""
    rows, coarser = [], None
    for step in size * _STEPS:
        ends = [values(point + side * step * unit) for side in (1, -1)]
        width = step * sum(end is not None for end in ends)
        if width == 0:
            continue
        above, below = (centre if end is None else end for end in ends)
        differences = (above - below) / width
        if coarser is not None:
            rounding = (
                4 * float(jnp.finfo(point.dtype).eps) * abs(centre).mean() / width
            )
            bias = abs((differences - coarser).mean()) + _error(differences - coarser)
            noise = _STANDARD_ERRORS * _error(slopes - differences)
            numbers = (
                *(
                    slopes.mean(),
                    _error(slopes),
                    differences.mean(),
                    _error(differences),
                ),
                *(step, bias, noise + bias + rounding),
            )
            # A step too short for any path to jump at seems to have no noise at all.
            if not rows or _error(differences) >= rows[-1].difference_stderr / 4:
                rows.append(Row(name, *map(float, numbers)))  # pyright: ignore
        coarser = differences
    unknown = Row(name, slopes.mean(), _error(slopes), *[np.nan] * 4, np.inf)  # pyright: ignore
    return min(rows, key=lambda row: row.tolerance, default=unknown)


def _judge(row: Row, scale: float) -> Row:
    if abs(row.grad - row.difference) > row.tolerance:
        return row._replace(verdict=DISAGREE)
    flat = row.grad == row.difference == row.grad_stderr == row.difference_stderr == 0
    sharp = flat or row.tolerance <= _RESOLUTION * scale
    return row._replace(verdict=AGREE if sharp else INCONCLUSIVE)


def _error(samples: Samples) -> float:
    return float(samples.std(ddof=1) / np.sqrt(len(samples)))
