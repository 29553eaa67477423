"""Stochastic approximation with an Optax optimiser."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._core.bits import as_key
from .._core.errors import whole_number
from .._core.flags import lenient_but_for_loss
from .descent import LONGEST_BLOCK, Descent, Iterate, run_block
from .flat import FlatLoss, Loss

_BLOCK_SECONDS = 0.25
_MOST_KEPT_FLOATS = 10_000
_NEVER = 2**31 - 1


@dataclasses.dataclass(frozen=True, repr=False)
class Minimum:
    """The result of `minimize`. Pass it as `params` to go on.

    Attributes:
        params: The last iterate, or with `average_from` the mean of the iterates.
        last: The last iterate.
        history: The loss before each step, those of earlier runs included.
        grad_norms: The norm of the gradient at each step.
        iterates: The floats of `params` before each step, along a first axis. None if
            there are more than 10,000 of them.
        interrupted: Whether Ctrl-C ended the run.
    """

    params: PyTree
    last: PyTree
    history: Float[np.ndarray, " steps"]
    grad_norms: Float[np.ndarray, " steps"]
    iterates: PyTree
    interrupted: bool
    _iterate: Iterate

    def __repr__(self) -> str:
        recent = self.history[-max(len(self.history) // 10, 1) :]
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
        optimizer: Any of Optax's.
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
    keeps = flat.point.size <= _MOST_KEPT_FLOATS
    descent = Descent(flat, optimizer, project, as_key(key), first, keeps)

    start = descent.start()
    empty = jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), start.floats)
    rows = np.zeros(0), np.zeros(0), empty if keeps else None
    if earlier:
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
            except eqx.EquinoxRuntimeError:
                if size == 1:
                    key = jax.random.fold_in(descent.key, step)
                    descent.flat.raise_plainly(so_far.current.floats, key)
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
    best = descent.feasible(iterate.mean) if iterate.averaged else iterate.floats
    params, last = (eqx.combine(x, descent.flat.rest) for x in (best, iterate.floats))
    losses, norms, iterates = jax.tree.map(
        lambda *x: np.concatenate(x)[: int(iterate.step)], *rows
    )
    return Minimum(params, last, losses, norms, iterates, interrupted, iterate)
