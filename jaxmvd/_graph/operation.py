"""What the analysis can know of an operation: one row of the table in `operations`."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array

from .nodes import Node

# A degree that stands for any function that is no polynomial of degree 1 or 2.
NO_POLYNOMIAL = 3


class Role(enum.Enum):
    """How the elements of the result come from those of the float operands."""

    IDENTITY = "Each is the one at its place."
    REARRANGES = "Each is one of them, whatever their values."
    CHOOSES = "Each is one of them, by their order."
    ADDS = "Each is a sum or a difference of those at its place."
    ACCUMULATES = "Each is a weighted sum of several."
    CURVE = "Each is a function of those at its place, and is constant on no interval."
    COMPARES = "Each is the outcome of a comparison."
    OTHER = "Nothing is known."


class Sign(enum.IntEnum):
    """What is sure of every element that is not NaN."""

    ANY = 0
    NONNEGATIVE = 1
    POSITIVE = 2


@dataclasses.dataclass(frozen=True)
class Operation:
    """By default an operation is continuous in real operands, and no more is known.

    Attributes:
        jumps: Whether a float result jumps, or `jumps(position, params)`. Any other
            result does.
        as_comparisons: `as_comparisons(node, *operands)` is the same value, whose only
            jumps are comparisons. Without it a jump that moves is refused.
        unless: `unless(*operands)` is true where it does jump after all.
        flat: Whether its derivative is always 0.
        complex_too: Whether it is continuous in complex operands too.
        degree: `degree(node, degrees)`, as a polynomial, from those of its operands.
        inverse: `inverse(node, position, other, value)` lists values of one operand,
            among which are all where the result is `value` or has a pole.
        roots: `roots(node, position, signs)` says how many of those are needed, or 0.
        sign: `sign(node, signs)`, from those of its float operands.
        domain: The interval of the first operand outside which it is NaN.
        singular: Whether finite operands can give an infinite or NaN value or slope.
        poles: Whether it passes through infinity at points that are not located.
        bounded: Whether an infinite operand can give a finite result.
        levels_off: Whether its slope can come close to 0 where it is not flat.
        ulps: A bound on its rounding error.
    """

    role: Role = Role.OTHER
    elementwise: bool = False
    jumps: bool | Callable[[int, Any], bool] = False
    as_comparisons: Callable[..., Any] | None = None
    unless: Callable[..., Array] | None = None
    flat: bool = False
    complex_too: bool = False
    degree: Callable[[Node, Sequence[int]], int] = lambda *_: NO_POLYNOMIAL
    inverse: Callable[[Node, int, Any, Array], list[Array]] | None = None
    roots: Callable[[Node, int, Sequence[Sign]], int] = lambda *_: 1
    sign: Callable[[Node, Sequence[Sign]], Sign] = lambda *_: Sign.ANY
    domain: tuple[float, float] | None = None
    singular: bool = False
    poles: bool = False
    bounded: bool = False
    levels_off: bool = True
    ulps: int = 4

    @property
    def picks(self) -> bool:
        """Whether each element of the result is an element of a float operand."""
        return self.role in (Role.IDENTITY, Role.REARRANGES, Role.CHOOSES)

    @property
    def copies(self) -> bool:
        """Whether it picks them without looking at their values."""
        return self.role in (Role.IDENTITY, Role.REARRANGES)
