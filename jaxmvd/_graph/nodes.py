"""A flat graph of array operations, in which equal expressions are one node."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation, or an input if it has no `run`.

    Attributes:
        op: The name of a JAX primitive, or of an input or operation of our own.
        dtype: None if the value is a tuple, which "get" nodes take apart.
        source: The user's file and line.
        jump: Whether the value can jump as float operands move.
        index: Larger than that of every operand.
        lineage: Bit i is set if node i is this node or one that it is computed from.
        varies: Whether the value can differ between steps or between paths.
    """

    op: str
    args: tuple["Node", ...]
    shape: tuple[int, ...]
    dtype: Any
    params: Mapping[str, Any]
    run: Callable[..., Any] | None
    source: str
    jump: bool
    index: int
    lineage: int
    varies: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def real(self) -> bool:
        """Whether the value can have a derivative."""
        return self.dtype is None or jnp.issubdtype(self.dtype, jnp.inexact)

    @property
    def struct(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def descends(self, other: "Node") -> bool:
        return bool(self.lineage >> other.index & 1)

    def __lt__(self, other: "Node") -> bool:
        return self.index < other.index

    def __repr__(self) -> str:
        return f"{self.op}#{self.index}"


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Hashable, Node] = {}

    def add(
        self,
        op: str,
        args: Sequence[Node],
        shape: Sequence[int],
        dtype: Any,
        params: Mapping[str, Any],
        run: Callable[..., Any] | None,
        source: str = "",
        jump: bool = False,
        varies: bool = False,
    ) -> Node:
        """The node of this expression. `op` and `params` must determine `run`."""
        args, shape, index = tuple(args), tuple(shape), len(self.nodes)
        key = op, tuple(a.index for a in args), shape, dtype, _frozen(params), jump
        if key not in self._known:
            lineage = 1 << index
            for arg in args:
                lineage |= arg.lineage
                varies |= arg.varies
            self._known[key] = Node(
                op,
                args,
                shape,
                dtype,
                params,
                run,
                source,
                jump,
                index,
                lineage,
                varies,
            )
            self.nodes.append(self._known[key])
        return self._known[key]

    def input(
        self, op: str, like: Any, *, varies: bool, source: str = "", **params: Any
    ) -> Node:
        """A new input, shaped like `like`."""
        params = {"number": len(self.nodes), **params}
        return self.add(
            op, (), like.shape, like.dtype, params, None, source, False, varies
        )

    def literal(self, value: Any) -> Node:
        array = np.asarray(value)
        params = {"value": array}
        return self.add("literal", (), array.shape, array.dtype, params, lambda: array)

    def get(self, group: Node, position: int, like: Any, jump: bool = False) -> Node:
        return self.add(
            "get",
            (group,),
            like.shape,
            like.dtype,
            {"position": position},
            lambda values: values[position],
            group.source,
            jump,
        )

    def ancestry(self, targets: Iterable[Node]) -> list[Node]:
        """`targets` and all that they are computed from, operands first."""
        lineage = 0
        for target in targets:
            lineage |= target.lineage
        bits = reversed(f"{lineage:b}")
        return [node for node, bit in zip(self.nodes, bits, strict=False) if bit == "1"]

    def substitute(
        self, targets: Iterable[Node], replaced: Mapping[Node, Node]
    ) -> dict[Node, Node]:
        """What each ancestor of `targets` becomes when some nodes are replaced."""
        return self.rewrite(targets, lambda old, new: replaced.get(old, new))

    def rewrite(
        self, targets: Iterable[Node], rule: Callable[[Node, Node], Node]
    ) -> dict[Node, Node]:
        """Replace each node by `rule(node, the node on its rewritten operands)`."""
        result: dict[Node, Node] = {}
        for old in self.ancestry(targets):
            args = tuple(result[arg] for arg in old.args)
            new = old
            if args != old.args:
                kept = old.shape, old.dtype, old.params, old.run, old.source, old.jump
                new = self.add(old.op, args, *kept)
            result[old] = rule(old, new)
        return result

    def signature(self) -> Hashable:
        """Equal for two graphs that compute the same function, from the same lines."""
        return tuple((key, node.source) for key, node in self._known.items())


def mask(nodes: Iterable[Node]) -> int:
    """The bits of `nodes`, to be tested against a lineage."""
    return sum({1 << node.index for node in nodes})


def _frozen(value: Any) -> Hashable:
    if isinstance(value, dict):
        return tuple((name, _frozen(item)) for name, item in sorted(value.items()))
    if type(value) in (list, tuple):
        return tuple(map(_frozen, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    try:
        hash(value)
    except TypeError:
        # The node holds `value`, so its id is not used again while the key lives.
        return id(value)
    return type(value), value
