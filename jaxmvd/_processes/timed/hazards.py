"""The hazard rate of a clock: whether its law gives one, and what it is."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._distributions.base import Builtin, Distribution
from ..._distributions.continuous import Uniform
from ..._distributions.discrete import Categorical
from ..._distributions.empirical import Empirical
from ..._distributions.ranges import (
    NONNEGATIVE,
    PROBABILITY,
    SIMPLEX,
    Range,
    least_resolved,
)
from ..._graph.evaluate import evaluate
from ..._graph.nodes import Graph, Node
from ..._graph.queries import is_comparison
from ..._tracing.builder import Builder
from ..._tracing.continuity import continuous
from ..._tracing.signals import refuse
from ..._tracing.sources import quote

Ages = Float[Array, " clocks"]

_HIGHEST = 1e30
# A law piles up where floats cannot tell this share of its draws apart.
_PILE = 0.01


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


def leaf_ranges(law: Any) -> Iterator[Range | None]:
    """The range of each leaf of `law`, however deep it lies, if one is known."""
    ranges = law._ranges() if isinstance(law, Builtin) else {}

    def is_part(x: Any) -> bool:
        return x is not law and isinstance(x, Distribution)

    for path, leaf in jax.tree.flatten_with_path(law, is_leaf=is_part)[0]:
        if is_part(leaf):
            yield from leaf_ranges(leaf)
        else:
            yield ranges.get(getattr(path[0], "name", ""))


def bounds_a_density(allowed: Range | None) -> bool:
    """Whether the density gains a jump on an edge of the range, as at a mode on an end."""
    return bool(allowed and allowed.edges) and not (
        allowed is SIMPLEX or allowed is NONNEGATIVE
    )


def _hides_an_edge(law: Distribution) -> Bool[Array, ""]:
    """Whether the user's `sample` puts a field on the edge of a range, or of a chance."""
    leaves, tree = jax.tree.flatten(law)
    leaves, graph = list(map(jnp.asarray, leaves)), Graph()
    likes = jax.eval_shape(jax.random.key, 0), *leaves
    key, *inputs = (graph.input("state", x, varies=True) for x in likes)
    builder = Builder(graph)
    life = builder.call(lambda key, *x: tree.unflatten(x).sample(key), key, *inputs)
    own = [x for x, known in zip(inputs, leaf_ranges(law), strict=True) if not known]
    given, flags = dict(zip(inputs, leaves, strict=True)), [jnp.asarray(False)]

    def is_own(node: Node) -> bool:
        return node.real and not node.descends(key) and any(map(node.descends, own))

    for sample in builder.samples:
        if not any(x.descends(key) for x in sample.arrays):
            values = evaluate(sample.arrays, given)
            inner = sample.form.build([values[x] for x in sample.arrays])
            pairs = zip(sample.form.fixed, leaf_ranges(inner), strict=True)
            ranges = [allowed for fixed, allowed in pairs if fixed is None]
            for array, allowed in zip(sample.arrays, ranges, strict=True):
                if allowed and is_own(array):
                    flags.append(allowed.on_edge(values[array]).any())
    for node in filter(is_comparison, graph.ancestry([life])):
        for side in filter(is_own, node.args) if node.descends(key) else ():
            flags.append(PROBABILITY.on_edge(evaluate([side], given)[side]).any())
    return functools.reduce(jnp.logical_or, flags)


def is_singular(law: Distribution, life: Ages) -> Bool[Array, " clocks"]:
    """Whether no density describes `law` or its change, as where a part has no width.

    The user's law may also pile up at `life`, or hide an edge.
    """
    flags, parts = [jnp.zeros(life.shape, bool)], _parts(law)
    for part in parts:
        if isinstance(part, Uniform):
            flags.append(jnp.equal(*part._checked()))
    for leaf, allowed in zip(jax.tree.leaves(law), leaf_ranges(law), strict=True):
        flags += [NONNEGATIVE.on_edge(leaf)] if allowed is NONNEGATIVE else []
    if not all(isinstance(part, Builtin) for part in parts):
        reach = 4 * jnp.finfo(life.dtype).eps * life
        flags.append(law.survival(life - reach) - law.survival(life + reach) > _PILE)
        flags.append(_hides_an_edge(law))
    each = (x if x.shape == life.shape else x.any() for x in flags)
    return functools.reduce(jnp.logical_or, each)


def piles_up_at_zero(law: Distribution, like: Ages) -> Bool[Array, " clocks"]:
    least = jnp.full_like(like, least_resolved(like.dtype))
    return jax.tree.map(still, law).survival(least) < 1 - _PILE


def refuse_underflow(law: Distribution, like: Ages, source: str) -> None:
    """A lifetime that has underflowed gathers no hazard, which `Dynkin` would miss."""
    refuse(
        continuous(piles_up_at_zero)(law, like),
        f"A clock of this system{quote(source)}often has a lifetime that underflows to "
        "0, so `Dynkin` would miss its hazard. Use `mvd.Auto()`.",
    )


def still(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf  # pyright: ignore


def step_score(
    law: Distribution, life: Ages, before: Ages, after: Ages, fires: Array
) -> Ages:
    """The log of the chance of what a step shows of `life`, as its clock ages.

    Of a lifetime that may have underflowed it shows just that, once.
    """
    least = least_resolved(life.dtype)
    early = life <= least
    before, after = (
        jnp.where(x > 0, jnp.maximum(x, least), 0) for x in (before, after)
    )
    ends = fires & ~early
    ended = log_density(law, jnp.where(ends, after, 0))
    lasted = gathered(law, jnp.where(ends, 0, after))
    shown = early & (before == 0) & (lasted > 0)
    chance = -jnp.expm1(-jnp.where(shown, lasted, 1))
    score = ended - lasted + gathered(law, before)
    return jnp.where(early, jnp.where(shown, jnp.log(chance), 0), score)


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
