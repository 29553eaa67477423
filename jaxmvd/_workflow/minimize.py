"""Stochastic approximation with an Optax optimiser."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._core.bits import as_key
from .._core.errors import BiasError, whole_number
from .._core.flags import lenient_but_for_loss
from . import optimizers, storage
from .descent import LONGEST_BLOCK, Descent, Iterate, run_block
from .flat import FlatLoss, Loss
from .tables import or_as_tree

_BLOCK_SECONDS = 0.25
MOST_KEPT_FLOATS = 10_000
_NEVER = 2**31 - 1
_BY_STEP = ".history", ".grad_norms", ".iterates"
_Result = TypeVar("_Result", bound="Minimum")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Minimum:
    """The result of `minimize` or `tune`, and a pytree. Pass it as `params` to go on.

    Attributes:
        params: The parameters to use: the last iterate, or with `average_from` the mean
            of the iterates. With `lookahead`, `schedule_free` or `sam`, those that the
            optimiser means to be evaluated.
        last: The last iterate.
        history: The loss before each step, those of earlier runs included.
        grad_norms: The norm of the gradient at each step.
        iterates: The floats of `params` before each step, along a first axis. None if
            there are more than 10,000 of them.
        interrupted: Whether Ctrl-C ended the run.

    Examples:
        >>> import tempfile
        >>> def run(params, steps):
        ...     key, sgd = jax.random.key(0), optax.sgd(0.1)
        ...     return mvd.minimize(lambda x, key: x**2, params, sgd, key, steps=steps)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     run(1.0, 20).save(f"{folder}/run.zip")
        ...     earlier = mvd.Minimum.load(f"{folder}/run.zip", like=run(1.0, 0))
        >>> len(run(earlier, 10).history)
        30
    """

    params: PyTree
    last: PyTree
    history: Float[np.ndarray, " steps"]
    grad_norms: Float[np.ndarray, " steps"]
    iterates: PyTree
    interrupted: bool
    _iterate: Iterate | None

    @property
    def optimizer_state(self) -> optax.OptState | None:
        """The state of the Optax optimiser after the last step. None after `tune`."""
        state = self._iterate and self._iterate.state
        return state.state if isinstance(state, optimizers.Ahead) else state

    def save(self, path: storage.Path) -> None:
        """Write the numbers of this result. A killed process leaves the old file whole.

        Args:
            path: The file. One that exists is replaced.
        """
        storage.write(path, self)

    @staticmethod
    def load(path: storage.Path, like: _Result) -> _Result:
        """Read what `save` wrote. No code in the file is run.

        Args:
            path: The file.
            like: A result of the same problem and optimiser, such as one of 0 `steps`.
                It gives the structure, and the leaves that are not numbers.

        Returns:
            The saved result.

        Raises:
            ValueError: If the file is damaged, foreign, or of another problem.
        """
        if not isinstance(like, Minimum):
            raise TypeError(
                "`like` must be a result of the same problem, such as that of "
                f"`minimize(..., steps=0)`, but got {like!r}."
            )
        return storage.read(path, like, lambda name: name.startswith(_BY_STEP))

    @or_as_tree
    def __repr__(self) -> str:
        recent = self.history[-max(len(self.history) // 10, 1) :]
        recent = recent[np.isfinite(recent)]
        loss = f", with a loss of about {recent.mean():.5g}" if len(recent) else ""
        how = "Interrupted after" if self.interrupted else "After"
        params = eqx.tree_pformat(self.params, short_arrays=self.iterates is None)
        return f"{how} {len(self.history)} steps{loss}:\n{params}"


class _Progress(NamedTuple):
    """One value, so that Ctrl-C cannot leave its parts at odds."""

    previous: Iterate
    current: Iterate
    rows: tuple[Any, ...]


@lenient_but_for_loss
def minimize(
    loss: Loss,
    params: PyTree,
    optimizer: optax.GradientTransformation,
    key: PRNGKeyArray,
    *,
    steps: int,
    project: Callable[[PyTree], PyTree] | None = None,
    average_from: int | None = None,
    progress: bool | None = None,
) -> Minimum:
    """Minimise the mean of `loss(params, key)`, with a new key for each step.

    Use it to tune a policy without writing the loop. Ctrl-C returns the result so far.
    An error in a step, such as a `FloatingPointError` for a gradient that is not
    finite, has in its `result` the run up to the last parameters that were good.

    Args:
        loss: It returns one number.
        params: Any pytree, whose floats are tuned. Or an earlier result, to go on with
            the same optimiser. With the same key too, that is as if it had not stopped.
        optimizer: One of Optax's. `sophia` needs second derivatives, which `expect`
            lacks, and `lookahead` must be outermost. With `apply_if_finite` or
            `zero_nans`, only parameters that are not finite stop the run.
        key: A JAX random key.
        steps: How many steps to take.
        project: Maps the parameters to feasible ones, at the start and after each step.
            It gets None for each leaf that is no float, as Optax's projections need.
        average_from: Return the mean of the iterates from this step on.
        progress: Whether to show a bar. By default, only on a terminal.

    Returns:
        A `Minimum`, with the tuned `params` and the `history` of the loss.

    Examples:
        >>> def loss(x, key):
        ...     return (x - mvd.Normal(3.0, 0.1).sample(key)) ** 2
        >>> key = jax.random.key(0)
        >>> result = mvd.minimize(loss, 0.0, optax.sgd(0.1), key, steps=100)
        >>> print(f"{result.params:.0f}")
        3
    """
    if isinstance(params, Minimum) and params._iterate is None:
        params = params.params
    earlier = params if isinstance(params, Minimum) else None
    flat = FlatLoss(loss, earlier.last if earlier else params)
    steps = whole_number(steps, "steps", least=0)
    if not all(callable(getattr(optimizer, x, None)) for x in ("init", "update")):
        raise TypeError(
            "`optimizer` must be one of Optax's, such as `optax.adam(0.1)`, but got "
            f"{optimizer!r}."
        )
    if project is not None and not callable(project):
        raise TypeError(f"`project` must be a function of `params`, not {project!r}.")
    first = _NEVER if average_from is None else average_from
    first = jnp.asarray(whole_number(first, "average_from", least=0))
    keeps = flat.point.size <= MOST_KEPT_FLOATS
    descent = Descent(flat, optimizer, project, as_key(key), first, keeps)

    start = descent.start()
    empty = jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), start.floats)
    rows = np.zeros(0), np.zeros(0), empty if keeps else None
    if earlier and earlier._iterate:
        if jax.tree.structure(earlier._iterate) != jax.tree.structure(start):
            raise ValueError(
                "`optimizer` is not of the kind that made this result. To start afresh "
                "from its parameters, pass `result.params`."
            )
        start = earlier._iterate
        rows = earlier.history, earlier.grad_norms, earlier.iterates
    hidden = None if progress is None else not progress
    with tqdm(total=steps, disable=hidden, unit="step") as bar:
        return _run(descent, _Progress(start, start, (rows,)), steps, bar)


def _run(descent: Descent, so_far: _Progress, steps: int, bar: tqdm) -> Minimum:
    step = int(so_far.current.step)
    end, size, longest = step + steps, 1, LONGEST_BLOCK
    try:
        while step < end:
            size, began = min(size, longest, end - step), time.perf_counter()
            try:
                block = run_block(descent, *so_far[:2], jnp.asarray(size))
            except (ValueError, RuntimeError, BiasError):
                if size == 1:
                    raise
                longest = 1  # The block is lost. Find its bad step.
                continue
            taken = int(block.current.step) - step
            rows = jax.tree.map(lambda x, n=taken: np.asarray(x)[:n].copy(), block.rows)
            so_far = _Progress(block.previous, block.current, (*so_far.rows, rows))
            step += taken
            if not block.finite:
                raise FloatingPointError(
                    f"In step {step} the loss, its gradient or the update is NaN or "
                    "infinite. Lower the learning rate, or keep the parameters in range "
                    "with `project`."
                )
            bar.set_postfix_str(f"loss {rows[0].mean():.5g}", refresh=False)
            bar.update(taken)
            rate = size / (time.perf_counter() - began)
            size = max(min(int(rate * _BLOCK_SECONDS), 4 * size), 1)
    except KeyboardInterrupt:
        return _result(descent, so_far.current, so_far.rows, interrupted=True)
    except Exception as error:
        error.result = _result(descent, so_far.previous, so_far.rows)  # pyright: ignore
        error.add_note(
            f"`minimize` stopped in step {step}. The `result` of this exception holds "
            "the run up to the last good parameters."
        )
        raise
    return _result(descent, so_far.current, so_far.rows)


def _result(
    descent: Descent, iterate: Iterate, rows: tuple[Any, ...], interrupted: bool = False
) -> Minimum:
    used = optimizers.evaluated(iterate.state, iterate.floats)
    best = iterate.mean if iterate.averaged else used
    best = best if best is iterate.floats else descent.feasible(best)
    params, last = (eqx.combine(x, descent.flat.rest) for x in (best, iterate.floats))
    losses, norms, iterates = jax.tree.map(
        lambda *x: np.concatenate(x)[: int(iterate.step)], *rows
    )
    return Minimum(params, last, losses, norms, iterates, interrupted, iterate)
