"""Factorise a sparse precision in levels, each of which is one vectorised step.

A level eliminates coordinates that are independent given the rest: all of a model's groups, or
every other point of a series, as in cyclic reduction. What many depend on stays to the end, as a
dense block.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.core.basis import Basis

# Below the first size a dense block costs less than more levels, and above the second, more than
# the correlations that it would remove.
_SMALLEST_BLOCK, LARGEST_BLOCK = 64, 256

_LEAST_SHARE = 1 / 32  # of the remaining coordinates, for a level to be worth its step
_SHARE_OF_A_HUB = 1 / 8  # a dense product is about that much cheaper for each entry
_MOST_FILL = 64  # the entries of the factor for each coordinate, beyond twice those of the matrix


class Factor(NamedTuple):
    """A `Basis` on the host, without its dense part. It maps vectors that have the coordinates in
    this `order`: the `block` of those that were not eliminated, any fixed ones, and the `levels`.

    Each level is the rows of E over the coordinates before it. Fixed coordinates have the unit 0.
    """

    order: np.ndarray
    units: np.ndarray
    block: int
    levels: tuple[sparse.csr_array, ...]
    directions: np.ndarray
    duals: np.ndarray
    stretches: np.ndarray

    def moves(self, steps: np.ndarray) -> np.ndarray:
        """A·step for each row, which may stop short of its last zeros."""
        y = np.zeros((len(self.order), len(steps)))
        y[: steps.shape[1]] = steps.T
        if len(self.stretches):
            y += self.directions @ ((self.stretches - 1)[:, None] * (self.duals.T @ y))
        for level in self.levels:
            count, first = level.shape
            y[first : first + count] += level @ y[:first]
        moves = np.empty(y.shape[::-1])
        moves[:, self.order] = y.T * self.units
        return moves

    def pulled(self, gradients: np.ndarray) -> np.ndarray:
        """Aᵀ·gradient for each row."""
        y = np.ascontiguousarray((gradients[:, self.order] * self.units).T)
        for level in self.levels[::-1]:
            count, first = level.shape
            y[:first] += level.T @ y[first : first + count]
        if len(self.stretches):
            y += self.duals @ ((self.stretches - 1)[:, None] * (self.directions.T @ y))
        return y.T

    def _parted(self) -> list[np.ndarray]:
        """The hubs and the border; and the other rows, columns and entries, which are padded with
        zeros to the length that wastes least."""
        size, levels = len(self.order), [level.tocoo() for level in self.levels]
        used = sum((np.bincount(x.col, minlength=size) for x in levels), np.zeros(size))
        hubs = np.flatnonzero(used[: self.block] > _SHARE_OF_A_HUB * size).astype(np.int32)
        border = np.zeros((len(hubs), size))
        for level in levels:
            count, first = level.shape
            border[:, first : first + count] = level.tocsc()[:, hubs].toarray().T
            level.data = level.data * ~np.isin(level.col, hubs)
            level.eliminate_zeros()
        levels = [level for level in levels if level.nnz]
        counts = np.array([level.nnz for level in levels], int)
        lengths = np.unique([1, *(-(-counts[:, None] // np.arange(1, 9))).ravel()])
        # A step also passes over the whole vector, at a quarter of the cost of as many entries.
        costs = (-(-counts // lengths[:, None])).sum(axis=1) * (lengths + size / 4)
        length = lengths[np.argmin(costs)]
        parts = [np.zeros((3, 0, length))]
        for level in levels:
            part = np.stack([level.shape[1] + level.row, level.col, level.data])
            parts.append(np.pad(part, ((0, 0), (0, -level.nnz % length))).reshape(3, -1, length))
        rows, columns, entries = np.concatenate(parts, axis=1)
        return [hubs, border, rows.astype(np.int32), columns.astype(np.int32), entries]

    def as_basis(self, dense: np.ndarray) -> Basis:
        """With this matrix for the block and the fixed coordinates, which get the unit 1."""
        places, units = np.argsort(self.order), np.where(self.units > 0, self.units, 1)
        inverse = np.linalg.inv(dense)
        if len(dense) == len(places):
            return Basis((dense * units[:, None])[places], (inverse / units)[:, places])
        stretch = self.directions, self.duals, self.stretches
        return Basis(dense, inverse, *stretch, *self._parted())._replace(
            places=places.astype(np.int32), units=units[places]
        )


def plain_factor(units: np.ndarray, is_dense: bool) -> Factor:
    """Only these units, with every coordinate in the block or none."""
    order = np.argsort((units > 0) != is_dense, kind="stable")
    block, none = is_dense * np.count_nonzero(units), np.zeros((len(units), 0))
    return Factor(order, units[order], int(block), (), none, none, np.zeros(0))


def _independent(matrix: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """A mask of coordinates with few neighbours, and none among themselves (Luby 1986)."""
    size, degrees = matrix.shape[0], np.diff(matrix.indptr)
    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), (size, size))
    is_free, chosen = degrees <= 1.5 * np.median(degrees), np.zeros(size, bool)
    ranks = degrees + rng.random(size)
    while is_free.any():
        free = np.where(is_free, ranks, np.inf)
        new = is_free & (free <= np.minimum.reduceat(free[matrix.indices], matrix.indptr[:-1]))
        chosen, is_free = chosen | new, is_free & (pattern @ new == 0)
    return chosen


def _pivots(matrix: sparse.csr_array) -> np.ndarray:
    """The diagonal, raised where the matrix is not positive definite, so that no entry grows."""
    diagonal = np.maximum(abs(matrix.diagonal()), np.finfo(float).eps)
    least = matrix.data**2 / diagonal[matrix.indices]
    return np.maximum(diagonal, np.maximum.reduceat(least, matrix.indptr[:-1]))


def _with_diagonal(matrix: sparse.sparray) -> sparse.csr_array:
    """So that no row is empty."""
    return (matrix + sparse.diags_array(1.0 * (matrix.diagonal() == 0))).tocsr()


def sparse_factor(
    precision: sparse.csr_array, units: np.ndarray, other: sparse.csr_array | None = None
) -> Factor:
    """Of a `precision` in these units. Where the fill would be too much, the correlations among
    the remaining coordinates are left out, but for those with the block.

    Its columns have unit length under the `other` precision, if there is one.
    """
    left, rng = np.flatnonzero(units), np.random.default_rng(0)
    matrix, roots, levels = _with_diagonal(precision[left][:, left]), np.ones(len(units)), []
    room, is_last = 2 * matrix.nnz + _MOST_FILL * len(left), False
    other = None if other is None else other[left][:, left]
    while True:
        pivots = _pivots(matrix)
        roots[left] = np.sqrt(pivots if other is None else _pivots(_with_diagonal(other)))
        if is_last or len(left) <= _SMALLEST_BLOCK:
            break
        chosen, degrees = _independent(matrix, rng), np.diff(matrix.indptr)
        if is_last := chosen.mean() < _LEAST_SHARE or degrees[chosen].sum() > room:
            if len(left) <= LARGEST_BLOCK:
                break
            chosen = np.argsort(np.argsort(-degrees, kind="stable")) >= _SMALLEST_BLOCK
        across = matrix[chosen][:, ~chosen]
        coupling = sparse.diags_array(-1 / pivots[chosen]) @ across
        if other is not None:
            half = other[chosen][:, ~chosen] + other[chosen][:, chosen] @ coupling / 2
            other = other[~chosen][:, ~chosen] + coupling.T @ half + half.T @ coupling
        levels.append((left[chosen], left[~chosen], coupling.tocoo()))
        matrix, left, room = matrix[~chosen][:, ~chosen], left[~chosen], room - across.nnz
        if not len(left):
            break
        matrix = matrix if is_last else _with_diagonal(matrix + across.T @ coupling)
    # The block is measured again along these units, which a flat direction must not make huge.
    roots[left] = np.maximum(roots[left], 1e-3)
    order = np.concatenate([left, np.flatnonzero(units == 0), *(x[0] for x in levels[::-1])])
    places, ordered = np.argsort(order), []
    for rows, columns, coupling in levels[::-1]:
        reached = columns[coupling.col]
        entries = coupling.data * roots[rows[coupling.row]] / roots[reached]
        shape = len(rows), places[rows[0]]
        ordered.append(sparse.csr_array((entries, (coupling.row, places[reached])), shape))
    return plain_factor(units, False)._replace(
        order=order, units=(units / roots)[order], block=len(left), levels=tuple(ordered)
    )
