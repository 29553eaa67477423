"""How each draw and comparison of a loss is differentiated."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
from jaxtyping import PRNGKeyArray, PyTree

from .._core.flags import lenient_but_for_loss
from .._engine.rule import once_p
from .._estimators.base import Estimator
from .._graph.operation import Role
from .._graph.operations import DRAW
from .._graph.queries import is_continuous_draw, operation
from .._tracing import jaxprs
from .._tracing.signals import tagged
from .._tracing.sources import short, source_text
from .flat import FlatLoss, Loss
from .tables import table

_WIDEST_CODE = 44


class Row(NamedTuple):
    """A draw or a comparison. `source` is its "file:line"."""

    source: str
    kind: str
    treatment: str


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """The result of `explain`. It prints as a table."""

    rows: tuple[Row, ...]

    def __repr__(self) -> str:
        if not self.rows:
            return "The parameters reach no draw and no comparison inside `expect`."

        def cells(row: Row) -> list[str]:
            code = source_text(row.source)
            code = (
                code if len(code) <= _WIDEST_CODE else code[: _WIDEST_CODE - 3] + "..."
            )
            return [short(row.source), code, row.kind, row.treatment]

        header = "line", "code", "what", "how it is differentiated"
        return table(header, list(map(cells, self.rows)))


@lenient_but_for_loss
def explain(loss: Loss, params: PyTree, key: PRNGKeyArray) -> Explanation:
    """Each draw and comparison in `loss(params, key)`, and how it is differentiated.

    Use it to learn why a gradient is slow, noisy or 0. It only traces `loss`.

    Args:
        loss: A function that calls `expect`.
        params: Any pytree, whose floats are differentiated.
        key: A JAX random key.

    Returns:
        An `Explanation`, which prints as a table and has its `rows`.

    Raises:
        BiasError: If `jax.grad` would, while it traces.

    Examples:
        >>> def loss(p, key):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        ...     return mvd.expect(chain, 3, key)
        >>> mvd.explain(loss, 0.3, jax.random.key(0)).rows[0].kind
        'Bernoulli draw'
    """
    flat = FlatLoss(loss, params)
    closed = jax.make_jaxpr(lambda x: jax.jvp(lambda x: flat(x, key), (x,), (x,)))(
        flat.point
    )
    gradients = dict.fromkeys(
        (found["simulation"], found["differentiated"])
        for found in jaxprs.find(closed, once_p)
        if found
    )
    rows = {
        row
        for simulation, positions in gradients
        for row in _rows(simulation.estimator(positions))
    }

    def place(row: Row) -> tuple[str, int, Row]:
        file, _, line = row.source.rpartition(":")
        return file, int(line or 0), row

    return Explanation(tuple(sorted(rows, key=place)))


def _rows(estimator: Estimator) -> Iterator[Row]:
    program, treatments = estimator.program, estimator.treatments()
    held = {
        one.value: one for one in program.start.samples + program.transition.samples
    }
    inside = {
        node
        for one in held.values()
        for node in set(program.graph.ancestry([one.value]))
        - set(program.graph.ancestry([one.key, *one.arrays]))
    }
    # The noise of a jump process is no draw of the user's.
    inside |= {x.args[0] for name, x in tagged(program).items() if name != "rates"}
    if (clocks := tagged(program).get("motion")) in treatments:
        yield Row(clocks.source, "clocks", treatments[clocks])  # pyright: ignore
    for node in program.graph.ancestry(
        program.start.results + program.transition.results
    ):
        moves = bool(estimator.moving.intersection(node.args))
        if node in held:
            kind, usual = (
                f"{held[node].form.kind.__name__} draw",
                "no parameter reaches it",
            )
        elif node.params.get("name") == "rates":
            kind, usual = "rates", "no parameter reaches them"
        elif node in inside:
            continue
        elif node.op == DRAW:
            kind = f"{node.params['law'].name} draw"
            usual = (
                "pathwise" if is_continuous_draw(node) else "no parameter reaches it"
            )
        elif (
            operation(node).role is Role.COMPARES
            and node.varies
            and node.args[0].real
            and node.source
        ):
            kind = "comparison"
            usual = "no parameter reaches it"
            if moves:
                usual = (
                    "no noise reaches it" if node.jump else "continuous, so left alone"
                )
        else:
            continue
        kind += f" {list(node.shape)}" if node.shape else ""
        yield Row(node.source, kind, treatments.get(node, usual))
