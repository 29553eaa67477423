"""What the ready-made models share."""

import abc
import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

import jaxmvd as mvd

Real = float | Array


class Model(eqx.Module):
    """A process with a usual horizon.

    Subclass it, with the parameters as fields, for a model that you can call for its
    expected total and pass as `params`.

    Examples:
        >>> class Rent(mvd.models.Model):
        ...     rate: float
        ...
        ...     def process(self):
        ...         return mvd.Chain(lambda state, key: (state, self.rate), 0)
        ...
        ...     def horizon(self):
        ...         return mvd.Steps(12)
        >>> print(Rent(2.0)(jax.random.key(0), paths=1))
        24.0
    """

    @abc.abstractmethod
    def process(self) -> "mvd.Chain | mvd.JumpProcess | mvd.EventSystem":
        """What to pass to `expect` or `simulate`."""

    @abc.abstractmethod
    def horizon(self) -> "mvd.Steps | mvd.Until | mvd.SteadyState | mvd.Time":
        """The usual horizon. Another may be passed to `expect` with `process()`."""

    def __call__(self, key: PRNGKeyArray, **options: Any) -> PyTree:
        """The expected total of `process()` over `horizon()`.

        Use it in a loss, in place of `expect`.

        Args:
            key: A JAX random key.
            **options: Those of `expect`, such as `paths` and `method`.

        Returns:
            The mean total, shaped like the cost.

        Examples:
            >>> print(mvd.models.SlottedQueue(up=1.0, steps=3)(jax.random.key(0), paths=1))
            6.0
        """
        return mvd.expect(self.process(), self.horizon(), key, **options)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            least, value = field.metadata.get("least"), getattr(self, field.name)
            if least is None:
                continue
            if not hasattr(value, "__index__") or isinstance(value, jax.core.Tracer):  # pyright: ignore
                raise TypeError(f"`{field.name}` must be a Python int, not {value!r}.")
            if operator.index(value) < least:
                raise ValueError(
                    f"`{field.name}` must be at least {least}, not {value}."
                )


def _as_real(value: Any) -> Any:
    """Python floats stay concrete under `jax.jit`, which makes a quicker program."""
    if isinstance(value, int | float):
        return float(value)
    return jnp.asarray(value) * 1.0


def real(default: Any = dataclasses.MISSING) -> Any:
    """A field that holds floats, even if it is given integers."""
    return eqx.field(default=default, converter=_as_real)


def count(default: int, least: int = 0) -> Any:
    """A field that fixes the shape of the program."""
    return eqx.field(default=default, static=True, metadata={"least": least})
