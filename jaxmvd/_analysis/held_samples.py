"""Held samples: keep their values still, and differentiate their distributions instead.

No comparison, cast or black box after a held sample moves with its parameters.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core import bits
from .._distributions.base import Builtin, Distribution
from .._distributions.empirical import Empirical
from .._graph.nodes import Node
from .._graph.operations import DRAW, FROZEN
from .._graph.program import Program, Sample, Stage
from .._tracing.builder import Builder, Scope
from . import refusals
from .dependence import (
    Condition,
    Dependence,
    exclusive,
    find_conditions,
    find_dependence,
)
from .law_derivatives import LawDerivative, law_derivative


@dataclasses.dataclass(frozen=True)
class HeldSample:
    """A site: an array of a held sample that moves."""

    node: Node
    array: Node
    derivative: LawDerivative
    conditions: tuple[Condition, ...]
    lasting: bool
    by_triple: bool


def is_count(sample: Sample) -> bool:
    return not sample.value.real


def has_triples(sample: Sample) -> bool:
    """Whether the user has written its distribution's weak derivatives."""
    method = sample.form.kind.weak_derivative
    return method not in (Distribution.weak_derivative, Builtin.weak_derivative)


def is_swappable(sample: Sample) -> bool:
    """Whether phantoms need its distribution held, to be blind to what follows it."""
    if issubclass(sample.form.kind, Builtin) and not has_triples(sample):
        drawn_at_once = sample.value.op == DRAW
        return not drawn_at_once and sample.form.kind is not Empirical
    return True


def without_samples(program: Program) -> Program:
    start, transition = (
        dataclasses.replace(stage, samples=())
        for stage in (program.start, program.transition)
    )
    return dataclasses.replace(program, start=start, transition=transition)


def hold_samples(
    program: Program,
    differentiated: Sequence[Node],
    chosen: Callable[[Sample], bool],
    *,
    scored: bool,
) -> Program:
    """Hold the chosen samples that can move, for their scores or else for phantoms.

    The pivots of a scored model move too, so there any noisy array can.
    """
    dependence = find_dependence(program, differentiated)
    loose = dependence.moving | dependence.noisy if scored else dependence.moving

    def held(stage: Stage) -> Stage:
        flags = [[array in loose for array in one.arrays] for one in stage.samples]
        wanted = [
            any(f) and chosen(one) for one, f in zip(stage.samples, flags, strict=True)
        ]
        # A distribution that is built on others is marked after them, and hides them.
        for number in reversed(range(len(flags))):
            sample = stage.samples[number]
            done = {one.value for one in stage.samples if one.derivatives}
            used = any(result.descends(sample.value) for result in stage.results)
            if wanted[number] and used and sample.value not in done:
                stage = _hold_sample(program, stage, number, flags[number], scored)
        samples = tuple(sample for sample in stage.samples if sample.derivatives)
        stage = dataclasses.replace(stage, samples=samples)
        _refuse_shared_noise(program, stage)
        return stage

    start, transition = held(program.start), held(program.transition)
    program = dataclasses.replace(program, start=start, transition=transition)
    if samples := start.samples + transition.samples:
        moving = find_dependence(program, differentiated).moving
        for sample in samples:
            if sample.value in moving:
                raise refusals.hidden_parameter(sample.value)
    return program


def find_held(
    program: Program, stage: Stage, dependence: Dependence
) -> Iterator[HeldSample]:
    conditions = find_conditions(program.graph, stage.results)
    lasting = set(program.graph.ancestry(stage.future))
    for sample in stage.samples:
        for i, (array, derivative) in enumerate(
            zip(sample.arrays, sample.derivatives, strict=True)
        ):
            if array not in dependence.moving or sample.value not in conditions:
                continue
            derivative = LawDerivative(*derivative)
            if derivative.level is None or _support_moves(
                program, sample, derivative.level, array
            ):
                raise refusals.moving_support(sample.value, sample.form.names[i])
            needs = tuple(sorted(conditions[sample.value]))
            by_triple = derivative.plus is not None
            yield HeldSample(
                sample.value,
                array,
                derivative,
                needs,
                sample.value in lasting,
                by_triple,
            )


