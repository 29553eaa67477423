"""The clocks of an `EventSystem` in groups, each of which is drawn as one array."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._core.hints import tangent_only
from ..._distributions.base import Builtin, Distribution, as_parameter
from ..._distributions.primitives import require
from ..._distributions.ranges import SIMPLEX, Range, least_resolved
from ..._tracing.continuity import continuous
from .hazards import (
    bounds_a_density,
    edge_leaves,
    hazard_rate,
    is_elementwise,
    leaf_ranges,
    still,
)

Lives = Float[Array, " clocks"]
Flags = Bool[Array, " clocks"]

_DURATION = Range("a time of at least 0, and not NaN", lambda x: x >= 0)


class Kind(enum.IntEnum):
    """A clock that has no hazard rate races the others as a constant does."""

    HAZARD = enum.auto()
    NO_HAZARD = enum.auto()
    CONSTANT = enum.auto()


class Part(enum.Enum):
    """What takes the derivative in an entry of a law's parameters.

    On an edge of its range the score is wrong. A weight of 0 is left to the draw of
    the component, and any other parameter moves the lifetime, as an end does.
    """

    SCORE = enum.auto()
    TIME = enum.auto()
    DRAW = enum.auto()


@dataclasses.dataclass(frozen=True)
class Group:
    """What is known of some clocks before their parameters are.

    Attributes:
        entries: Their positions in `clocks`.
        events: The number of each clock's event.
        merged: Whether each leaf of the law is a vector with an entry for each clock.
        edges: For each leaf of a law with a hazard, whether it moves the support.
    """

    kind: Kind
    entries: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]
    events: tuple[int, ...]
    merged: bool
    edges: tuple[bool, ...]

    @property
    def name(self) -> str:
        shown = " or ".join(f"`clocks[{number}]`" for number in self.entries[:3])
        return shown + (" or a later one like it" if len(self.entries) > 3 else "")

    def law(self, clocks: Sequence[Any]) -> Any:
        """One distribution, or one array of constants, for the whole group."""
        own = [clocks[number] for number in self.entries]
        if not self.merged:
            return own[0]

        def joined(*leaves: Any) -> Lives:
            pairs = zip(leaves, self.shapes, strict=True)
            parts = [jnp.broadcast_to(jnp.asarray(x, float), s or 1) for x, s in pairs]
            return jnp.concatenate(parts)

        return jax.tree.map(joined, *own)

    def only(self, law: Any, part: Part) -> Any:
        """`law`, with derivatives on the entries that are left to `part`."""

        def kept(leaf: Any, edge: bool, allowed: Range | None) -> Any:
            usual = Part.TIME if edge else Part.SCORE
            other = Part.TIME if bounds_a_density(allowed) else usual
            other = Part.DRAW if allowed is SIMPLEX else other
            if part not in (usual, other) or (held := still(leaf)) is leaf:
                return still(leaf)
            if usual is other or allowed is None:
                return leaf
            return jnp.where(allowed.on_edge(held) == (part is other), leaf, held)

        leaves, tree = jax.tree.flatten(law)
        ranges = leaf_ranges(jax.tree.map(still, law))
        return tree.unflatten(list(map(kept, leaves, self.edges, ranges)))

    def draw(self, law: Any, key: PRNGKeyArray, used: Flags, *, held: bool) -> Lives:
        """A `held` lifetime with a hazard moves with its support alone."""
        if self.kind is Kind.CONSTANT:
            _DURATION.check(self.name, jnp.where(used, law, 0))
            return law
        held &= self.kind is Kind.HAZARD
        life = (self.only(law, Part.DRAW) if held else law).sample(key)
        life = jnp.atleast_1d(life).astype(float)
        require(
            life,
            used & (life < 0),
            message=f"{self.name} drew a negative lifetime. Use a distribution of "
            "positive numbers.",
        )
        if not held:
            return life
        # Every wait that a lifetime ends then shows in the ages of the other clocks.
        life = jnp.maximum(life, least_resolved(life.dtype))
        if not any(self.edges):
            return life
        # The lifetime keeps its quantile.
        fixed = jax.tree.map(still, law)
        tail = continuous(lambda x: x.survival(life))(self.only(law, Part.TIME))
        density = hazard_rate(fixed, life) * fixed.survival(life)
        slope = jnp.where(density > 0, 1 / density, 0)
        return life + tangent_only(tail * slope).astype(life.dtype)


def as_clocks(clocks: Any, name: str = "`clocks` must be") -> tuple[Any, ...]:
    """Each is a distribution, a number or a vector."""
    given = tuple(clocks) if isinstance(clocks, list | tuple) else ()
    kinds = Distribution, int, float, np.ndarray, np.generic, jax.Array
    if not given or not all(isinstance(clock, kinds) for clock in given):
        raise TypeError(
            f"{name} a list with a distribution or a number for each event, such as "
            f"`[mvd.Exponential(1.0), 2.0]`, but got {clocks!r}."
        )
    return tuple(x if isinstance(x, Distribution) else as_parameter(x) for x in given)


def check_constants(clocks: Sequence[Any]) -> None:
    for number, clock in enumerate(clocks):
        if not isinstance(clock, Distribution | jax.core.Tracer):  # pyright: ignore
            _DURATION.check(f"`clocks[{number}]`", clock)


def shape_of(clock: Any, number: int) -> tuple[int, ...]:
    if isinstance(clock, Distribution):
        like = _draw_type(clock)
        valid = jnp.issubdtype(like.dtype, jnp.floating) and not clock._vector
    else:
        like = jax.typeof(clock)
        valid = not jnp.issubdtype(like.dtype, jnp.bool_)
    if not valid or like.ndim > 1 or like.size == 0:
        raise ValueError(
            f"`clocks[{number}]` must be a number or a continuous distribution of one, "
            f"or a vector of independent ones, but gives {like.dtype}{list(like.shape)}."
        )
    return like.shape


def _draw_type(clock: Distribution) -> jax.ShapeDtypeStruct:
    if is_elementwise(clock):
        shapes = map(np.shape, jax.tree.leaves(clock))
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        leaves, tree = jax.tree.flatten(jax.tree.map(lambda _: number, clock))
        dtype = _scalar_type(tree, tuple(leaves))
        return jax.ShapeDtypeStruct(np.broadcast_shapes(*shapes), dtype)
    return jax.eval_shape(lambda: jnp.asarray(clock.sample(jax.random.key(0))))


@functools.lru_cache(maxsize=64)
def _scalar_type(tree: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> Any:
    """Cached, since a long list of clocks has few kinds."""
    draw = lambda *x: tree.unflatten(x).sample(jax.random.key(0))  # noqa: E731
    return jax.eval_shape(draw, *leaves).dtype


def find_groups(clocks: Sequence[Any], *, stored: bool) -> list[Group]:
    """Those with a hazard come first. A `stored` law is kept with each running clock."""
    shapes = [shape_of(clock, number) for number, clock in enumerate(clocks)]
    starts = np.cumsum([0] + [int(np.prod(shape)) for shape in shapes]).tolist()
    members: dict[Any, list[int]] = {}
    for number, clock in enumerate(clocks):
        merges = not isinstance(clock, Distribution) or is_elementwise(clock)
        name = jax.tree.structure(clock) if merges else number
        members.setdefault(name, []).append(number)

    def group(name: Any, entries: list[int]) -> Group:
        clock, merged = clocks[entries[0]], not isinstance(name, int)
        kind, edges = Kind.CONSTANT, None
        if isinstance(clock, Distribution):
            apart = isinstance(clock, Builtin) and not stored
            plain = all(map(eqx.is_array_like, jax.tree.leaves(clock)))
            if plain and (merged or apart or shapes[entries[0]] == ()):
                edges = edge_leaves(clock, shapes[entries[0]])
            kind = Kind.NO_HAZARD if edges is None else Kind.HAZARD
        events = [k for x in entries for k in range(starts[x], starts[x + 1])]
        own = tuple(shapes[number] for number in entries)
        return Group(kind, tuple(entries), own, tuple(events), merged, edges or ())

    return sorted((group(*pair) for pair in members.items()), key=lambda x: x.kind)
