"""The flags that can hide the outcome of a comparison, as in `waiting & (gap < level)`."""

from collections.abc import Sequence

from .._graph.nodes import Node, mask

# An outcome is hidden where the node, which has its shape or none, is not as the flag says.
Mask = tuple[Node, bool]

_SHOWS = {"and": True, "mul": True, "or": False}
_PASSES = "not", "convert_element_type", "reduce_and", "reduce_or"


def find_masks(
    members: Sequence[Node], draws: Sequence[Node], users: dict[Node, list[Node | None]]
) -> tuple[Mask, ...]:
    """Those that none of the `draws` moves, on the only way from a comparison."""
    node, found = members[0], []
    while len(members) == len(users[node]) == 1 and (user := users[node][0]):
        if user.op in _SHOWS:
            other = user.args[user.args[0] is node]
            aligned = user.shape == node.shape == members[0].shape
            if (aligned or not other.shape) and not other.lineage & mask(draws):
                found += [(other, _SHOWS[user.op])] * other.varies
        elif user.op not in _PASSES:
            break
        node = user
    return tuple(found)
