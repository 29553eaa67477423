"""Rewrite a model so that the parameters move its laws alone, and none of its jumps."""

import dataclasses
from collections.abc import Sequence

from .._core.errors import BiasError
from .._distributions.affine import Affine
from .._distributions.base import Builtin
from .._distributions.empirical import Empirical
from .._graph.nodes import Node
from .._graph.operation import Sign
from .._graph.program import Program, Sample
from .._graph.queries import is_discrete_draw, maker, operation, sign
from .by_hand import with_laws_by_hand
from .choices import with_choices_by_hand
from .dependence import Dependence, find_dependence, moved_jumps, upstream
from .held_samples import find_held, has_triples, hold_samples
from .sites import Sites, find_sites


@dataclasses.dataclass(frozen=True)
class Scored:
    """A model whose sites are all draws, and what holding them has made still.

    Attributes:
        fed_back: How many numbers of the state moved a comparison that changes the state.
        compared: How many numbers of a step's comparisons moved.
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
    program = with_choices_by_hand(program, dependence)
    dependence = find_dependence(program, differentiated)
    jumps = _jumps(program, dependence)
    lasting = set(program.graph.ancestry(program.transition.state)).intersection(jumps)
    behind = _behind(program, dependence, lasting)
    fed_back = sum(leaf.size for leaf in program.state if leaf in behind)
    compared = sum(max(arg.size for arg in maker(x).args) for x in jumps)
    try:
        held = _held(program, differentiated, by_hand=False)
        if _jumps(held, find_dependence(held, differentiated)):
            held = _held(program, differentiated, by_hand=True)
        if _jumps(held, find_dependence(held, differentiated)):
            return None
        sites = find_sites(held, differentiated)
        for stage in (sites.start, sites.transition):
            list(find_held(sites.program, stage.stage, sites.dependence))
    except BiasError:
        return None
    if sites.start.thresholds or sites.transition.thresholds:
        return None
    return Scored(sites, fed_back, compared)


def _held(
    program: Program, differentiated: Sequence[Node], *, by_hand: bool
) -> Program:
    dependence = find_dependence(program, differentiated)
    if by_hand:
        program = with_laws_by_hand(program, dependence)
        dependence = find_dependence(program, differentiated)
    behind = _behind(program, dependence, _jumps(program, dependence))

    def chosen(sample: Sample) -> bool:
        return sample.value in behind and _has_score(sample)

    return hold_samples(program, differentiated, chosen, scored=True)


def _moves(sample: Sample, dependence: Dependence) -> bool:
    return not dependence.moving.isdisjoint(sample.arrays)


def _is_plain(sample: Sample) -> bool:
    """Whether its derivative is that of the elementary draws in it."""
    return issubclass(sample.form.kind, Builtin) and not has_triples(sample)


def _has_score(sample: Sample) -> bool:
    if sample.form.kind is Affine:
        # A scale that is 0 on some paths or in some elements leaves an atom.
        scale = sample.arrays[1]
        return not scale.varies or sign(scale) is Sign.POSITIVE
    return sample.form.kind is not Empirical and not sample.form.crowded


def _jumps(program: Program, dependence: Dependence) -> list[Node]:
    """Those that move, but for the discrete draws."""
    return [
        node
        for stage in (program.start, program.transition)
        for node in moved_jumps(program, stage, dependence)
        if not is_discrete_draw(node)
    ]


def _behind(
    program: Program, dependence: Dependence, jumps: Sequence[Node] | set[Node]
) -> set[Node]:
    """The values through which the parameters reach `jumps`."""
    operands = [arg for node in jumps for arg in maker(node).args]
    found = upstream(program, operands, lambda node: not operation(node).flat)
    return found & dependence.moving
