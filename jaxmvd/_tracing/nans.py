"""Checks for NaN where a comparison could hide it from the total."""

import dataclasses

import jax.numpy as jnp

from .._core.errors import Kind, Problem
from .._graph.nodes import Node
from .._graph.program import Check, Program, Stage
from .._graph.queries import known_sign, operation
from .builder import Builder
from .sources import quote


def with_nan_checks(program: Program) -> Program:
    """Check the state, and each parameter that the model computes with.

    A value that the model itself tests with `isnan`, or only selects, may be NaN.
    """
    builder, nodes = Builder(program.graph), program.graph.ancestry(program.targets)
    ours = set(
        program.graph.ancestry(program.start.results + program.transition.results)
    )
    tests = [
        node
        for node in nodes
        if node in ours
        and (node.op == "is_finite" or node.op == "ne" and node.args[0] is node.args[1])
    ]
    named = {
        node
        for stage in (program.start, program.transition)
        for check in stage.checks
        for node in program.graph.ancestry([check.bad])
        if not check.bad.varies
    }

    def is_tested(node: Node) -> bool:
        return any(_origin(test.args[0]) is node for test in tests)

    def check(node: Node, kind: Kind, message: str) -> Check:
        return Check(builder.call(jnp.isnan, node), Problem(kind, message))

    uses: dict[Node, str] = {}
    for node in nodes:
        if not operation(node).copies and node.op != "jit":
            for const in map(_origin, node.args):
                if (
                    const.op == "const"
                    and const.real
                    and known_sign(const) in ("", "nan")
                ):
                    uses.setdefault(const, node.source)
    parameters = tuple(
        check(
            const,
            Kind.STATE if const in named else Kind.PARAMETER,
            f"A parameter is NaN. It is used at{quote(source)}".rstrip(),
        )
        for const, source in uses.items()
        if not is_tested(const)
    )

    def checked(stage: Stage, message: str, *others: Check) -> Stage:
        leaves = tuple(
            check(
                node, Kind.STATE, message + (quote(node.source) if node.source else "")
            )
            for leaf, node in zip(program.state, stage.state, strict=True)
            if node.real and node is not leaf and not is_tested(leaf)
        )
        return dataclasses.replace(stage, checks=(*stage.checks, *others, *leaves))

    return dataclasses.replace(
        program,
        start=checked(
            program.start, "The state that `init` gives is NaN.", *parameters
        ),
        transition=checked(program.transition, "The state that `step` returns is NaN."),
    )


def _origin(node: Node) -> Node:
    while operation(node).copies and node.op != "select_n":
        node = node.args[0]
    return node
