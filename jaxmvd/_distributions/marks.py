"""The mark that `sample` leaves in a traced step: which distribution drew a value.

Methods that differentiate a whole distribution, by its triples or by its score, read
it. To every other program it is the identity.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.interpreters import batching
from jaxtyping import Array

from .._core.bits import unspent
from .._core.flags import lenient
from .._core.primitives import define

_CROWDED = 0.6


@dataclasses.dataclass(frozen=True)
class Form:
    """A call of `sample`, less the arrays that its distribution holds.

    Attributes:
        fixed: The distribution's leaves, with None for each array.
        names: The field that holds each array, or "" if it lies deeper.
        axes: For each `vmap` around the call, innermost first, the axis that it maps
            of the key and of each array. Those of the value lead.
        crowded: Whether a concentration is known to be so small that draws pile up.
    """

    kind: type
    tree: Any
    fixed: tuple[Any, ...]
    names: tuple[str, ...]
    shape: tuple[int, ...]
    axes: tuple[tuple[int | None, ...], ...] = ()
    crowded: bool = False

    def build(self, arrays: Sequence[Array]) -> Any:
        given = iter(arrays)
        return self.tree.unflatten(
            [next(given) if x is None else x for x in self.fixed]
        )

    def mapped(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(value, *arrays)` under the enclosing `vmap`s."""
        for _, *axes in self.axes:
            function = jax.vmap(function, (0, *axes))
        return function


@lenient
def mark(value: Any, distribution: Any, key: Array, shape: tuple[int, ...]) -> Any:
    if not isinstance(value, Tracer):
        return value
    pairs, tree = jax.tree.flatten_with_path(distribution)
    held = [(path, leaf) for path, leaf in pairs if _is_operand(leaf)]
    names = tuple(
        getattr(path[0], "name", "") if len(path) == 1 else "" for path, _ in held
    )
    fixed = tuple(None if _is_operand(leaf) else leaf for _, leaf in pairs)
    crowded = any(
        name.startswith("concentration") and np.any(np.asarray(leaf) < _CROWDED)
        for name, (_, leaf) in zip(names, held, strict=True)
        if not isinstance(leaf, Tracer)
    )
    form = Form(type(distribution), tree, fixed, names, shape, crowded=crowded)
    try:
        hash(form)
    except TypeError:
        return value
    arrays = (jnp.asarray(leaf) for _, leaf in held)
    return mark_p.bind(value, unspent(key), *arrays, form=form)


def _is_operand(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _mark_batch(operands: Sequence[Array], axes: Sequence[Any], *, form: Form) -> Any:
    """The arrays stay the very ones from which the value was computed."""
    pairs = zip(operands, axes, strict=True)
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    value = batching.bdim_at_front(operands[0], axes[0], size)
    form = dataclasses.replace(form, axes=(*form.axes, tuple(axes[1:])))
    return mark_p.bind(value, *operands[1:], form=form), 0


mark_p = define("jaxmvd_mark", batch=_mark_batch)
