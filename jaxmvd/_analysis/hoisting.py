"""Bring each comparison into the step that draws its noise. No path changes."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._core.errors import BiasError
from .._graph.nodes import Node
from .._graph.operations import DRAW, LEVEL
from .._graph.program import Leaf, Program, Stage
from .._graph.queries import is_continuous_draw, is_discrete_draw
from .._tracing.builder import Builder
from . import refusals
from .dependence import Dependence, find_dependence, is_noise
from .elements import split_late
from .pivots import Comparison, candidates
from .thresholds import noisy_comparisons, plan_threshold

# The most steps by which a comparison may come after its noise.
LONGEST_DELAY = 8


def with_fresh_noise(program: Program, differentiated: Sequence[Node]) -> Program:
    try:
        return _attempt(program, differentiated, split=True)
    except BiasError:
        return _attempt(program, differentiated, split=False)


def _attempt(
    program: Program, differentiated: Sequence[Node], *, split: bool
) -> Program:
    """With `split`, the old elements of an array are compared apart."""
    graph = program.graph
    for delay in range(LONGEST_DELAY + 1):
        dependence = find_dependence(program, differentiated)
        if split and (mixed := _mixed(program, dependence)):
            program = split_late(program, mixed, dependence)
            dependence = find_dependence(program, differentiated)
        noisy = noisy_comparisons(program, program.transition, dependence)
        late = [x for x in noisy if not candidates(graph, x.gap)]
        for node in (comparison.members[0] for comparison in late):
            earlier = graph.ancestry([node])
            if unknown := [x for x in earlier if is_noise(x) and x.op != DRAW]:
                raise refusals.unknown_law(node, unknown[0])
            held = any(node.descends(x.value) for x in program.transition.samples)
            if delay == LONGEST_DELAY or held or any(map(is_continuous_draw, earlier)):
                raise refusals.old_noise(node)
        if not late:
            break
        program = _hoist(program, late)
    return program


def _mixed(program: Program, dependence: Dependence) -> list[Comparison]:
    """The comparisons that may have elements which no draw of the step reaches."""
    planned = (
        plan_threshold(program, comparison, dependence)
        for comparison in noisy_comparisons(program, program.transition, dependence)
        if any(
            x.size > 1 and x.op == "state"
            for x in program.graph.ancestry([comparison.gap])
        )
        and candidates(program.graph, comparison.gap)
    )
    return [site.comparison for site in planned if site.persists and not site.repeats]


def _hoist(program: Program, comparisons: Sequence[Comparison]) -> Program:
    """Make comparisons on the incoming state a step earlier, where its noise is drawn.

    Their outcomes, and the discrete draws and the levels that they read, join the state.
    """
    graph = program.graph
    members = [member for comparison in comparisons for member in comparison.members]
    read = (node for node in graph.ancestry(members) if node.varies)
    carried = members + [x for x in read if is_discrete_draw(x) or x.op == LEVEL]
    later = Builder(graph).call(lambda step: step + np.uint32(1), program.step)

    def ahead(stage: Stage) -> dict[Node, Node]:
        inputs = dict(zip(program.state, stage.state, strict=True))
        return graph.substitute(carried, {**inputs, program.step: later})

    first, following = ahead(program.start), ahead(program.transition)
    leaves = {node: graph.input("state", node, varies=True) for node in carried}
    program = program.extend(
        Leaf(leaves[node], first[node], following[node]) for node in carried
    )
    stage = program.transition
    stage = stage.replace(graph.substitute(stage.nodes, leaves))
    return dataclasses.replace(program, transition=stage).prune()
