"""What the single-run methods share: each cost meets the weight gathered before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._errors import Problem
from .._faults import Code, least
from .._markers import tangent_only
from .base import Batch, Estimator, spread, where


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


class Weighted(Estimator):
    """Subclasses report a `Weighing`, and say in `doubted` what each doubt means."""

    copies = 2

    def doubted(self, first: bool) -> list[Problem]:
        return []

    def settle(
        self, batch: Batch, report: Weighing, carried: Array | None
    ) -> tuple[list[Array], Array, Code]:
        weight = where(batch.alive, report.weight.astype(float), 0)
        weight = tangent_only(weight if carried is None else carried + weight)
        count = batch.counted.sum()
        terms = []
        for cost in report.costs:
            cost = where(batch.alive, cost, 0)
            # The baseline is the mean of the other paths. It adds no bias, since they
            # are independent of this one.
            mean = jnp.where(batch.counted, cost, 0).sum(-1, keepdims=True) / count
            excess = jnp.where(count > 1, (cost - mean) * (count / (count - 1)), cost)
            terms.append(
                tangent_only((spread(weight, cost.ndim) * excess).astype(cost.dtype))
            )

        live = batch.counted if batch.alive is None else batch.counted & batch.alive
        often = jnp.maximum(jnp.minimum(count, 4), live.sum() // 50)
        pairs = zip(self.doubted(carried is None), report.doubts, strict=True)
        codes = [
            batch.faults.flag(x, (live & flags).sum() >= often) for x, flags in pairs
        ]
        return terms, weight, least(codes)

    def differentiable(self, carried: Array) -> PyTree:
        return True