def _support_moves(program: Program, sample: Sample, level: Node, array: Node) -> bool:
    """Whether `log_prob` compares the value with the array."""
    inside = [n for n in program.graph.ancestry([level]) if n is not sample.value]
    moved = {array}
    for node in inside:
        if node.op not in ("stop_gradient", FROZEN) and moved.intersection(node.args):
            if node.jump and node.descends(sample.value):
                return True
            moved.add(node)
    return False


def _hold_sample(
    program: Program, stage: Stage, number: int, loose: list[bool], scored: bool
) -> Stage:
    graph, sample = program.graph, stage.samples[number]
    if any(axes[0] is None for axes in sample.form.axes):
        raise refusals.shared_key(sample.value, sample.value)
    op = FROZEN if scored else "stop_gradient"

    def barrier(node: Node) -> Node:
        like = node.shape, node.dtype
        return graph.add(
            op,
            [node],
            *like,
            {"trusted": True},
            lax.stop_gradient,
            sample.source,
            scored,
        )

    pairs = list(zip(sample.arrays, loose, strict=True))
    inputs = {array: barrier(array) if moves else array for array, moves in pairs}
    draws, given = parts(program, sample)
    kept = {node: node for node in given}
    still = graph.substitute([sample.value], kept | inputs)
    like, params = (sample.value.shape, sample.value.dtype), {"held": True}
    drawn = barrier(sample.value) if sample.by_hand else still[sample.value]
    value = graph.add("copy", [drawn], *like, params, jnp.asarray, sample.source)

    salt, like = {"salt": number}, (program.key.shape, program.key.dtype)
    run = functools.partial(_own_key, salt=number)
    key = graph.add(
        "own_key", [program.key, program.path, program.step], *like, salt, run
    )
    call = functools.partial(Builder(graph).call, scope=Scope(sample.source))
    # A subclass may draw in its own way.
    unrounds = "_unrounded" in vars(sample.form.kind)
    draws = [still[x] for x in draws] if unrounds else []
    derivatives = []
    for i, (_, moves) in enumerate(pairs):
        build = functools.partial(law_derivative, sample.form, i, scored)
        derivative = (
            call(build, key, value, draws, *sample.arrays) if moves else LawDerivative()
        )
        derivatives.append(tuple(derivative))
    stage = stage.replace(graph.substitute(stage.nodes, {sample.value: value}))
    samples = list(stage.samples)
    samples[number] = dataclasses.replace(
        sample, value=value, derivatives=tuple(derivatives)
    )
    return dataclasses.replace(stage, samples=tuple(samples))


def parts(program: Program, sample: Sample) -> tuple[list[Node], list[Node]]:
    """The draws inside a sample, from left to right, and what it is given.

    That is its key, its arrays, and the counters of its noise. The counter of a clock
    depends on the state, and so perhaps on other draws.
    """
    given = [sample.key, *sample.arrays]
    seen, draws, pending = set(program.graph.ancestry(given)), [], [sample.value]
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if node.op == DRAW:
            draws.append(node)
        counted = node.op in ("words", "local")
        given += node.args[2:] if counted else ()
        pending += node.args[:2] if counted else node.args
    return draws[::-1], given


def _own_key(key: Array, path: Array, step: Array, *, salt: int) -> Array:
    stream = bits.streams(jax.random.fold_in(key, salt), (), bits.TRIPLE)
    return bits.wrap(bits.threefry(stream, path, step))


def _refuse_shared_noise(program: Program, stage: Stage) -> None:
    """A draw inside a held sample must reach the results through it alone."""
    inside = {sample.value: parts(program, sample) for sample in stage.samples}
    conditions = find_conditions(program.graph, stage.results)
    outside, pending = set(), list(stage.results)
    while pending:
        node = pending.pop()
        if node not in outside:
            outside.add(node)
            pending += inside[node][1] if node in inside else node.args
    owners: dict[Node, list[Node]] = {}
    for value, (draws, _) in inside.items():
        for draw in draws if value in conditions else ():
            others = owners.setdefault(draw, [draw] if draw in outside else [])
            for other in others:
                if not exclusive(conditions[value], conditions[other]):
                    raise refusals.shared_key(other, value)
            others.append(value)
