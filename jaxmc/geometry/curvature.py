"""Measure each term's gradient and curvature, and make a transport map of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.geometry.basis import NEGLIGIBLE, common_basis, whitening
from jaxmc.geometry.terms import (
    Gradients,
    Scale,
    by_term,
    central_first,
    centred,
    deviations,
    in_centred,
)
from jaxmc.kernels.transport import Transport

# Beyond this many coordinates a product with a dense basis costs more than the steps that it saves.
# Each is then scaled on its own, and so are a few directions.
LARGEST_DENSE, _RANK = 1500, 16
_PROBES = 64  # of a diagonal, whose error is then about an eighth
_KRYLOV_WIDTH, _KRYLOV_DEPTH = 8, 12

# If a further direction is off by this factor in precision, as in a spatial field, the coordinates
# are not nearly independent, and the map would cost time for little.
_LEFT_OVER = 3

_NEWTON_STEPS, _HALVINGS = 12, 16


class _Place(NamedTuple):
    """A `centre`, and `units` that are about the deviations of the coordinates given the others.
    They are 0 for the scales, which stay fixed."""

    gradients: Gradients
    centre: np.ndarray
    units: np.ndarray

    @property
    def latent(self) -> np.ndarray:
        return np.flatnonzero(self.units)

    @property
    def is_dense(self) -> bool:
        return len(self.centre) <= LARGEST_DENSE

    def products(self, steps: np.ndarray, scales: list[Scale]) -> np.ndarray:
        """Each term's precision times each step, in these units, by central differences."""
        moves = np.vstack([-steps, steps]) * self.units
        below, above = np.split(by_term(self.gradients, scales, self.centre + moves), 2, axis=1)
        return (below - above) / 2 * self.units

    def diagonals(self, scales: list[Scale]) -> np.ndarray:
        """Of each term's precision, from random signs (Bekas, Kokiopoulou and Saad 2007)."""
        signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, len(self.centre)))
        return np.mean(self.products(signs, scales) * signs, axis=1)

    def precision(self, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal rows, and the precision between them. In many dimensions they span a block
        Krylov space, which holds the widest and narrowest directions and the Newton step."""
        if self.is_dense:
            rows = np.eye(len(slope))[self.latent]
            found = self.products(rows, [])[0][:, self.latent]
            return rows, (found + found.T) / 2
        block = np.random.default_rng(0).normal(size=(_KRYLOV_WIDTH, len(slope)))
        block[0], rows, products = slope, block[:0], []
        for _ in range(_KRYLOV_DEPTH):
            for _ in range(2):  # rounding leaves some of the earlier rows after one pass
                block = block * (self.units > 0)
                block = np.linalg.qr(np.nan_to_num(block - block @ rows.T @ rows).T)[0].T
            rows, block = np.vstack([rows, block]), self.products(block, [])[0]
            products.append(block)
        found = np.vstack(products) @ rows.T
        return rows, (found + found.T) / 2

    def rescaled(self, diagonal: np.ndarray) -> "_Place":
        factors = abs(diagonal) ** -0.5
        return self._replace(units=self.units * np.where(factors < np.inf, factors, 1))

    def nearer(self) -> "_Place | None":
        """After a damped Newton step; None from inside the typical set given the scales."""
        slope = self.gradients(self.centre[None])[0] * self.units
        rows, precision = self.precision(slope)
        if not np.isfinite(precision).all():
            return None
        white = whitening(precision)
        along = rows @ slope @ white
        if not along @ along > len(self.latent):
            return None
        step = white @ along @ rows * self.units
        tried = self.centre + 0.5 ** np.arange(_HALVINGS)[::-1, None] * step
        # The longest step that, like all shorter ones, does not end far beyond the top.
        count = np.cumprod(self.gradients(tried) @ step > -0.5 * along @ along).sum()
        return self._replace(centre=tried[count - 1]) if count else None


class _Parts(NamedTuple):
    """The fields of a `Transport` in the units of a place, with the whole as the last term.
    `places` are those of the scales in the basis."""

    basis: np.ndarray
    inverse: np.ndarray
    places: np.ndarray
    diagonals: np.ndarray
    blocks: np.ndarray
    directions: np.ndarray
    stretches: np.ndarray


def _dense(place: _Place, scales: list[Scale]) -> _Parts | None:
    size, latent = len(place.centre), place.latent
    terms = place.products(np.eye(size)[latent], scales)[..., latent]
    if not np.isfinite(terms := (terms + terms.mT) / 2).all():
        return None
    own, coupled = common_basis(terms[-1], terms[:-1])
    basis, places = np.zeros((size, size)), np.arange(len(latent), size)
    basis[latent, : len(latent)], basis[[x.column for x in scales], places] = own, 1
    diagonals = np.pad(np.sum(own * (terms @ own), axis=1), ((0, 0), (0, len(scales))))
    blocks = own[:, :coupled].T @ terms @ own[:, :coupled]
    none = np.zeros((size, 0)), np.zeros(0)
    return _Parts(basis, np.linalg.inv(basis), places, diagonals, blocks, *none)


def _low_rank(place: _Place, scales: list[Scale]) -> _Parts | None:
    diagonals = place.diagonals(scales)
    slope = np.cos(np.arange(len(place.centre)))
    rows, precision = place.rescaled(diagonals[-1]).precision(slope)
    if not (np.isfinite(diagonals).all() and np.isfinite(precision).all()):
        return None
    values, vectors = np.linalg.eigh(precision)
    values = np.maximum(abs(values), np.finfo(float).eps)
    kept, left = np.split(np.argsort(-abs(np.log(values)), kind="stable"), [_RANK])
    if abs(np.log(values[left[0]])) > np.log(_LEFT_OVER):
        return None
    ones, places = np.ones_like(slope), np.array([x.column for x in scales], int)
    stretched = rows.T @ vectors[:, kept] * (place.units > 0)[:, None], values[kept] ** -0.5
    return _Parts(ones, ones, places, diagonals, np.zeros((len(diagonals), 0, 0)), *stretched)


def _as_terms(parts: _Parts, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradients, diagonals and blocks of terms that add up to the whole, and are concave."""
    diagonals, blocks, coupled = parts.diagonals.copy(), parts.blocks.copy(), parts.blocks.shape[1]
    whole = abs(diagonals[-1])
    whole[parts.places] = 1
    diagonals[-1], floor = whole, np.where(whole > 0, NEGLIGIBLE * whole, 1)
    is_present = diagonals > floor
    diagonals, slopes = diagonals * is_present, slopes * is_present
    for each in (diagonals, slopes, blocks):
        each[-1] -= each[:-1].sum(axis=0)
    # A remainder that is only error would pull a direction far away once the other terms are weak.
    slopes[-1, coupled:] *= (diagonals[-1] > floor)[coupled:]
    diagonals[-1] = np.maximum(diagonals[-1], floor)
    values, vectors = np.linalg.eigh(blocks)
    blocks = (vectors * np.where(values > NEGLIGIBLE, values, 0)[:, None]) @ vectors.mT
    blocks[-1] += NEGLIGIBLE * np.eye(coupled)
    return slopes, diagonals[:, coupled:], blocks


def fitted_transport(
    gradients: Gradients, points: np.ndarray, scales: list[Scale]
) -> Transport | None:
    """The map that makes the other coordinates standard normal given the scales, if they are
    normal. It is None if the `points` do not differ, if the gradient is not finite near them, or
    if there are too many correlations to remove."""
    size, indices = points.shape[1], [scale.column for scale in scales]
    if not np.all((spreads := deviations(points)) > 0) or len(scales) == size:
        return None
    is_latent, of_all = ~np.isin(np.arange(size), indices), in_centred(scales, gradients)
    points = centred(scales, points)
    widths, points = deviations(points), central_first(points)[: -(-len(points) // 2)]
    points[:, indices] = typical = [scale.typical for scale in scales]

    def of_latent(points: np.ndarray) -> np.ndarray:
        return np.where(is_latent, of_all(points), 0)

    # A coordinate's gradient varies as one over its deviation given the others.
    units = np.fmin(1 / deviations(of_latent(points)), widths) * is_latent
    place = _Place(of_latent, points.mean(axis=0), units)
    for _ in range(_NEWTON_STEPS):
        place = place if place.is_dense else place.rescaled(place.diagonals([])[0])
        if (nearer := place.nearer()) is None:
            break
        place, points = nearer, nearer.centre[None]
    # Where the draws were near enough, their mean gradient allows for skew.
    slopes = by_term(of_latent, scales, points).mean(axis=1) * place.units
    if len(place.latent) != size - len(scales) or not np.isfinite(slopes).all():
        return None
    if (parts := (_dense if place.is_dense else _low_rank)(place, scales)) is None:
        return None
    spreads = np.minimum(spreads, 1)  # for a log scale, more is likely to be a lost chain
    units = np.where(is_latent, place.units, spreads)
    slopes, diagonals, blocks = _as_terms(parts, slopes @ parts.basis if place.is_dense else slopes)
    fields = {
        "to_scales": spreads[indices, None] * (np.arange(size) == parts.places[:, None]),
        "typical": np.array(typical, float),
        "exponents": np.reshape([scale.exponents for scale in scales], (-1, 2)).T,
        "effects": np.reshape([scale.effects for scale in scales], (-1, size)).astype(float),
        "centre": place.centre,
        "basis": (parts.basis.T * units).T,
        "inverse": parts.inverse / units,
        "gradients": slopes,
        "diagonals": diagonals,
        "blocks": blocks,
        "directions": parts.directions,
        "stretches": parts.stretches,
    }
    return Transport(**jax.tree.map(jnp.asarray, fields))
