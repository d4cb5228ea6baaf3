"""Measure the curvature at a point, and go from there to the typical set by Newton's method."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.geometry.basis import whitening
from jaxmc.geometry.elimination import LARGEST_BLOCK, Factor, plain_factor, sparse_factor
from jaxmc.geometry.sparsity import sparse_part
from jaxmc.geometry.terms import Gradients, Scale, by_term

# Beyond this many coordinates a product with a dense basis costs more than the steps that it saves.
# If the precision is not sparse, each is then scaled on its own.
LARGEST_DENSE = 1500

_PROBES = 64  # of a diagonal, whose error is then about an eighth
_NUMBERS_AT_ONCE, _BALANCINGS = 2**20, 10

# So many directions that a factor gets wrong are stretched, if they are off by this in precision.
_RANK, _WORTH_A_STRETCH = 16, 2
_KRYLOV_WIDTH, _KRYLOV_DEPTH = 8, 12

_NEWTON_STEPS, _HALVINGS = 12, 16
_AT_THE_TOP = 1e-3  # a squared gradient that only an exact Newton step leaves


class Place(NamedTuple):
    """A `centre`, and a basis in which the precision there is about the identity: the `factor`,
    after `white` in its block. `units` are about the deviations of the coordinates given the
    others. They are 0 for the scales, which stay fixed."""

    gradients: Gradients
    centre: np.ndarray
    units: np.ndarray
    factor: Factor
    white: np.ndarray = np.zeros((0, 0))

    @property
    def is_dense(self) -> bool:
        return self.factor.block == np.count_nonzero(self.units)

    def in_block(self, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return np.hstack([rows[:, : len(matrix)] @ matrix, rows[:, len(matrix) :]])

    def moves(self, steps: np.ndarray) -> np.ndarray:
        return self.factor.moves(self.in_block(steps, self.white.T))

    def pulled(self, gradients: np.ndarray) -> np.ndarray:
        return self.in_block(self.factor.pulled(gradients), self.white)

    def products(self, steps: np.ndarray, scales: list[Scale]) -> np.ndarray:
        """Each term's precision times each step of the factor, by central differences. The
        products are as long as the steps."""
        found, parts = [], -(-len(steps) * len(self.centre) // _NUMBERS_AT_ONCE)
        for some in np.array_split(steps, np.clip(parts, 1, max(1, len(steps) // 4))):
            moves = self.factor.moves(some)
            ends = by_term(self.gradients, scales, self.centre + np.vstack([-moves, moves]))
            changes = np.subtract(*np.split(ends, 2, axis=1)) / 2
            found.append([self.factor.pulled(x)[:, : steps.shape[1]].copy() for x in changes])
        return np.concatenate(found, axis=1)

    def blocks(self, scales: list[Scale]) -> np.ndarray:
        """Of each term's precision."""
        if not self.factor.block:
            return np.zeros((len(scales) + 1, 0, 0))
        found = self.products(np.eye(self.factor.block), scales)
        return (found + found.mT) / 2

    def whitened(self) -> "Place | None":
        """With its block measured; None if that is not finite."""
        block = self.blocks([])[0]
        return self._replace(white=whitening(block)) if np.isfinite(block).all() else None

    def diagonals(self, scales: list[Scale]) -> np.ndarray:
        """Of each term's precision after the block, from random signs (Bekas, Kokiopoulou and Saad
        2007)."""
        rng, total = np.random.default_rng(0), np.zeros((len(scales) + 1, len(self.centre)))
        for _ in range(0 if self.is_dense else _PROBES // 8):
            signs = rng.choice([-1.0, 1.0], (8, len(self.centre)))
            signs[:, : self.factor.block] = 0
            total += np.sum(self.products(signs, scales) * signs, axis=1)
        return total / _PROBES

    def _ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal directions and their precisions, from a block Krylov space, which holds the
        widest and the narrowest."""
        block = np.random.default_rng(0).normal(size=(_KRYLOV_WIDTH, len(self.centre)))
        rows, products = block[:0], []
        for _ in range(_KRYLOV_DEPTH):
            for _ in range(2):  # rounding leaves some of the earlier rows after one pass
                block = block * (self.factor.units > 0)
                block = np.linalg.qr(np.nan_to_num(block - block @ rows.T @ rows).T)[0].T
            found = self.products(self.in_block(block, self.white.T), [])[0]
            rows, found = np.vstack([rows, block]), self.in_block(found, self.white)
            products.append(found)
            if np.sum((found - block) ** 2) < _KRYLOV_WIDTH / 16 and len(products) == 2:
                break  # the first product would have drawn out any direction that is far off
            block = found - block
        found = np.nan_to_num(np.vstack(products) @ rows.T)
        values, vectors = np.linalg.eigh((found + found.T) / 2)
        return rows.T @ vectors, np.maximum(abs(values), np.finfo(float).eps)

    def stretched(self) -> "Place | None":
        """None if each coordinate is on its own and too many directions are off, as in a Gaussian
        process. The map would then cost time for little."""
        directions, values = self._ritz()
        errors = abs(np.log(values))
        worst = np.argsort(-errors, kind="stable")[: np.sum(errors > np.log(_WORTH_A_STRETCH))]
        if not self.factor.levels and np.sum(errors > np.log(_WORTH_A_STRETCH + 1)) > _RANK:
            return None
        rows = directions.T[worst[:_RANK]] * (self.factor.units > 0)
        factor = self.factor._replace(
            directions=self.in_block(rows, self.white.T).T,
            duals=self.in_block(rows, np.linalg.inv(self.white)).T,
            stretches=values[worst[:_RANK]] ** -0.5,
        )
        return self._replace(factor=factor)

    def needs_no_stretch(self) -> bool:
        """Whether so few directions are off, and by so little, that a warmup soon learns them."""
        errors = abs(np.log(self._ritz()[1]))
        are_few = np.sum(errors > np.log(2 * _WORTH_A_STRETCH)) <= _RANK / 2
        return bool(are_few and errors.max() < np.log(_PROBES))

    def slope(self) -> np.ndarray:
        return self.pulled(self.gradients(self.centre[None]))[0]

    def nearer(self, enough: float) -> "Place | None":
        """After a damped Newton step; None if the squared gradient is small `enough`."""
        if not (gain := (slope := self.slope()) @ slope) > enough:
            return None
        step = self.moves(slope[None])[0]
        tried = self.centre + 0.5 ** np.arange(_HALVINGS)[::-1, None] * step
        # The longest step that, like all shorter ones, does not end far beyond the top.
        count = np.cumprod(self.gradients(tried) @ step > -0.5 * gain).sum()
        return self._replace(centre=tried[count - 1]) if count else None


def sparse_precision(
    gradients: Gradients, centre: np.ndarray, units: np.ndarray, precision: np.dtype
) -> tuple[np.ndarray, sparse.csr_array | None]:
    """Better units, and the precision in those, if it is sparse."""
    step = np.finfo(precision).eps ** 0.25

    def products(vectors: np.ndarray) -> np.ndarray:
        moves = step * units * vectors
        below, above = np.split(gradients(centre + np.vstack([-moves, moves])), 2)
        return (below - above) * (units / (2 * step))

    # Units in which every row has a length of about 1 (Ruiz 2001), so that one tolerance serves.
    rng = np.random.default_rng(0)
    for _ in range(_BALANCINGS):
        squares = np.mean(products(rng.choice([-1, 1], (8, len(units)))) ** 2, axis=0)
        factors = np.where((squares > 0) & (squares < np.inf), squares**-0.25, 1)
        units = units * factors
        if np.all((factors > 1 / 2) & (factors < 4)):
            break
    return units, sparse_part(products, len(units))


def _factorised(place: Place, precision: np.dtype) -> Place:
    """With a sparse factor if there is one."""
    units, matrix = sparse_precision(place.gradients, place.centre, place.units, precision)
    if matrix is not None:
        return place._replace(units=units, factor=sparse_factor(matrix, units))
    place = place._replace(units=units, factor=plain_factor(units, len(units) <= LARGEST_DENSE))
    if place.is_dense:
        return place
    # A diagonal far below its row's length is an error of the probes.
    roots = np.sqrt(np.fmax(place.diagonals([])[0], _PROBES**-0.5))
    return place._replace(factor=place.factor._replace(units=place.factor.units / roots))


def _measured(
    gradients: Gradients, centre: np.ndarray, units: np.ndarray, precision: np.dtype
) -> Place | None:
    is_small = len(centre) <= LARGEST_BLOCK
    place = Place(gradients, centre, units, plain_factor(units, is_small))
    place = place if is_small else _factorised(place, precision)
    white = place.whitened()
    return white if white is None or white.is_dense else white.stretched()


def typical_place(
    gradients: Gradients, centre: np.ndarray, units: np.ndarray, precision: np.dtype
) -> Place | None:
    """In the typical set given the scales. None if the gradient, which has this `precision`, is
    not finite on the way, or if there are too many correlations to remove."""
    for _ in range(_NEWTON_STEPS):
        if (place := _measured(gradients, centre, units, precision)) is None:
            return None
        if (nearer := place.nearer(float(np.count_nonzero(units)))) is None:
            break
        if np.sum(nearer.slope() ** 2) < _AT_THE_TOP:
            return nearer
        centre, units = nearer.centre, place.units
    return place
