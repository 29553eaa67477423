"""Results that print as plain-text tables."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx


def table(
    header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[int] = ()
) -> str:
    """The columns at the positions `right` are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = (
            cell.rjust(width) if i in right else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        return "  ".join(padded).rstrip()

    return "\n".join(map(line, [header, ["-" * width for width in widths], *rows]))


def with_error(value: float, error: float) -> str:
    return f"{value:.5g} +- {error:.2g}"


def or_as_tree(show: Callable[[Any], str]) -> Callable[[Any], str]:
    """For the `__repr__` of a result, whose leaves `jax.tree.map` may have replaced."""

    @functools.wraps(show)
    def shown(result: Any) -> str:
        try:
            return show(result)
        except (AttributeError, IndexError, TypeError, ValueError):
            fields = {
                x.name: getattr(result, x.name) for x in dataclasses.fields(result)
            }
            return f"{type(result).__name__}({eqx.tree_pformat(fields)})"

    return shown
