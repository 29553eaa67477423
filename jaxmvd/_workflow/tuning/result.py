"""What `tune` returns, and how it prints."""

import dataclasses
import textwrap
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..flat import element_names
from ..minimize import Minimum
from ..tables import or_as_tree, table, with_error
from .precision import LEVEL

STATUSES = (
    "settled",
    "noisy",
    "unfinished",
    "infeasible",
    "unbounded",
    "stopped",
    "flat",
)
_MOST_ROWS, _MOST_NAMES = 24, 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Tuned(Minimum):
    """The `Minimum` that `tune` returns. It prints as a report.

    Attributes:
        interval: The 95% interval for the best value of each parameter, as two pytrees
            `(low, high)`. It reaches the bounds where it is not known. For a whole
            parameter it spans the neighbours that were tried and not ruled out.
        value: The mean loss at `params`, from fresh keys. NaN if the run was stopped.
        value_stderr: Its standard error. It comes from a twelfth of the calls, so it is
            rough in a short run.
        slack: Minus the mean of each constraint, from those keys, in its own pytree.
        slack_stderr: Its standard errors.
        price: How much the least loss falls for each unit by which a constraint is
            eased. Whole parameters count as real here. NaN if the run was stopped, or a
            constraint is not met.
        gain: About how much lower more calls could bring the loss. Infinite if unknown.
        calls: How many times the loss ran.
        failed: How many of those gave an error or NaN, so that their step was taken back.
    """

    interval: tuple[PyTree, PyTree]
    value: float
    value_stderr: float
    slack: PyTree
    slack_stderr: PyTree
    price: PyTree
    gain: float
    calls: int
    failed: int
    _fresh: int
    _status: int
    # The parameters or the constraints that the status is about.
    _blamed: tuple[np.ndarray, np.ndarray]
    _origin: np.ndarray

    @property
    def status(self) -> str:
        """One of these words.

        - `settled`: more calls would gain less than 0.1% of the loss.
        - `noisy`: it is near a minimum, and more calls would gain more than that,
          or an unknown amount.
        - `flat`: the loss has no slope in some parameter, so a lower one may lie
          beyond the plateau.
        - `unfinished`: the loss was still falling, or noise hid its fall far from the
          start.
        - `infeasible`: no parameters were found that meet the constraints.
        - `unbounded`: the loss fell for as far as a parameter could go.
        - `stopped`: by Ctrl-C or an error.
        """
        return STATUSES[self._status]

    @or_as_tree
    def __repr__(self) -> str:
        parts = [self._parameters()]
        if not np.isnan(self.value):
            loss = with_error(self.value, self.value_stderr)
            parts.append(f"The loss is {loss}, from {self._fresh} fresh keys.")
            parts += [] if self.slack is None else [self._constraints()]
        return "\n\n".join([*parts, textwrap.fill(self._verdict(), 88)])

    def _names(self) -> tuple[list[str], list[str]]:
        return (
            element_names(self.interval[0], "params"),
            element_names(self.slack, "constraint"),
        )

    def _parameters(self) -> str:
        tuned = jax.tree.map(
            lambda end, x: None if end is None else x,
            self.interval[0],
            self.params,
            is_leaf=lambda x: x is None,
        )
        columns = zip(
            self._names()[0], *map(_flat, (tuned, *self.interval)), strict=True
        )
        rows = [
            [name, f"{x:.5g}", f"{low:.5g} to {high:.5g}"]
            if np.isfinite(high - low)
            else [name, f"{x:.5g}", "unknown"]
            for name, x, low, high in columns
        ]
        return _shortened(("", "value", f"{100 * LEVEL:g}% interval"), rows)

    def _constraints(self) -> str:
        numbers = map(_flat, (self.slack, self.slack_stderr, self.price))
        rows = [
            [
                name,
                with_error(slack, error),
                "none" if np.isnan(price) else f"{price:.3g}",
            ]
            for name, slack, error, price in zip(
                self._names()[1], *numbers, strict=True
            )
        ]
        return _shortened(("", "slack", "price"), rows)

    def _verdict(self) -> str:
        moving, unmet = map(_listed, self._names(), self._blamed)
        gain = (
            f"about {self.gain:.2g}" if np.isfinite(self.gain) else "an unknown amount"
        )
        more = "Pass this result as `params` to go on"
        text = {
            "settled": f"More calls would not help: they could gain {gain}.",
            "noisy": f"More calls or more `paths` would help: they could gain {gain}.",
            "flat": f"The loss is flat in {moving} here, so it may be lower elsewhere. "
            "Try other starts, or `bounds` that keep it off the plateau.",
            "unfinished": f"More calls would help: the loss still falls in {moving}. "
            f"{more}. If that never ends, the loss has no minimum and needs `bounds`.",
            "infeasible": f"No parameters were found that meet {unmet}. "
            + (
                f"The search was still moving, so more calls may help. {more}."
                if moving
                else "Ease `constraints`, widen `bounds`, or start from other `params`."
            ),
            "unbounded": f"The loss seems to have no minimum: it kept falling as {moving} "
            "ran away. Check its sign, or give `bounds`.",
            "stopped": f"The run was stopped. {more}.",
        }
        failed = f", of which {self.failed} gave an error or NaN" if self.failed else ""
        return f"After {self.calls} calls{failed}. {text[self.status]}"


def _flat(tree: PyTree) -> np.ndarray:
    leaves = jax.device_get(jax.tree.leaves(tree))
    return np.concatenate([np.ravel(x).astype(float) for x in leaves]) + 0.0


def _shortened(header: tuple[str, ...], rows: list[Any]) -> str:
    hidden = max(len(rows) - _MOST_ROWS, 0)
    body = table(header, rows[:_MOST_ROWS], right=(1, 2))
    return body + (f"\nand {hidden} more" if hidden else "")


def _listed(names: list[str], flags: np.ndarray) -> str:
    names = [name for name, flag in zip(names, flags, strict=True) if flag]
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
