"""Take from the Jacobian the part of its noise that the controls explain.

Lanes are dealt into folds, and each fold's coefficients are fitted on the other folds.
They are thus independent of its controls, whose mean is 0, and add no bias.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

_FOLDS = 8
# A control that fewer lanes have is left out.
_FEWEST_LANES = 100
# So is one that a few lanes outweigh, since a fold may hold a far larger value. It needs
# a quarter as many heavy lanes as the derivatives have, within these bounds.
_HEAVY_LANES = 4, 16
# One this many standard errors from 0 has rare values that the lanes have missed.
_STANDARD_ERRORS = 5
_RIDGE = 3e-4
# In standard errors, the least part of a total that is taken for more than noise.
_SIGNIFICANT = 4


class Moments(NamedTuple):
    """Sums over the lanes of each fold.

    Attributes:
        products: Of 1 and each control, with the same and with each derivative.
        powers: The 0th, 2nd and 4th of each control, and of the derivatives' size.
    """

    products: Float[Array, "folds tangents 1+k 1+k+elements"]
    powers: Float[Array, "folds tangents 3 k+1"]


def enough(lanes: int, controls: int) -> bool:
    """Whether the fit's own noise would be small."""
    return lanes >= max(2 * _FEWEST_LANES, 12 * controls)


def moments(
    derivatives: Sequence[Float[Array, "tangents ... lanes"]],
    values: Float[Array, "controls lanes"],
    slopes: Float[Array, "tangents controls lanes"],
    counted: Bool[Array, " lanes"],
) -> Moments:
    """Each tangent has as controls their `values`, and their `slopes` in it."""
    parts = jnp.ones_like(slopes[:, :1]), jnp.broadcast_to(values, slopes.shape), slopes
    flat = [x.reshape(len(slopes), -1, len(counted)) for x in derivatives]
    table = jnp.concatenate([*parts, *flat], 1, dtype=values.dtype)
    table = jnp.where(counted, table, 0)
    table = jnp.moveaxis(table.reshape(*table.shape[:2], -1, _FOLDS), -1, 0)
    end = 1 + 2 * len(values)
    products = jnp.einsum(
        "ftil,ftjl->ftij", table[:, :, :end], table, precision="highest"
    )
    return Moments(products, _powers(table[:, :, 1:end], table[:, :, end:]))


def _powers(controls: Array, targets: Array) -> Float[Array, "*batch 3 k+1"]:
    sizes = jnp.concatenate([controls, abs(targets).sum(-2, keepdims=True)], -2)
    return jnp.stack([sizes != 0, sizes**2, sizes**4], -3).sum(-1)


def explained(sums: Moments) -> Float[Array, "tangents elements"]:
    """What to take from the sum of the derivatives."""
    apart = ~np.eye(_FOLDS, dtype=bool)[..., None, None, None]
    products, powers = (jnp.where(apart, array, 0).sum(1) for array in sums)
    scale = _scales(products[..., 1:, 0], powers)[..., None]
    size = scale.shape[-2]
    means = products[..., :1, 1:] / products[..., :1, :1]
    centred = _scaled(scale, products[..., 1:, 1:] - products[..., 1:, :1] * means)
    gram = _scaled(scale.mT, centred[..., :size]) + _RIDGE * np.eye(size)
    own = _scaled(scale, sums.products[..., 1:, :1])
    weights = _solve(jnp.concatenate([gram, own], -1))
    terms = (weights * centred[..., size:]).sum(-2)
    return jnp.where(jnp.isfinite(terms), terms, 0).sum(0)


def coefficients(
    totals: Float[Array, "elements lanes"], controls: Float[Array, "k lanes"]
) -> Float[Array, "elements k"]:
    """Of the controls in the totals.

    A total may be far noisier than its derivative. So what each control adds to the
    earlier ones is dropped, unless it stands well clear of that noise.
    """
    y = (totals - totals.mean(-1, keepdims=True)).astype(controls.dtype)
    scale = _scales(controls.sum(-1), _powers(controls, y))[:, None]
    x = _scaled(scale, controls - controls.mean(-1, keepdims=True))
    product = functools.partial(jnp.matmul, precision="highest")
    root = jnp.linalg.cholesky(product(x, x.T) + _RIDGE * np.eye(len(x)))
    basis = solve_triangular(root, x, lower=True)
    parts = product(basis, y.T)
    noise = product(basis**2, (y.T - product(basis.T, parts)) ** 2)
    parts *= jnp.fmax(1 - _SIGNIFICANT**2 * noise / parts**2, 0)
    found = _scaled(scale, solve_triangular(root.T, parts)).T
    return jnp.where(jnp.isfinite(found), found, 0)


def _scales(
    totals: Float[Array, "*batch k"], powers: Float[Array, "*batch 3 k+1"]
) -> Float[Array, "*batch k"]:
    """One over the size of each control, or 0 if a fit to it is not to be trusted."""
    heavy = powers[..., 1, :] / powers[..., 2, :] * powers[..., 1, :]
    used, squares = powers[..., 0, :-1], powers[..., 1, :-1]
    trusted = (
        (used >= _FEWEST_LANES)
        & (heavy[..., :-1] > jnp.clip(heavy[..., -1:] / 4, *_HEAVY_LANES))
        & (heavy[..., :-1] < jnp.inf)
        & (totals**2 < _STANDARD_ERRORS**2 * squares)
    )
    return jnp.where(trusted, lax.rsqrt(squares), 0)


def _solve(system: Float[Array, "*batch k k+1"]) -> Float[Array, "*batch k 1"]:
    """For a positive definite matrix. `jnp.linalg.solve` takes far longer to compile."""

    def eliminate(k: Array, system: Array) -> Array:
        row = lax.dynamic_index_in_dim(system, k, -2)
        row /= lax.dynamic_index_in_dim(row, k, -1)
        rest = system - lax.dynamic_index_in_dim(system, k, -1) * row
        return jnp.where(jnp.arange(system.shape[-2])[:, None] == k, row, rest)

    return lax.fori_loop(0, system.shape[-2], eliminate, system)[..., -1:]


def _scaled(scale: Array, array: Array) -> Array:
    return jnp.where(scale > 0, scale * array, 0)
