"""The hazard rate of a clock: whether its law gives one, and what it is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._distributions.base import Builtin, Distribution
from ..._distributions.discrete import Categorical
from ..._distributions.empirical import Empirical
from ..._graph.nodes import Graph
from ..._tracing.builder import Builder

Ages = Float[Array, " clocks"]

_HIGHEST = 1e30


def _parts(law: Distribution) -> list[Distribution]:
    """`law`, and the distributions that it is made of."""

    def is_part(x: Any) -> bool:
        return x is not law and isinstance(x, Distribution)

    inner = filter(is_part, jax.tree.leaves(law, is_leaf=is_part))
    return [law, *(part for one in inner for part in _parts(one))]


def _owner(law: Distribution, method: str) -> type:
    return next(base for base in type(law).__mro__ if method in vars(base))


def is_elementwise(law: Distribution) -> bool:
    """Whether each element of a draw has its own element of every parameter."""
    ours = Builtin in type(law).__bases__ and not isinstance(
        law, Empirical | Categorical
    )
    return ours and not law._vector and len(_parts(law)) == 1


def edge_leaves(law: Distribution, shape: tuple[int, ...]) -> tuple[bool, ...] | None:
    """Which leaves move a jump of the density, or None if no hazard can be trusted.

    Repeated data give `Empirical` atoms, and a subclass that draws in its own way has
    not the density of its base.
    """
    for part in _parts(law):
        owners = (_owner(part, name) for name in ("survival", "log_prob"))
        described = all(issubclass(x, _owner(part, "sample")) for x in owners)
        if isinstance(part, Empirical) or not described:
            return None
    leaves, tree = jax.tree.flatten(law)
    likes = [jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves]
    age, graph = jax.ShapeDtypeStruct(shape, jnp.result_type(float)), Graph()
    value, *inputs = (graph.input("state", x, varies=True) for x in (age, *likes))

    def slopes(age: Array, *leaves: Array) -> Any:
        def tail(*leaves: Array) -> Array:
            return tree.unflatten(leaves).survival(age).sum()

        return jax.grad(tail, range(len(leaves)), allow_int=True)(*leaves)

    try:
        jax.eval_shape(slopes, age, *likes)
        density = Builder(graph).call(
            lambda x, *leaves: tree.unflatten(leaves).log_prob(x), value, *inputs
        )
    except (NotImplementedError, ValueError, jax.errors.TracerArrayConversionError):
        return None
    jumps = [x for x in graph.ancestry([density]) if x.jump and x.descends(value)]
    edges = tuple(any(jump.descends(leaf) for jump in jumps) for leaf in inputs)
    # A density of the user's may have gaps, across which a quantile would jump.
    ours = all(isinstance(part, Builtin) for part in _parts(law))
    return edges if ours or not any(edges) else None


def gathered(law: Distribution, age: Ages) -> Ages:
    """The integral of the hazard rate up to `age`."""
    # No hazard has gathered at the age 0, where its slope may be infinite.
    tail = law.survival(jnp.where(age > 0, age, 1)).astype(age.dtype)
    return -jnp.log(jnp.where((age > 0) & (tail > 0), tail, 1))


def log_density(law: Distribution, age: Ages) -> Ages:
    """0 where an age has been rounded out of the support."""
    value = law.log_prob(jnp.where(age > 0, age, 1)).astype(age.dtype)
    return jnp.where((age > 0) & jnp.isfinite(value), value, 0)


def hazard_rate(law: Distribution, age: Ages) -> Ages:
    rate = jnp.exp(law.log_prob(age).astype(age.dtype) + gathered(law, age))
    return jnp.where(rate > 0, jnp.minimum(rate, _HIGHEST), 0)
