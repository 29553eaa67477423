"""JAX's strict flags hold in the user's functions, and not in jaxmvd's own code."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The name of each flag's context manager in `jax`, and its standard value.
_STANDARD = {
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "debug_key_reuse": False,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
}


class Flags(eqx.Module):
    """The flags that differ from the standard, as pairs of a name and a value."""

    pairs: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def kept(self, function: Any) -> Any:
        """The user's `function`, which will run under these flags."""
        if not self.pairs or not callable(function) or is_own(function):
            return function
        return _Kept(function, self)

    def kept_in(self, holder: Any) -> Any:
        """A process or a horizon, whose functions will run under these flags."""
        if not self.pairs or not isinstance(holder, eqx.Module):
            return holder
        return jax.tree.map(
            self.kept, holder, is_leaf=lambda x: x is not holder and callable(x)
        )


class _Kept(eqx.Module):
    function: Callable[..., Any]
    flags: Flags

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _set(dict(self.flags.pairs)):
            return self.function(*args, **kwargs)


def is_own(definition: Any) -> bool:
    """Whether a function or a class is jaxmvd's."""
    while isinstance(definition, functools.partial):
        definition = definition.func
    definition = getattr(definition, "__func__", definition)
    return str(getattr(definition, "__module__", "")).startswith("jaxmvd.")


def _strict() -> dict[str, Any]:
    values = {name: getattr(jax.config, f"jax_{name}") for name in _STANDARD}
    return {name: x for name, x in values.items() if x not in (None, _STANDARD[name])}


@contextlib.contextmanager
def _set(values: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


@contextlib.contextmanager
def standard() -> Iterator[Flags]:
    """Run a block under the standard flags. It is given the caller's."""
    strict = _strict()
    with _set({name: _STANDARD[name] for name in strict}):
        yield Flags(tuple(strict.items()))


def lenient(function: _Function) -> _Function:
    """`function`, run under the standard flags."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not _strict():
            return function(*args, **kwargs)
        with standard():
            return function(*args, **kwargs)

    return call  # pyright: ignore[reportReturnType]


def lenient_but_for_loss(function: _Function) -> _Function:
    """`function(loss, ...)`, of which only `loss` runs under the caller's flags."""

    @functools.wraps(function)
    def call(loss: Any, *args: Any, **kwargs: Any) -> Any:
        with standard() as users:
            return function(users.kept(loss), *args, **kwargs)

    return call  # pyright: ignore[reportReturnType]
