"""A process and its horizon as one graph: all that the engine needs to run it."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping

from .._errors import Kind
from .flatten import Check, Sample
from .graph import Graph, Node


@dataclasses.dataclass(frozen=True)
class Stage:
    """What the start of a path, or one step of it, computes.

    Attributes:
        state: The leaves of the next state.
        costs: What is added to the total: discounted, with the terminal cost.
        done: Whether the path ends here, if that can differ between paths.
        gauges: Under `SteadyState`, what the test for settling adds up.
    """

    state: tuple[Node, ...]
    costs: tuple[Node, ...]
    done: Node | None = None
    checks: tuple[Check, ...] = ()
    samples: tuple[Sample, ...] = ()
    gauges: tuple[Node, ...] = ()

    @property
    def future(self) -> tuple[Node, ...]:
        """The results on which later steps depend."""
        return self.state + (() if self.done is None else (self.done,))

    @property
    def results(self) -> tuple[Node, ...]:
        return self.future + self.costs

    @property
    def targets(self) -> tuple[Node, ...]:
        return self.results + tuple(check.bad for check in self.checks)

    @property
    def nodes(self) -> tuple[Node, ...]:
        """The targets, and what a method may read beside them."""
        return sum((one.nodes for one in self.samples), self.targets + self.gauges)

    def replace(self, nodes: Mapping[Node, Node]) -> "Stage":
        return Stage(
            tuple(nodes[node] for node in self.state),
            tuple(nodes[node] for node in self.costs),
            self.done and nodes[self.done],
            tuple(Check(nodes[check.bad], check.problem) for check in self.checks),
            tuple(sample.replace(nodes) for sample in self.samples),
            tuple(nodes[node] for node in self.gauges),
        )

    def signature(self) -> Hashable:
        sizes = len(self.state), len(self.costs)
        problems = tuple(check.problem for check in self.checks)
        forms = tuple((sample.form, sample.source) for sample in self.samples)
        return sizes, problems, forms, tuple(node.index for node in self.nodes)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Holds no value of a parameter: those are fed to `consts`.

    Attributes:
        key, path, step: The inputs that make noise. `start` runs as step -1.
        state: The inputs that hold the leaves of the state.
        limit: The most steps that a path takes.
        overflow: What to say of one that takes more.
        tolerance: That of `SteadyState`, or None under another horizon.
        weight: The leaf that holds the running discount, if there is one.
    """

    graph: Graph
    consts: tuple[Node, ...]
    key: Node
    path: Node
    step: Node
    state: tuple[Node, ...]
    start: Stage
    transition: Stage
    limit: int
    overflow: str = ""
    tolerance: float | None = None
    weight: Node | None = None

    @property
    def targets(self) -> tuple[Node, ...]:
        return self.start.targets + self.transition.targets

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self.start.nodes + self.transition.nodes

    def signature(self) -> Hashable:
        stages = self.start.signature(), self.transition.signature()
        state = tuple(node.index for node in self.state)
        horizon = self.limit, self.overflow, self.tolerance
        return self.graph.signature(), stages, state, horizon

    def rewrite(self, rule: Callable[[Node, Node], Node]) -> "Model":
        nodes = self.graph.rewrite(self.nodes, rule)
        return dataclasses.replace(
            self,
            start=self.start.replace(nodes),
            transition=self.transition.replace(nodes),
        )

    def extend(self, leaves: Iterable[tuple[Node, Node, Node]]) -> "Model":
        """Add leaves to the state, each as (input, first value, next value)."""
        rows = zip(self.state, self.start.state, self.transition.state, strict=True)
        return self._with_state([*rows, *leaves])

    def prune(self) -> "Model":
        """Drop the leaves that no cost depends on, which would keep phantoms apart."""
        stage = self.transition
        rows = list(zip(self.state, self.start.state, stage.state, strict=True))
        needed = list(stage.targets[len(stage.state) :] + stage.gauges)
        kept: set[Node] = set()
        while needed:
            node = needed.pop()
            for leaf, _, following in rows:
                if leaf not in kept and node.descends(leaf):
                    kept.add(leaf)
                    needed.append(following)
        return self._with_state([row for row in rows if row[0] in kept])

    def trusting(self) -> "Model":
        """Without the checks that only a derivative needs."""
        checks = [x for x in self.transition.checks if x.problem.kind is not Kind.BIAS]
        stage = dataclasses.replace(self.transition, checks=tuple(checks))
        return dataclasses.replace(self, transition=stage)

    def _with_state(self, rows: list[tuple[Node, Node, Node]]) -> "Model":
        leaves, first, following = zip(*rows, strict=True) if rows else ((), (), ())
        return dataclasses.replace(
            self,
            state=leaves,
            start=dataclasses.replace(self.start, state=first),
            transition=dataclasses.replace(self.transition, state=following),
        )
