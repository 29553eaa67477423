"""Rewrite a model so that the parameters move its laws alone, and none of its jumps."""

import dataclasses
from collections.abc import Iterator, Sequence

from .._core.errors import BiasError
from .._distributions.base import Builtin
from .._distributions.empirical import Empirical
from .._graph.nodes import Node
from .._graph.operation import Sign
from .._graph.operations import FROZEN
from .._graph.program import Program, Sample
from .._graph.queries import is_discrete_draw, maker, operation, sign
from .by_hand import with_laws_by_hand
from .choices import with_choices_by_hand
from .dependence import Dependence, find_dependence, moved_jumps, upstream
from .held_samples import find_held, has_triples, hold_samples
from .riding import with_still_levels
from .sites import Sites, find_sites


@dataclasses.dataclass(frozen=True)
class Scored:
    """A model whose sites are all draws, and what holding them has made still.

    Attributes:
        fed_back: How many numbers of the state moved a comparison that changes the state.
        compared: How many numbers moved in those comparisons.
    """

    sites: Sites
    fed_back: int
    compared: int


def as_scored(program: Program, differentiated: Sequence[Node]) -> Scored | None:
    """None unless the score of every draw that moves is known to be right.

    A continuous draw is held only if it would move a jump.
    """
    dependence = find_dependence(program, differentiated)
    samples = program.start.samples + program.transition.samples
    if any(_moves(x, dependence) and not _is_plain(x) for x in samples):
        return None
    if program.find_site(program, dependence):
        return None
    stopped = _stops_a_slope(program, dependence)
    compared = sum(
        max(arg.size for arg in maker(x).args) for x in _lasting(program, dependence)
    )
    program = with_choices_by_hand(program, dependence)
    dependence = find_dependence(program, differentiated)
    behind = _behind(program, dependence, _lasting(program, dependence))
    fed_back = sum(leaf.size for leaf in program.state if leaf in behind)
    try:
        for held in _attempts(program, differentiated):
            if not _jumps(held, find_dependence(held, differentiated)):
                break
        else:
            return None
        sites = find_sites(held, differentiated)
        for stage in (sites.start, sites.transition):
            list(find_held(sites.program, stage.stage, sites.dependence))
    except BiasError:
        return None
    if sites.start.thresholds or sites.transition.thresholds:
        return None
    if stopped and held.start.samples + held.transition.samples:
        return None
    return Scored(sites, fed_back, compared)


def _attempts(program: Program, differentiated: Sequence[Node]) -> Iterator[Program]:
    yield _held(program, differentiated, by_hand=False)
    yield _held(program, differentiated, by_hand=True)
    program = with_still_levels(program, find_dependence(program, differentiated))
    yield _held(program, differentiated, by_hand=True)


def _held(
    program: Program, differentiated: Sequence[Node], *, by_hand: bool
) -> Program:
    dependence = find_dependence(program, differentiated)
    if by_hand:
        program = with_laws_by_hand(program, dependence)
        dependence = find_dependence(program, differentiated)
    behind = _behind(program, dependence, _jumps(program, dependence))

    def chosen(sample: Sample) -> bool:
        return sample.value in behind and _has_score(sample, dependence)

    return hold_samples(program, differentiated, chosen, scored=True)


def _moves(sample: Sample, dependence: Dependence) -> bool:
    return not dependence.moving.isdisjoint(sample.arrays)


def _is_plain(sample: Sample) -> bool:
    """Whether its derivative is that of the elementary draws in it."""
    return issubclass(sample.form.kind, Builtin) and not has_triples(sample)


def _has_score(sample: Sample, dependence: Dependence) -> bool:
    """One that is finite on every path. A shape's is not, where a draw rounds to an end."""
    for name, array in zip(sample.form.names, sample.arrays, strict=True):
        if array in dependence.moving and name not in ("loc", "scale", "rate"):
            return False
        # A scale that is 0 on some paths or in some elements leaves an atom.
        if name == "scale" and sign(array) is not Sign.POSITIVE:
            if array.varies or any("zeros" in x.params for x in _operands(array)):
                return False
    return sample.form.kind is not Empirical and not sample.form.crowded


def _operands(node: Node) -> Iterator[Node]:
    """`node`, and the factors of which it is a product or a copy."""
    yield node
    if node.op == "mul" or operation(node).copies:
        for arg in node.args:
            yield from _operands(arg)


def _stops_a_slope(program: Program, dependence: Dependence) -> bool:
    """A score would bring back the slope that the user has stopped."""
    return any(
        node.op == "stop_gradient"
        and not node.params.get("trusted")
        and dependence.both(node.args[0])
        for node in program.graph.ancestry(program.nodes)
    )


def _jumps(program: Program, dependence: Dependence) -> list[Node]:
    """Those that move, but for the discrete draws."""
    return [
        node
        for stage in (program.start, program.transition)
        for node in moved_jumps(program, stage, dependence)
        if not is_discrete_draw(node) and node.op != FROZEN
    ]


def _lasting(program: Program, dependence: Dependence) -> list[Node]:
    """The jumps that move, and can change the state."""
    carried = set(program.graph.ancestry(program.transition.state))
    return [node for node in _jumps(program, dependence) if node in carried]


def _behind(
    program: Program, dependence: Dependence, jumps: Sequence[Node]
) -> set[Node]:
    """The values through which the parameters reach `jumps`."""
    operands = [arg for node in jumps for arg in maker(node).args]
    found = upstream(program, operands, lambda node: not operation(node).flat)
    return found & dependence.moving
