"""From a loss to a decision in one call."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PRNGKeyArray, PyTree
from tqdm import tqdm

from .._core.bits import as_key
from .._core.errors import whole_number
from .._core.flags import lenient_but_for_loss
from .flat import FlatLoss, Loss
from .minimize import Minimum
from .tuning.report import report
from .tuning.result import Tuned
from .tuning.runs import Problem, Runs
from .tuning.session import LEAST_CALLS, Session
from .tuning.space import space_of, with_floats


@lenient_but_for_loss
def tune(
    loss: Loss,
    params: PyTree,
    key: PRNGKeyArray,
    *,
    calls: int = 200,
    bounds: tuple[PyTree, PyTree] | None = None,
    constraints: Loss | None = None,
    integer: PyTree = False,
    progress: bool | None = None,
) -> Tuned:
    """Minimise the mean of `loss(params, key)`, with no learning rate.

    Use it for a policy of up to some tens of parameters. It finds their scales itself,
    and says how sure its answer is. The minimum is a local one. It warns if it cannot
    meet the constraints, or if the loss has no minimum. Ctrl-C returns the result so
    far, and an error has that in its `result`.

    Args:
        loss: It returns one number.
        params: Where to start: any pytree, whose floats are tuned. Or an earlier result,
            to start from its `params`.
        key: A JAX random key.
        calls: The most times that `loss` or its gradient is run, and at least 10.
            `constraints` runs beside it, under the same key.
        bounds: `(low, high)`, each a number, None or a pytree like `params`. A dict may
            leave out parameters. `loss` is never called outside them.
        constraints: `constraints(params, key)` returns a pytree of floats, each of
            which must have a mean of at most 0.
        integer: A boolean or a pytree of them, for parameters that must be whole. The
            model must pass them through `Rounded`. They come back as whole floats.
        progress: Whether to show a bar. By default, only on a terminal.

    Returns:
        A `Minimum` that prints as a report. Beside `params` it has their `interval`,
        the `value` of the loss, the `slack` and the `price` of each constraint, and a
        `status`.

    Examples:
        >>> def loss(x, key):
        ...     return (x - mvd.Normal(300.0, 1.0).sample(key)) ** 2 + 100
        >>> result = mvd.tune(loss, 1.0, jax.random.key(0))
        >>> print(f"{result.params:.0f} {result.status}")
        300 settled
    """
    earlier = params
    params = params.params if isinstance(params, Minimum) else params
    if any(isinstance(x, Tracer) for x in jax.tree.leaves((params, key, bounds))):
        raise TypeError(
            "`params`, `key` or `bounds` is traced, but `tune` decides in Python. Call "
            "it outside `jit`, `vmap` and `grad`. It compiles the loss itself."
        )
    calls = whole_number(calls, "calls", least=LEAST_CALLS)
    if constraints is not None and not callable(constraints):
        raise TypeError(
            "`constraints` must be one function `constraints(params, key)`, which may "
            f"return several numbers, but got {constraints!r}."
        )
    params = with_floats(params, integer)
    flat = FlatLoss(loss, params)
    space = space_of(params, flat.floats, bounds, integer)
    going_on = isinstance(earlier, Tuned) and earlier.status != "unbounded"
    if going_on and np.shape(earlier._origin) == space.start.shape:
        space = dataclasses.replace(space, origin=np.asarray(earlier._origin, float))
    problem = Problem(flat, constraints, as_key(key))
    hidden = None if progress is None else not progress
    with tqdm(total=calls, disable=hidden, unit="call") as bar:

        def tick(value: Any) -> None:
            if value is not None:
                bar.set_postfix_str(f"loss {value:.5g}", refresh=False)
            bar.update()

        session = Session(Runs(problem, space, tick), space)
        try:
            session.run(calls)
        except KeyboardInterrupt:
            return report(session, flat, stopped=True, interrupted=True)
        except Exception as error:
            error.result = report(session, flat, stopped=True, interrupted=False)  # pyright: ignore
            error.add_note(
                f"`tune` stopped in call {session.runs.used}. The `result` of this "
                "exception holds the run so far."
            )
            raise
    result = report(session, flat, stopped=False, interrupted=False)
    if result.status in ("infeasible", "unbounded"):
        warnings.warn(result._verdict(), RuntimeWarning, stacklevel=3)
    return result
