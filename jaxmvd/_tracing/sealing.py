"""Seal samples: hold their values still, and differentiate their distributions instead.

No comparison, cast or black box after a sealed sample moves with its parameters.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._distributions import bits
from .._distributions.base import Builtin, Distribution
from .._distributions.empirical import Empirical
from . import refusals
from .equations import FROZEN
from .flatten import Builder, Sample, Scope
from .graph import Node
from .model import Model, Stage
from .motion import Condition, Motion, exclusive, find_conditions, find_motion
from .operations import DRAW
from .terms import Term, make_term


@dataclasses.dataclass(frozen=True)
class Sealed:
    """A site: an array of a sealed sample that moves."""

    node: Node
    array: Node
    term: Term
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
    """Whether phantoms need its distribution sealed, to be blind to what follows it."""
    if issubclass(sample.form.kind, Builtin) and not has_triples(sample):
        drawn_at_once = sample.value.op == DRAW
        return not drawn_at_once and sample.form.kind is not Empirical
    return True


def unsealed(model: Model) -> Model:
    start, transition = (
        dataclasses.replace(stage, samples=())
        for stage in (model.start, model.transition)
    )
    return dataclasses.replace(model, start=start, transition=transition)


def seal(
    model: Model,
    differentiated: Sequence[Node],
    chosen: Callable[[Sample], bool],
    *,
    scored: bool,
) -> Model:
    """Seal the chosen samples that can move, for their scores or else for phantoms.

    The pivots of a scored model move too, so there any noisy array can.
    """
    motion = find_motion(model, differentiated)
    loose = motion.moving | motion.noisy if scored else motion.moving

    def sealed(stage: Stage) -> Stage:
        flags = [[array in loose for array in one.arrays] for one in stage.samples]
        wanted = [
            any(f) and chosen(one) for one, f in zip(stage.samples, flags, strict=True)
        ]
        # A distribution that is built on others is marked after them, and hides them.
        for number in reversed(range(len(flags))):
            sample = stage.samples[number]
            done = {one.value for one in stage.samples if one.terms}
            used = any(result.descends(sample.value) for result in stage.results)
            if wanted[number] and used and sample.value not in done:
                stage = _seal(model, stage, number, flags[number], scored)
        samples = tuple(sample for sample in stage.samples if sample.terms)
        stage = dataclasses.replace(stage, samples=samples)
        _refuse_shared_noise(model, stage)
        return stage

    start, transition = sealed(model.start), sealed(model.transition)
    model = dataclasses.replace(model, start=start, transition=transition)
    if samples := start.samples + transition.samples:
        moving = find_motion(model, differentiated).moving
        for sample in samples:
            if sample.value in moving:
                raise refusals.hidden_parameter(sample.value)
    return model


def find_sealed(model: Model, stage: Stage, motion: Motion) -> Iterator[Sealed]:
    conditions = find_conditions(model.graph, stage.results)
    lasting = set(model.graph.ancestry(stage.future))
    for sample in stage.samples:
        for i, (array, term) in enumerate(
            zip(sample.arrays, sample.terms, strict=True)
        ):
            if array not in motion.moving or sample.value not in conditions:
                continue
            term = Term(*term)
            if term.level is None or _support_moves(model, sample, term.level, array):
                raise refusals.moving_support(sample.value, sample.form.names[i])
            needs = tuple(sorted(conditions[sample.value]))
            by_triple = term.plus is not None
            yield Sealed(
                sample.value, array, term, needs, sample.value in lasting, by_triple
            )


def _support_moves(model: Model, sample: Sample, level: Node, array: Node) -> bool:
    """Whether `log_prob` compares the value with the array."""
    inside = [n for n in model.graph.ancestry([level]) if n is not sample.value]
    moved = {array}
    for node in inside:
        if node.op not in ("stop_gradient", FROZEN) and moved.intersection(node.args):
            if node.jump and node.descends(sample.value):
                return True
            moved.add(node)
    return False


def _seal(
    model: Model, stage: Stage, number: int, loose: list[bool], scored: bool
) -> Stage:
    graph, sample = model.graph, stage.samples[number]
    if any(axes[0] is None for axes in sample.form.axes):
        raise refusals.shared_key(sample.value, sample.value)
    op = FROZEN if scored else "stop_gradient"

    def barrier(node: Node) -> Node:
        like = node.shape, node.dtype
        return graph.add(
            op, [node], *like, {}, lax.stop_gradient, sample.source, scored
        )

    pairs = list(zip(sample.arrays, loose, strict=True))
    inputs = {array: barrier(array) if moves else array for array, moves in pairs}
    kept = {node: node for node in _parts(model, sample)[1]}
    still = graph.substitute([sample.value], kept | inputs)
    like, params = (sample.value.shape, sample.value.dtype), {"sealed": True}
    value = graph.add(
        "copy", [still[sample.value]], *like, params, jnp.asarray, sample.source
    )

    salt, like = {"salt": number}, (model.key.shape, model.key.dtype)
    run = functools.partial(_own_key, salt=number)
    key = graph.add("own_key", [model.key, model.path, model.step], *like, salt, run)
    call = functools.partial(Builder(graph).call, scope=Scope(sample.source))
    terms = []
    for i, (_, moves) in enumerate(pairs):
        build = functools.partial(make_term, sample.form, i, scored)
        term = call(build, key, value, *sample.arrays) if moves else Term()
        terms.append(tuple(term))
    stage = stage.replace(graph.substitute(stage.nodes, {sample.value: value}))
    samples = list(stage.samples)
    samples[number] = dataclasses.replace(sample, value=value, terms=tuple(terms))
    return dataclasses.replace(stage, samples=tuple(samples))


def _parts(model: Model, sample: Sample) -> tuple[list[Node], list[Node]]:
    """The draws inside a sample, and what it is given.

    That is its key, its arrays, and the counters of its noise. The counter of a clock
    depends on the state, and so perhaps on other draws.
    """
    given = [sample.key, *sample.arrays]
    seen, draws, pending = set(model.graph.ancestry(given)), [], [sample.value]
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
    return sorted(draws), given


def _own_key(key: Array, path: Array, step: Array, *, salt: int) -> Array:
    stream = bits.streams(jax.random.fold_in(key, salt), (), bits.TRIPLE)
    return bits.wrap(bits.threefry(stream, path, step))


def _refuse_shared_noise(model: Model, stage: Stage) -> None:
    """A draw inside a sealed sample must reach the results through it alone."""
    parts = {sample.value: _parts(model, sample) for sample in stage.samples}
    conditions = find_conditions(model.graph, stage.results)
    outside, pending = set(), list(stage.results)
    while pending:
        node = pending.pop()
        if node not in outside:
            outside.add(node)
            pending += parts[node][1] if node in parts else node.args
    owners: dict[Node, list[Node]] = {}
    for value, (draws, _) in parts.items():
        for draw in draws if value in conditions else ():
            others = owners.setdefault(draw, [draw] if draw in outside else [])
            for other in others:
                if not exclusive(conditions[value], conditions[other]):
                    raise refusals.shared_key(other, value)
            others.append(value)
