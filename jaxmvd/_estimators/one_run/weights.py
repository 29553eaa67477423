"""What the single-run methods share: each cost meets the weight gathered before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.errors import Problem
from ..._core.faults import Code, least
from ..._core.hints import tangent_only
from ..base import GROUP, Batch, Estimator, spread, where


class Weighing(NamedTuple):
    """One stage of one path.

    Attributes:
        weight: Zero, with a derivative of mean 0 that is added to the path's weight.
        costs: The costs to be weighed, without derivatives.
        doubts: Flags that chance raises now and then, and a fault raises often.
    """

    weight: Float[Array, "..."]
    costs: tuple[Array, ...]
    doubts: list[Bool[Array, "..."]]


class _Gathered(NamedTuple):
    """`last` holds the costs of the step in which a path stopped, if they are apart."""

    weight: Float[Array, " lanes"]
    last: list[Array]


class Weighted(Estimator):
    """Subclasses report a `Weighing`, and say in `doubted` what each doubt means.

    Attributes:
        ragged: Whether the last step of a path gets a baseline of its own. In a jump
            process, paths reach one time after very different numbers of steps.
    """

    copies, group, reusable, ragged = 2, GROUP, False, False

    def doubted(self, first: bool) -> list[Problem]:
        return []

    def settle(
        self, batch: Batch, report: Weighing, carried: _Gathered | None
    ) -> tuple[list[Array], _Gathered, Code]:
        weight = where(batch.alive, report.weight.astype(float), 0)
        weight = tangent_only(weight if carried is None else carried.weight + weight)
        costs = [where(batch.alive, cost, 0) for cost in report.costs]
        last = [jnp.zeros_like(cost) for cost in costs] if self.ragged else []
        if self.ragged and carried is not None:
            ending = [where(batch.outcome.done, cost, 0) for cost in costs]
            costs = list(map(jnp.subtract, costs, ending))
            last = list(map(jnp.add, carried.last, ending))

        count = batch.counted.sum()
        live = batch.counted if batch.alive is None else batch.counted & batch.alive
        often = jnp.maximum(jnp.clip(count, 1, 4), live.sum() // 50)
        pairs = zip(self.doubted(carried is None), report.doubts, strict=True)
        codes = [
            batch.faults.flag(x, (live & flags).sum() >= often) for x, flags in pairs
        ]
        terms = [weighed(weight, cost, batch.counted) for cost in costs]
        return terms, _Gathered(weight, last), least(codes)

    def differentiable(self, carried: _Gathered) -> PyTree:
        return _Gathered(True, False)  # pyright: ignore[reportArgumentType]

    def finish(
        self, carried: _Gathered, counted: Bool[Array, " lanes"]
    ) -> tuple[list[Array] | None, Code]:
        terms = [weighed(carried.weight, cost, counted) for cost in carried.last]
        return terms or None, least([])


def weighed(weight: Array, cost: Array, counted: Bool[Array, " lanes"]) -> Array:
    """The baseline is the mean of the other paths of the group.

    It adds no bias, since they are independent of this one.
    """
    size = min(len(counted), GROUP)
    counted, groups = (
        counted.reshape(-1, size),
        cost.reshape(*cost.shape[:-1], -1, size),
    )
    count = counted.sum(-1, keepdims=True)
    mean = jnp.where(counted, groups, 0).sum(-1, keepdims=True) / jnp.maximum(count, 1)
    excess = jnp.where(count > 1, (groups - mean) * (count / (count - 1)), groups)
    term = spread(weight, cost.ndim) * excess.reshape(cost.shape)
    return tangent_only(term.astype(cost.dtype))
