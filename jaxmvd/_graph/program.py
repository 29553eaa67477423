"""A process and its horizon as one graph: all that the engine needs to run it."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax

from .._core.errors import Kind, Problem
from .._distributions.marks import Form
from .nodes import Graph, Node


@dataclasses.dataclass(frozen=True)
class Check:
    """`problem` arises where any element of `bad` is true.

    If `signed`, `bad` is a number, which must not have both signs over the paths.
    """

    bad: Node
    problem: Problem
    signed: bool = False


@dataclasses.dataclass(frozen=True)
class Sample:
    """A call of a distribution's `sample`.

    Attributes:
        arrays: What the distribution holds.
        derivatives: Empty, or once the sample is held, some nodes for each array.
        by_hand: Whether the user wrote it as arithmetic on a standard draw. Its value
            is then not computed from `arrays`.
    """

    form: Form
    source: str
    value: Node
    key: Node
    arrays: tuple[Node, ...]
    derivatives: tuple[tuple[Node | None, ...], ...] = ()
    by_hand: bool = False

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self.value, self.key, *self.arrays, *jax.tree.leaves(self.derivatives)

    def replace(self, nodes: Mapping[Node, Node]) -> "Sample":
        fields = self.value, self.key, self.arrays, self.derivatives
        fields = jax.tree.map(nodes.__getitem__, fields)
        return Sample(self.form, self.source, *fields, by_hand=self.by_hand)


class Leaf(NamedTuple):
    """A leaf of the state: the input that holds it, its first value and its next."""

    node: Node
    first: Node
    following: Node


class Itemised(NamedTuple):
    """For `simulate`: the leaves of the two costs, not discounted."""

    step: tuple[Any, ...] = ()
    terminal: tuple[Any, ...] = ()


class Settling(NamedTuple):
    """What the test for settling adds up of one cost, under `SteadyState`.

    Attributes:
        blocks: The part of the mean from each block of the window, on a first axis.
        square: The mean square.
    """

    blocks: Any
    square: Any


@dataclasses.dataclass(frozen=True)
class Stage:
    """What the start of a path, or one step of it, computes.

    Attributes:
        state: The leaves of the next state.
        costs: What is added to the total: discounted, with the terminal cost.
        done: Whether the path ends here, if that can differ between paths.
        signals: What the process's own site reads, beside the results.
    """

    state: tuple[Node, ...]
    costs: tuple[Node, ...]
    done: Node | None = None
    checks: tuple[Check, ...] = ()
    samples: tuple[Sample, ...] = ()
    settling: tuple[Settling, ...] = ()
    itemised: Itemised = Itemised()
    signals: tuple[Node, ...] = ()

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
        extras = tuple(jax.tree.leaves((self.settling, self.itemised, self.signals)))
        return sum((one.nodes for one in self.samples), self.targets + extras)

    def checking(self, checks: Iterable[Check]) -> "Stage":
        return dataclasses.replace(self, checks=(*self.checks, *checks))

    def replace(self, nodes: Mapping[Node, Node]) -> "Stage":
        return Stage(
            tuple(nodes[node] for node in self.state),
            tuple(nodes[node] for node in self.costs),
            self.done and nodes[self.done],
            tuple(
                dataclasses.replace(check, bad=nodes[check.bad])
                for check in self.checks
            ),
            tuple(sample.replace(nodes) for sample in self.samples),
            *jax.tree.map(
                nodes.__getitem__, (self.settling, self.itemised, self.signals)
            ),
        )

    def signature(self) -> Hashable:
        sizes = len(self.state), len(self.costs)
        problems = tuple(check.problem for check in self.checks)
        forms = tuple((sample.form, sample.source) for sample in self.samples)
        return sizes, problems, forms, tuple(node.index for node in self.nodes)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Holds no value of a parameter: those are fed to `consts`.

    Attributes:
        key, path, step: The inputs that make noise. `start` runs as step -1.
        state: The inputs that hold the leaves of the state.
        limit: The most steps that a path takes.
        overflow: What to say of one that takes more.
        tolerance: That of `SteadyState`, or None under another horizon.
        weight: The leaf that holds the running discount, if there is one.
        find_site: `find_site(program, dependence)` is the process's own site, or None.
        per_step: Whether each step's costs are a row of the result. An estimator must
            then give each term in the step whose cost it is about.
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
    find_site: Callable[..., Any] = lambda *_: None
    per_step: bool = False

    @property
    def leaves(self) -> list[Leaf]:
        return list(map(Leaf, self.state, self.start.state, self.transition.state))

    @property
    def targets(self) -> tuple[Node, ...]:
        return self.start.targets + self.transition.targets

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self.start.nodes + self.transition.nodes

    def signature(self) -> Hashable:
        stages = self.start.signature(), self.transition.signature()
        state = tuple(node.index for node in self.state)
        horizon = self.limit, self.overflow, self.tolerance, self.per_step
        return self.graph.signature(), stages, state, horizon

    def rewrite(self, rule: Callable[[Node, Node], Node]) -> "Program":
        nodes = self.graph.rewrite(self.nodes, rule)
        return self.map_stages(lambda stage: stage.replace(nodes))

    @property
    def smooth(self) -> bool:
        """Whether nothing at all jumps, whatever moves."""
        results = self.start.results + self.transition.results
        return not any(node.jump for node in self.graph.ancestry(results))

    def map_stages(self, function: Callable[[Stage], Stage]) -> "Program":
        start, transition = function(self.start), function(self.transition)
        return dataclasses.replace(self, start=start, transition=transition)

    def extend(self, leaves: Iterable[Leaf]) -> "Program":
        return self._with_state([*self.leaves, *leaves])

    def prune(self) -> "Program":
        """Drop the leaves that no cost depends on, which would keep phantoms apart."""
        stage = dataclasses.replace(self.transition, state=(), samples=())
        needed, kept = list(stage.nodes), set()
        while needed:
            node = needed.pop()
            for leaf in self.leaves:
                if leaf not in kept and node.descends(leaf.node):
                    kept.add(leaf)
                    needed.append(leaf.following)
        return self._with_state([leaf for leaf in self.leaves if leaf in kept])

    def trusting(self) -> "Program":
        """Without the checks that only a derivative needs."""
        checks = [x for x in self.transition.checks if x.problem.kind is not Kind.BIAS]
        stage = dataclasses.replace(self.transition, checks=tuple(checks))
        return dataclasses.replace(self, transition=stage)

    def _with_state(self, rows: list[Leaf]) -> "Program":
        leaves, first, following = zip(*rows, strict=True) if rows else ((), (), ())
        return dataclasses.replace(
            self,
            state=leaves,
            start=dataclasses.replace(self.start, state=first),
            transition=dataclasses.replace(self.transition, state=following),
        )
