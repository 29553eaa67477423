"""The derivative rule: the Jacobian is estimated whole, and applied to the tangent.

The rule is thus linear in the tangent, and serves forward and reverse mode alike.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._analysis.held_samples import without_samples
from .._core.errors import BiasError
from .._core.flags import lenient
from .._core.primitives import define
from .._estimators.base import GROUP, Estimator
from .._estimators.controls import regression
from .._graph.program import Program
from .._graph.queries import is_real
from .._graph.staircases import CONTINUOUS
from .._methods.base import Method
from . import chunks
from .devices import Mesh, guard
from .loop import RunPlan

# In reverse mode, controls would double the time of a step of fewer numbers than this.
_COSTLY_STEP = 50


class Simulation:
    """A model and how to run it. Tasks that compute the same function are equal."""

    def __init__(
        self,
        program: Program,
        method: Method,
        paths: int,
        mesh: Mesh | None = None,
        throw: bool = True,
    ) -> None:
        self.program, self.method, self.paths, self.mesh = program, method, paths, mesh
        self.throw = throw
        self._name: Hashable = program.signature(), method, paths, mesh, throw
        self._hash = hash(self._name)

    def estimator(self, differentiated: tuple[int, ...]) -> Estimator:
        """For the gradient in the constants at these positions."""
        if not differentiated:
            return Estimator(without_samples(self.program).trusting())
        nodes = [self.program.consts[i] for i in differentiated]
        return self.method._choose(self.program, nodes, self.paths)

    def plan(self, differentiated: tuple[int, ...]) -> RunPlan:
        """With control variates, if the method has some and the paths can fit them."""
        plain = RunPlan(self.estimator(differentiated), differentiated)
        if not plain.tangents:
            return plain
        nodes = [self.program.consts[i] for i in differentiated]
        estimator = self.method._controlled(plain.estimator, self.program, nodes)
        plan = RunPlan(estimator, differentiated)
        if plain.reverse:
            pays = self.paths >= GROUP and plain.step_size >= _COSTLY_STEP
            return plan if estimator.pilot and pays else plain
        lanes = chunks.all_lanes(plan, self.paths, self.mesh)
        return plan if regression.enough(lanes, estimator.controls) else plain

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """Inside another step, a simulation in which nothing jumps is continuous."""
        return (
            jax.named_scope(CONTINUOUS)
            if self.program.smooth
            else contextlib.nullcontext()
        )

    def __repr__(self) -> str:
        return f"{self.paths} paths"

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simulation) and self._name == other._name


@functools.lru_cache(maxsize=64)
def _compiled(
    simulation: Simulation, differentiated: tuple[int, ...]
) -> Callable[..., Any]:
    """Cached, so that calls outside `jax.jit` compile once too."""
    plan = simulation.plan(differentiated)

    def jaxmvd_expect(consts: Sequence[Any], key: Array) -> Any:
        return chunks.mean(
            plan, simulation.paths, simulation.mesh, consts, key, simulation.throw
        )

    return jax.jit(jaxmvd_expect)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def mean_total(
    simulation: Simulation, consts: Sequence[Any], key: Array
) -> list[Array]:
    values, _, verdict = _compiled(simulation, ())(consts, key)
    return guard(verdict, values, simulation.mesh, simulation.throw)


@functools.partial(mean_total.defjvp, symbolic_zeros=True)
@lenient
def _mean_total_jvp(
    simulation: Simulation, primals: Any, tangents: Any
) -> tuple[Any, Any]:
    (consts, key), tangents = primals, tangents[0]
    differentiated = nonzero(simulation.program, tangents)
    consts = once(consts, simulation=simulation, differentiated=differentiated)
    values, jacobian, verdict = _compiled(simulation, differentiated)(
        tuple(consts), key
    )
    values, jacobian = guard(
        verdict, (values, jacobian), simulation.mesh, simulation.throw
    )
    changes = []
    for value, blocks in zip(values, jacobian, strict=True):
        change = jnp.zeros_like(value)
        for i, block in zip(differentiated, blocks, strict=True):
            axes = tuple(range(value.ndim, block.ndim))
            change += (block * tangents[i]).sum(axes).astype(value.dtype)
        changes.append(change)
    return values, changes


def once(consts: Sequence[Any], **params: Any) -> list[Any]:
    """The constants, which can be differentiated no further."""
    return [
        once_p.bind(x, **params) if isinstance(x, Tracer) and is_real(x.dtype) else x
        for x in consts
    ]


def nonzero(program: Program, tangents: Sequence[Any]) -> tuple[int, ...]:
    """The positions of the constants that are differentiated."""
    pairs = enumerate(zip(program.consts, tangents, strict=True))
    return tuple(
        i for i, (node, t) in pairs if node.real and not isinstance(t, SymbolicZero)
    )


def _refuse_second_derivative(*_: Any, **__: Any) -> Any:
    raise BiasError(
        "`expect` and `simulate` have no second derivative: differentiating again would "
        "miss the same terms that plain autodiff misses in the first. Take finite "
        "differences of `jax.grad` under one key instead. If the first gradient should "
        "count as a constant, pass its parameters through `lax.stop_gradient`."
    )


# The identity, which marks the inputs of a gradient and says what it is of.
once_p = define("jaxmvd_once", jvp=_refuse_second_derivative)
