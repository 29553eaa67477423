"""The primitives by which a process in continuous time speaks to the tracer."""

import jax
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from .._core.primitives import define
from .._graph.nodes import Graph, Node
from .._graph.program import Program

tag_p = define("jaxmvd_tag")
# Neither of these outlives tracing.
refuse_p, count_p = define("jaxmvd_refuse"), define("jaxmvd_count")


def tag(value: Array, name: str, *, kept: bool = False) -> Array:
    """`value`, as a node that a method can find and replace.

    One that is `kept` stays in the program even if no result of the step needs it.
    """
    return tag_p.bind(value, name=name, kept=kept)


def signal(value: Array, name: str) -> None:
    """Keep `value` for a method to read."""
    tag(value, name, kept=True)


def signals_in(graph: Graph) -> tuple[Node, ...]:
    return tuple(x for x in graph.nodes if x.op == tag_p.name and x.params["kept"])


def refuse(bad: Bool[Array, "..."], message: str) -> None:
    """A `BiasError` where `bad` is true, if the times of events are differentiated."""
    refuse_p.bind(bad, message=message)


def counted(
    key: PRNGKeyArray, salt: int, counter: UInt32[Array, ""], wanted: Bool[Array, ""]
) -> PRNGKeyArray:
    """A key whose noise follows `counter`, not the step, where it is `wanted`.

    A phantom that takes the same events in another order then draws the same values.
    No value of `counter` may be wanted twice on a path.
    """
    return count_p.bind(jax.random.fold_in(key, salt), counter, wanted)


def tagged(program: Program) -> dict[str, Node]:
    stage = program.transition
    nodes = program.graph.ancestry(stage.targets + stage.signals)
    return {node.params["name"]: node for node in nodes if node.op == tag_p.name}
