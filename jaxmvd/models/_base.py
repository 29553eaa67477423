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
    """A process with a usual horizon."""

    @abc.abstractmethod
    def process(self) -> "mvd.Chain | mvd.JumpProcess | mvd.EventSystem":
        """What to pass to `expect` or `simulate`."""

    @abc.abstractmethod
    def horizon(self) -> "mvd.Steps | mvd.Until | mvd.SteadyState | mvd.Time":
        """The usual horizon. Another may be passed to `expect` with `process()`."""

    def __call__(self, key: PRNGKeyArray, **options: Any) -> PyTree:
        """The expected total. `options` are those of `expect`."""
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
