"""Help with the mistakes of users who are new to JAX."""

import contextlib
import functools
import pickle
import random
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .sources import line_of, quote

_GENERATORS = np.random.Generator, np.random.RandomState
_FACTORIES = {"default_rng", "RandomState"}

_TRACED = (
    "jaxmvd traces your functions once for all paths, so states, draws and parameters "
    "have no values yet. Replace Python's `if` by `jnp.where` or `lax.cond`; `and`, `or` "
    "and `not` by `&`, `|` and `~`; `max` and `min` by `jnp.maximum` and `jnp.minimum`; "
    "and `math`, `numpy` and lists that are indexed by `jax.numpy`."
)


@contextlib.contextmanager
def watching(*holders: Any) -> Iterator[None]:
    """Around the tracing of the functions in the pytrees `holders`."""
    functions = list(filter(callable, jax.tree.leaves(holders)))
    reached = [(x, function) for function in functions for x in _reached(function)]
    generators = [pair for pair in reached if isinstance(pair[0], _GENERATORS)]

    def states() -> list[tuple[Any, Any]]:
        shared = pickle.dumps(np.random.get_state()), random.getstate()
        own = [(pickle.dumps(generator), owner) for generator, owner in generators]
        return [(shared, next(iter(functions), None)), *own]

    before = states()
    try:
        yield
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        error.args = (f"{error.args[0]}\n\n{_TRACED}",)
        raise
    guilty = [
        new[1] for old, new in zip(before, states(), strict=True) if old[0] != new[0]
    ]
    guilty += [owner for x, owner in reached if isinstance(x, str) and x in _FACTORIES]
    if guilty:
        warnings.warn(
            f"This model{quote(line_of(guilty[0]))}draws from NumPy, SciPy or Python's "
            "`random`. Such a draw is frozen when the model is traced, and is the same "
            "on every step of every path. Draw from the `key` instead, as in "
            "`mvd.Normal(0, 1).sample(key)`.",
            stacklevel=5,
        )


def _reached(function: Any) -> list[Any]:
    """The names that a function uses, and the objects that it names or holds."""
    found = []
    while isinstance(function, functools.partial):
        found += [*function.args, *function.keywords.values()]
        function = function.func
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    found += [*names, *map(getattr(function, "__globals__", {}).get, names)]
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # The variable is not bound yet.
            found.append(cell.cell_contents)
    return found
