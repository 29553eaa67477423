"""The weight of each score: the total to come, less all of it that can be predicted.

With V a value function, the residual of a row is D = cost + V(next) - V(now). Its part M
that the row's surprises explain has the mean 0 whatever came before. A score is weighed
by the D of its own row, and by D - M of each later one. That has the same mean as the
total to come for any V and M, if they are fitted on other paths. So each half of a group
is weighed by the fit to the other half.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

_einsum = functools.partial(jnp.einsum, precision="highest")
# V often rests on the difference of two like features, such as a clock and a due time.
_LIGHT = 0.1


class Rows(NamedTuple):
    """A row is a run of steps. Its features are those of the state before it."""

    features: Float[Array, "rows features lanes"]
    surprises: Float[Array, "rows surprises lanes"]
    costs: Float[Array, "rows costs lanes"]


class Weights(NamedTuple):
    start: Float[Array, "costs lanes"]
    rows: Float[Array, "rows costs lanes"]


def weigh(
    tape: Rows,
    start: Float[Array, "costs lanes"],
    used: Int[Array, ""],
    counted: Array,
    group: int,
    block: int,
) -> Weights:
    """One fit serves `block` rows. No path reached the rows from `used` on."""
    lanes = len(counted)

    def split(x: Array) -> Array:
        """To [groups, halves, ..., lanes of a half]."""
        x = jnp.where(counted, x, 0).reshape(*x.shape[:-1], -1, group // 2, 2)
        return jnp.moveaxis(x, (-3, -1), (0, 1))

    def join(x: Array) -> Array:
        x = jnp.moveaxis(x, (0, 1), (-3, -1))
        return x.reshape(*x.shape[:-3], lanes)

    def earlier(done: Array, carry: tuple[_Later, Array]) -> tuple[_Later, Array]:
        first = (count - 1 - done) * block
        rows = Rows(*(split(lax.dynamic_slice_in_dim(x, first, block)) for x in tape))
        later, weights = jax.vmap(_block)(rows, carry[0])
        return later, lax.dynamic_update_slice_in_dim(carry[1], join(weights), first, 0)

    count, start = -(-used // block), split(start)
    zeros = jnp.zeros_like(start)
    later, rows = lax.fori_loop(
        0, count, earlier, (_Later(zeros, zeros, zeros), jnp.zeros_like(tape.costs))
    )
    number = split(jnp.ones((1, lanes))).sum(-1, keepdims=True)
    mean = (start + later.own).sum(-1, keepdims=True) / jnp.maximum(number, 1)
    return Weights(join(start + later.other - mean[:, ::-1] + later.unexplained), rows)


class _Later(NamedTuple):
    """V after a block, by the fit to a path's own half and to the other, and Σ D - M."""

    own: Float[Array, "... costs lanes"]
    other: Float[Array, "... costs lanes"]
    unexplained: Float[Array, "... costs lanes"]


def _block(rows: Rows, later: _Later) -> tuple[_Later, Array]:
    """For one group. The first axis has its halves."""
    each = jax.vmap(_one_cost, (None, None, 2, 1), (1, 2))
    return each(rows.features, rows.surprises, rows.costs, later)


def _one_cost(
    features: Array, surprises: Array, costs: Array, later: _Later
) -> tuple[_Later, Array]:
    def swapped(fit: "_Value") -> "_Value":
        return jax.tree.map(lambda x: x[::-1], fit)

    time = jnp.linspace(-1, 1, features.shape[1])[None, :, None, None]
    features = jnp.concatenate([features, features[:, :, :1] * time], 2)
    to_come = later.own[:, None] + lax.cumsum(costs, 1, reverse=True)
    fit = jax.vmap(_fit_value)(features, to_come)
    residuals = jax.vmap(_residuals)
    own, columns, residual = residuals(fit, features, surprises, costs, later.own)
    explaining = jax.vmap(_explain)(fit, features[:, :, 0], columns, residual)
    other, columns, residual = residuals(
        swapped(fit), features, surprises, costs, later.other
    )
    rest = residual - _einsum("hc,hrcn->hrn", explaining[::-1], columns)
    onward = later.unexplained[:, None] + lax.cumsum(rest, 1, reverse=True)
    return _Later(own, other, onward[:, 0]), onward - rest + residual


class _Value(NamedTuple):
    """V over the discount is `level`, plus a part that is kept from `low` to `high`."""

    centres: Array
    slopes: Array
    level: Array
    low: Array
    high: Array


def _fit_value(features: Array, to_come: Array) -> _Value:
    weight = features[:, :1]
    total = jnp.maximum((weight * weight).sum(), jnp.finfo(weight.dtype).tiny)
    centres = (features[:, 1:] * weight).sum((0, 2)) / total
    level = (to_come * weight[:, 0]).sum() / total
    centred = features[:, 1:] - centres[None, :, None] * weight
    # Rounding is all that is left of a feature that never changes.
    floor = total * (1e-4 * centres) ** 2
    excess = to_come - level * weight[:, 0]
    slopes = _ridge(centred, excess, floor, _LIGHT)
    excess = jnp.where(weight[:, 0] > 0, excess / weight[:, 0], 0)
    return _Value(centres, slopes, level, excess.min(), excess.max())


def _residuals(
    fit: _Value, features: Array, surprises: Array, costs: Array, after: Array
) -> tuple[Array, Array, Array]:
    """V before the block, what M is linear in, and D."""
    weight = features[:, 0]
    centred = features[:, 1:] - fit.centres[None, :, None] * features[:, :1]
    part = _einsum("f,rfn->rn", fit.slopes, centred)
    part = jnp.clip(part, fit.low * weight, fit.high * weight)
    value = fit.level * weight + part
    residual = costs + jnp.concatenate([value[1:], after[None]]) - value
    columns = [surprises * weight[:, None], surprises * part[:, None]]
    return value[0], jnp.concatenate(columns, 1), residual


def _explain(fit: _Value, weight: Array, columns: Array, residual: Array) -> Array:
    """The slopes of M, as if each surprise had once been 1 and changed nothing.

    Until its event is seen, a surprise is tiny, and alone would get a huge slope.
    """
    units = weight.max() * jnp.stack([1, jnp.maximum(-fit.low, fit.high)])
    return _ridge(columns, residual, prior=jnp.repeat(units**2, columns.shape[1] // 2))


def _ridge(
    columns: Float[Array, "rows columns lanes"],
    target: Float[Array, "rows lanes"],
    floor: Array | float = 0.0,
    strength: float = 1.0,
    prior: Array | float = 0.0,
) -> Float[Array, " columns"]:
    flat = jnp.moveaxis(columns, 1, 0).reshape(columns.shape[1], -1)
    gram = _einsum("in,jn->ij", flat, flat) + prior * jnp.eye(len(flat))
    size = jnp.sqrt(jnp.diagonal(gram) + floor)
    scale = jnp.where(size > 0, 1 / size, 0)
    shrink = 1e-3 + len(gram) / (1 + (target != 0).sum().astype(gram.dtype))
    gram = gram * scale[:, None] * scale[None] + strength * shrink * jnp.eye(len(gram))
    right = scale * _einsum("in,n->i", flat, target.ravel())
    slopes = scale * cho_solve(
        (lax.linalg.cholesky(gram, symmetrize_input=False), True), right
    )
    return jnp.where(jnp.isfinite(slopes).all(), slopes, 0)
