"""The elimination of Grassmann, Taksar and Heyman, in blocks.

It factors I - T, where T is a chain until it hits a target, without a subtraction. Each
pivot is the sum of the rest of its row, so the diagonal is never read.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ._arguments import Matrix, Vector, dot, off_diagonal
from ._reach import search_back

_BLOCK = 64
# A loop's arrays keep their size. So a large matrix takes a few loops, on ever less.
_LARGEST_SINGLE_LOOP = 512


class Factors(NamedTuple):
    """I - T = (diag(pivots) - lower)(I - upper), with the states taken in `order`.

    The matrices are padded, and their last state is a sink that stands for the target.
    """

    lower: Float[Array, "m m"]
    upper: Float[Array, "m m"]
    pivots: Float[Array, " m"]
    order: Int[Array, " n"]

    def arrange(self, rows: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
        padding = [(0, len(self.pivots) - len(rows))] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows[self.order], padding)

    def restore(self, rows: Float[Array, "m ..."]) -> Float[Array, "n ..."]:
        return rows[jnp.argsort(self.order)]

    def excursions(self, cost: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
        """The cost from each state until the chain is in a later one."""
        left = jnp.diag(self.pivots) - self.lower
        return solve_triangular(left, self.arrange(cost), lower=True)

    def totals(self, cost: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        """(I - T)^-1 cost."""
        steps = self.excursions(cost)
        return self.restore(solve_triangular(-self.upper, steps, unit_diagonal=True))

    def entries(self, start: Vector) -> Float[Array, " m"]:
        """How often the chain comes to each state as its latest so far."""
        start = self.arrange(start)
        return solve_triangular(-self.upper, start, trans="T", unit_diagonal=True)

    def visits(self, start: Vector) -> Vector:
        """start (I - T)^-1."""
        left = jnp.diag(self.pivots) - self.lower
        visits = solve_triangular(left, self.entries(start), trans="T", lower=True)
        return self.restore(visits)

    def gains(self, cost: Vector) -> Matrix:
        """`totals(cost)` at the column's state less that at the row's.

        In a stiff chain the totals are huge and nearly equal, so their differences
        have a recursion of their own.
        """
        gaps = _gaps(self.upper, self.excursions(cost))
        return self.restore(self.restore(gaps).T)


@jax.jit
def eliminate(matrix: Matrix, target: Bool[Array, " n"]) -> Factors:
    """Every state must lead to `target`."""
    size = len(matrix)
    # In this order no pivot is smaller than some entry of its row of `matrix`.
    order = search_back(matrix > 0, target)[0]
    matrix, target = off_diagonal(matrix)[order][:, order], target[order]
    exits = jnp.where(target, 1, jnp.where(target, matrix, 0).sum(1))
    padding = 1 + -(size + 1) % _block(size + 1)
    links = jnp.pad(jnp.where(target | target[:, None], 0, matrix), (0, padding))
    links = links.at[:, -1].set(jnp.pad(exits, (0, padding), constant_values=1))
    packed = _factor(links)
    return Factors(jnp.tril(packed, -1), jnp.triu(packed, 1), jnp.diag(packed), order)


def _block(size: int) -> int:
    return min(size, _BLOCK)


def _share(size: int) -> int:
    """How many states the first loop takes."""
    return size if size <= _LARGEST_SINGLE_LOOP else size // _BLOCK // 2 * _BLOCK


def _factor(links: Matrix) -> Matrix:
    """The two factors and the pivots, in one matrix."""
    size, share = len(links), _share(len(links))
    starts = jnp.arange(0, share, _block(size))
    packed = lax.scan(lambda x, i: (_factor_block(x, i), None), links, starts)[0]
    if share == size:
        return packed
    return packed.at[share:, share:].set(_factor(packed[share:, share:]))


def _factor_block(matrix: Matrix, start: Array) -> Matrix:
    width = _block(len(matrix))
    cut = functools.partial(lax.dynamic_slice_in_dim, start_index=start)
    rows, columns = (cut(matrix, slice_size=width, axis=axis) for axis in (0, 1))
    later, places = jnp.arange(len(matrix)) >= start + width, jnp.arange(width)
    onward, inward = jnp.where(later, rows, 0), jnp.where(later[:, None], columns, 0)

    def pivot(carry: tuple[Array, Array], k: Array) -> tuple[tuple, None]:
        block, exits = carry
        row, column = (jnp.where(places > k, x, 0) for x in (block[k], block[:, k]))
        total = row.sum() + exits[k]
        total = jnp.where(total == 0, 1, total)  # Only the sink leads nowhere.
        own = jnp.where(
            places > k, row / total, jnp.where(places == k, total, block[k])
        )
        block = (block + column[:, None] * (row / total)).at[k].set(own)
        return (block, exits + column * (exits[k] / total)), None

    carry = cut(rows, slice_size=width, axis=1), onward.sum(1)
    block = lax.scan(pivot, carry, places)[0][0]
    left = jnp.diag(jnp.diag(block)) - jnp.tril(block, -1)
    onward = solve_triangular(left, onward, lower=True)
    inward = solve_triangular(-block, inward.T, trans="T", unit_diagonal=True).T
    put = lax.dynamic_update_slice_in_dim
    matrix = matrix + dot(inward, onward)
    matrix = put(matrix, jnp.where(later[:, None], inward, columns), start, 1)
    rows = put(jnp.where(later, onward, rows), block, start, 1)
    return put(matrix, rows, start, 0)


def _gaps(upper: Matrix, steps: Vector) -> Matrix:
    """h[i] - h[j], where h = steps + upper h."""
    size, share, width = len(upper), _share(len(upper)), _block(len(upper))
    places = jnp.arange(width)
    gaps = jnp.zeros_like(upper)
    if share < size:
        gaps = jnp.pad(_gaps(upper[share:, share:], steps[share:]), (share, 0))

    def fill(gaps: Matrix, given: tuple[Array, ...]) -> tuple[Matrix, None]:
        start, rows, own = given
        later = jnp.arange(size) >= start + width
        block = lax.dynamic_slice_in_dim(rows, start, width, 1)
        outer = jnp.where(later, own[:, None] + dot(rows, gaps), 0)
        outer = solve_triangular(-block, outer, unit_diagonal=True)

        def row(inner: Matrix, given: tuple[Array, ...]) -> tuple[Matrix, None]:
            k, links, known = given
            found = jnp.where(places > k, known + dot(links, inner), 0)
            change = jnp.where(places[:, None] == k, found, 0)
            return inner + (change - change.T), None

        given = places, block, own[:, None] - dot(rows, outer.T)
        inner = lax.scan(row, jnp.zeros_like(block), given, reverse=True)[0]
        put = lax.dynamic_update_slice_in_dim
        gaps = put(gaps, -outer.T, start, 1)
        return put(gaps, put(outer, inner, start, 1), start, 0), None

    given = (
        jnp.arange(0, share, width),
        upper[:share].reshape(-1, width, size),
        steps[:share].reshape(-1, width),
    )
    return lax.scan(fill, gaps, given, reverse=True)[0]
