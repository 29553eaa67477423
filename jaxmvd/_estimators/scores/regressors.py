"""What the value function is fitted on: features of the state, and surprises of a step."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._analysis.choices import Decided
from ..._analysis.dependence import find_users
from ..._distributions import counts, laws
from ..._graph.evaluate import Values
from ..._graph.nodes import Node, mask
from ..._graph.operations import DRAW
from ..._graph.program import Program
from ..._graph.queries import law_parameters

# Arrays with more numbers than these are summed in pieces.
_MOST_FEATURES, _MOST_SURPRISES = 24, 24
_MOST_GATES = 2
_LARGEST = 1e8


def _pieces(values: Array, most: int) -> Array:
    """The sums of at most `most` runs of the first axis."""
    if len(values) <= most:
        return values
    width = -(-len(values) // most)
    padding = [(0, -len(values) % width)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding).reshape(-1, width, *values.shape[1:]).sum(1)


def features(
    program: Program, hidden: Sequence[Node], state: Sequence[Array], lanes: int
) -> Float[Array, "features lanes"]:
    """The first is the running discount, and the others are in proportion to it."""
    arrays = {
        leaf: value.astype(float).reshape(-1, lanes)
        for leaf, value in zip(program.state, state, strict=True)
        if leaf.size and _is_number(leaf) and leaf not in hidden
    }
    weight = arrays.pop(program.weight, jnp.ones((1, lanes)))  # pyright: ignore
    few = sum(leaf.size for leaf in arrays) <= _MOST_FEATURES
    rows = []
    for values in list(arrays.values())[:_MOST_FEATURES]:
        values = jnp.where(abs(values) < _LARGEST, values, 0)
        most = len(values) if few or len(values) <= 4 else 1
        rows += [_pieces(values, most), (values * values).sum(0, keepdims=True)]
    return jnp.concatenate([weight, *(weight * row for row in rows)])


def _is_number(leaf: Node) -> bool:
    return any(jnp.issubdtype(leaf.dtype, x) for x in (jnp.floating, jnp.integer, bool))


class _Source(NamedTuple):
    """A draw, and some flags of the step that do not depend on it."""

    draw: Node
    gates: tuple[Node, ...]


class Surprises:
    """Numbers that follow the noise of a step, and have the mean 0 whatever came before."""

    def __init__(self, program: Program, own: Node | None, *, needed: bool) -> None:
        """`own` holds those of the process's own site."""
        self._own = [own] if own else []
        self._sources = list(_sources(program))[:_MOST_SURPRISES] if needed else []
        read = [x for draw, gates in self._sources for x in (draw, *draw.args, *gates)]
        read += self._own
        self.count: int = jax.eval_shape(self.read, {x: x.struct for x in read}).size

    def read(self, fixed: Values) -> Float[Array, " surprises"]:
        found = [_pieces(fixed[x].astype(float), _MOST_SURPRISES) for x in self._own]
        share = _MOST_SURPRISES // max(len(self._sources), 1)
        for draw, gates in self._sources:
            plain = _surprises(draw, fixed, share)
            found.append(plain)
            for gate in gates[: max(2 * share // len(plain) - 1, 0)]:
                found.append(jnp.where(fixed[gate], plain, 0))
        found = jnp.concatenate([jnp.zeros(1), *found])[len(found) > 0 :]
        return jnp.where(jnp.isfinite(found), found, 0)


def _surprises(draw: Node, fixed: Values, most: int) -> Float[Array, " surprises"]:
    law, value = draw.params["law"], fixed[draw]
    operands = [jnp.asarray(fixed[arg]) for arg in draw.args]
    if isinstance(law, laws.CategoricalLaw):
        probs = operands[-1]
        gaps = (counts.one_hot(value, probs).astype(probs.dtype) - probs).astype(float)
        return _pieces(gaps.reshape(-1, probs.shape[-1]).sum(0), most)
    kinds = [law.surprise(value, *operands)]
    if isinstance(law, laws.BernoulliLaw):
        kinds = [value.astype(operands[-1].dtype) - operands[-1]]
    elif isinstance(law, laws.StandardNormal) and draw.size == 1:
        kinds.append(value * value - 1)
    elif isinstance(law, laws.StandardExponential) and draw.size == 1:
        kinds.append(operands[0] - 0.5)
    elif isinstance(law, laws.StandardUniform) and draw.size == 1:
        kinds.append(value * value - 1 / 3)
    most = most if draw.size <= most else 1
    return jnp.concatenate([_pieces(x.astype(float).ravel(), most) for x in kinds])


def _sources(program: Program) -> Iterator[_Source]:
    """The draws whose noise is independent of the past and of their own parameters."""
    users = find_users(program.graph, program.transition.results)
    hashes = [node for node in users if node.op == "words"]
    if any(node.args[2] is not program.step for node in hashes):
        return
    rekeyed = mask(x for x in hashes if x.args[0].varies)
    flags = [
        node
        for node in reversed(users)
        if node.dtype == bool and math.prod(node.shape) == 1 and node.varies
        if any(user and (user.dtype != bool or user.shape) for user in users[node])
    ]
    for draw in (node for node in users if node.op == DRAW and node.size):
        law = draw.params["law"]
        if draw.lineage & rekeyed or any(
            x.real and x.dtype.itemsize < 4 for x in draw.args
        ):
            continue
        if isinstance(law, Decided):
            yield _Source(draw, ())
            continue
        if _decides(draw, users):
            continue
        own = _own_noise(draw)
        if not any(x.lineage & own for x in law_parameters(draw)):
            gates = [x for x in flags if not x.lineage & own and not x.shape]
            yield _Source(draw, tuple(gates[:_MOST_GATES]))


def _own_noise(draw: Node) -> int:
    """The hashes from which a draw's noise is made."""
    found, pending = set(), list(draw.args[: draw.params["law"].noise_operands])
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += node.args if node.op != "words" and node.varies else ()
    return mask(node for node in found if node.op == "words")


def _decides(draw: Node, users: dict[Node, list[Node | None]]) -> bool:
    """Whether all that it does is to decide another draw."""
    node: Node | None = draw
    while node and len(users[node]) == 1:
        node = users[node][0]
        if node and node.op == DRAW:
            return isinstance(node.params["law"], Decided) and node.args[0].descends(
                draw
            )
    return False
