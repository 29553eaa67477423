"""Recognise laws that are written by hand, such as `m + s * jax.random.normal(key)`."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._distributions.affine import LAWS, Affine
from .._distributions.marks import Form
from .._graph.evaluate import plain
from .._graph.nodes import Node
from .._graph.operation import Role, Sign
from .._graph.operations import DRAW
from .._graph.program import Program, Sample, Stage
from .._graph.queries import known_sign, operation, sign
from .._graph.staircases import SAFEGUARD
from .._tracing.builder import Builder
from .dependence import Dependence, find_users


def with_laws_by_hand(program: Program, dependence: Dependence) -> Program:
    """Such a law takes the place of a sample that lies inside it."""

    def recognised(stage: Stage) -> Stage:
        samples = list(stage.samples)
        for chain in _chains(program, stage, dependence):
            if not any(sample.value is chain[-1] for sample in samples):
                inside = [x for x in samples if x.value.descends(chain[0])]
                if all(x.value in chain or x.value.descends(chain[-1]) for x in inside):
                    samples = [x for x in samples if x.value not in chain]
                    samples.append(_sample(program, chain))
        samples.sort(key=lambda sample: sample.value)
        return dataclasses.replace(stage, samples=tuple(samples))

    return program.map_stages(recognised)


def may_be_flat(program: Program, sample: Sample) -> bool:
    """Whether its scale is made so as to be 0 on some paths, or in some elements."""
    earlier = {leaf.node: [leaf.first, leaf.following] for leaf in program.leaves}
    pairs = zip(sample.form.names, sample.arrays, strict=True)
    seen, pending = set(), [array for name, array in pairs if name == "scale"]
    while pending:
        node = pending.pop()
        if node in seen or (node.real and sign(node) is Sign.POSITIVE):
            continue
        if _rests_at_zero(node):
            return True
        seen.add(node)
        pending += earlier.get(node) or _passing_zero(node)
    return False


def _rests_at_zero(node: Node) -> bool:
    if not node.real or "zeros" in node.params or known_sign(node) == "0":
        return True
    clips = operation(node).role is Role.CHOOSES and SAFEGUARD not in node.params
    return clips and (node.varies or node.size > 1)


def _passing_zero(node: Node) -> Sequence[Node]:
    """The operands where a 0 makes the result 0."""
    if node.op in ("select_n", "mul"):
        return node.args[node.op == "select_n" :]
    passes = node.op in "div neg abs sqrt pow square integer_pow".split()
    return node.args[:1] if passes or operation(node).picks else ()


def _chains(
    program: Program, stage: Stage, dependence: Dependence
) -> Iterator[list[Node]]:
    """From a draw to the last affine step that moves, where each has no other use."""
    users = find_users(program.graph, stage.results)
    taken: set[Node] = set()
    for draw in reversed(users):
        if draw.op != DRAW or not isinstance(draw.params["law"], LAWS):
            continue
        chain, end = [draw], 0
        while len(found := users[chain[-1]]) == 1 and (user := found[0]):
            if user in taken or not _is_affine(user, chain[-1], dependence):
                break
            if any(x in dependence.moving for x in user.args if x is not chain[-1]):
                end = len(chain)
            chain.append(user)
        if end:
            taken.update(chain[: end + 1])
            yield chain[: end + 1]


def _is_affine(node: Node, inner: Node, dependence: Dependence) -> bool:
    if (node.shape, node.dtype) != (inner.shape, inner.dtype):
        return False
    if node.op == "mul":
        # A factor that may be 0 on some paths would give the law an atom.
        (factor,) = (arg for arg in node.args if arg is not inner)
        return (
            not factor.varies
            or factor in dependence.moving
            or sign(factor) is Sign.POSITIVE
        )
    adds = operation(node).role is Role.ADDS or node.op == "neg"
    return adds or (node.op == "div" and node.args[0] is inner)


def _sample(program: Program, chain: list[Node]) -> Sample:
    draw, *steps = chain
    others = [[x for x in step.args if x not in chain] for step in steps]

    def coefficients(others: list[list[Array]]) -> tuple[Array, Array]:
        loc, scale = (jnp.full(draw.shape, x, draw.dtype) for x in (0, 1))
        for step, rest in zip(steps, others, strict=True):
            first = step.args[0] in chain
            if operation(step).role is not Role.ADDS:
                scale = plain(step, scale, *rest)
            elif step.op == "sub" and not first:
                scale = -scale
            loc = plain(step, *([loc, *rest] if first else [*rest, loc]))
        return loc, scale

    arrays = Builder(program.graph).call(coefficients, others)
    tree = jax.tree.structure(Affine(draw.params["law"], *arrays))
    form = Form(Affine, tree, (None, None), ("loc", "scale"), ())
    source = chain[-1].source or draw.source
    return Sample(form, source, chain[-1], program.key, arrays, by_hand=True)
