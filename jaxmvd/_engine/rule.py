"""The derivative rule: the Jacobian is estimated whole, and applied to the tangent.

The rule is thus linear in the tangent, and serves forward and reverse mode alike.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import Array

from .._errors import BiasError
from .._estimators.base import Estimator, Method
from .._markers import unary
from .._tracing.model import Model
from .._tracing.sealing import unsealed
from . import chunks, regression
from .devices import Mesh, guard
from .loop import Job


class Task:
    """A model and how to run it. Tasks that compute the same function are equal."""

    def __init__(
        self, model: Model, method: Method, paths: int, mesh: Mesh | None = None
    ) -> None:
        self.model, self.method, self.paths, self.mesh = model, method, paths, mesh
        self._name: Hashable = model.signature(), method, paths, mesh
        self._hash = hash(self._name)

    def estimator(self, differentiated: tuple[int, ...]) -> Estimator:
        """For the gradient in the constants at these positions."""
        if not differentiated:
            return Estimator(unsealed(self.model).trusting())
        nodes = [self.model.consts[i] for i in differentiated]
        return self.method._prepare(self.model, nodes)

    def job(self, differentiated: tuple[int, ...]) -> Job:
        """With control variates, if the method has some and the paths can fit them."""
        plain = Job(self.estimator(differentiated), differentiated)
        if plain.reverse or not plain.tangents:
            return plain
        nodes = [self.model.consts[i] for i in differentiated]
        estimator = self.method._controlled(plain.estimator, self.model, nodes)
        job = Job(estimator, differentiated)
        fits = regression.enough(chunks.all_lanes(job, self.paths), estimator.controls)
        return job if fits else plain

    def __repr__(self) -> str:
        return f"{self.paths} paths"

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and self._name == other._name


@functools.lru_cache(maxsize=64)
def _program(task: Task, differentiated: tuple[int, ...]) -> Callable[..., Any]:
    """Cached, so that calls outside `jax.jit` compile once too."""
    job = task.job(differentiated)

    def jaxmvd_expect(consts: Sequence[Any], key: Array) -> Any:
        return chunks.mean(job, task.paths, task.mesh, consts, key)

    return jax.jit(jaxmvd_expect)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def mean_total(task: Task, consts: Sequence[Any], key: Array) -> list[Array]:
    values, _, verdict = _program(task, ())(consts, key)
    return guard(verdict, values, task.mesh)


@functools.partial(mean_total.defjvp, symbolic_zeros=True)
def _mean_total_jvp(task: Task, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (consts, key), tangents = primals, tangents[0]
    differentiated = nonzero(task.model, tangents)
    consts = [
        once_p.bind(const, task=task, differentiated=differentiated)
        if node.real and isinstance(const, Tracer)
        else const
        for node, const in zip(task.model.consts, consts, strict=True)
    ]
    values, jacobian, verdict = _program(task, differentiated)(tuple(consts), key)
    values, jacobian = guard(verdict, (values, jacobian), task.mesh)
    changes = []
    for value, blocks in zip(values, jacobian, strict=True):
        change = jnp.zeros_like(value)
        for i, block in zip(differentiated, blocks, strict=True):
            axes = tuple(range(value.ndim, block.ndim))
            change += (block * tangents[i]).sum(axes).astype(value.dtype)
        changes.append(change)
    return values, changes


def nonzero(model: Model, tangents: Sequence[Any]) -> tuple[int, ...]:
    """The positions of the constants that are differentiated."""
    pairs = enumerate(zip(model.consts, tangents, strict=True))
    return tuple(
        i for i, (node, t) in pairs if node.real and not isinstance(t, SymbolicZero)
    )


def _refuse_second_derivative(*_: Any, **__: Any) -> Any:
    raise BiasError(
        "`expect` has no second derivative: differentiating its gradient again would "
        "miss the same terms that plain autodiff misses in the first. Take finite "
        "differences of `jax.grad` under one key instead. If the first gradient should "
        "count as a constant, pass its parameters through `lax.stop_gradient`."
    )


# The identity, which marks the inputs of a gradient and says what it is of.
once_p = unary("jaxmvd_once", lambda value, **_: value)
ad.primitive_jvps[once_p] = _refuse_second_derivative
