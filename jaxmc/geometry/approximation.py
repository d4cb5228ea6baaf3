"""A normal law for the other coordinates at any value of the scales, and its transport map."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from jaxmc.geometry.basis import NEGLIGIBLE, common_basis
from jaxmc.geometry.curvature import Place
from jaxmc.geometry.terms import (
    Gradients,
    Scale,
    at_typical,
    by_term,
    central_half,
    columns_of,
    deviations,
    nesting,
    roots,
)
from jaxmc.kernels.transport import Transport


class Approximation(NamedTuple):
    """The terms of a `Transport`, in the basis of the place's factor after `own` in its block."""

    place: Place
    scales: list[Scale]
    own: np.ndarray
    slopes: np.ndarray
    diagonals: np.ndarray
    blocks: np.ndarray

    def means(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `values` of the scales: the mean point, and the log of the law's volume.
        With the log density at that point, that is Laplace's approximation of the marginal."""
        points, size = np.tile(self.place.centre, (len(values), 1)), self.blocks.shape[1]
        points[:, columns_of(self.scales)] = values
        logs = np.log([scale.weight(points[:, scale.column]) for scale in self.scales]).T
        weights = np.exp(np.pad(logs @ nesting(self.scales), ((0, 0), (0, 1))))
        slopes, diagonals = weights @ self.slopes, weights @ self.diagonals
        blocks = np.tensordot(weights, self.blocks, 1)
        first = np.linalg.solve(blocks, slopes[:, :size, None])[..., 0]
        steps = self.place.in_block(np.hstack([first, slopes[:, size:] / diagonals]), self.own.T)
        factors = roots(self.scales, points)
        log_precision = np.linalg.slogdet(blocks)[1] + np.log(diagonals).sum(axis=1)
        means = factors * (points + self.place.factor.moves(steps))
        return means, np.log(factors).sum(axis=1) - log_precision / 2

    def transport(self, root: np.ndarray) -> Transport:
        """`root` is a root of the covariance of the scales."""
        place, scales, columns = self.place, self.scales, columns_of(self.scales)
        size, within = len(place.centre), nesting(scales)
        to_scales = np.zeros((len(scales), size))
        rows = np.searchsorted(columns, [scale.column for scale in scales])
        to_scales[:, len(self.own) : len(self.own) + len(columns)] = root[rows]
        effects = np.reshape([scale.effects for scale in scales], (-1, size))
        fields = {
            "to_scales": to_scales,
            "typical": np.array([scale.typical for scale in scales], float),
            "exponents": np.reshape([scale.exponents for scale in scales], (-1, 2)).T,
            "nesting": within,
            "effects": np.linalg.solve(within, effects.astype(float)),
            "centre": place.centre,
            "basis": place.factor.as_basis(block_diag(self.own, root)),
            "gradients": self.slopes,
            "diagonals": self.diagonals,
            "blocks": self.blocks,
        }
        return Transport(**jax.tree.map(jnp.asarray, fields))


def _as_terms(
    slopes: np.ndarray, diagonals: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Terms that add up to the whole, which is given last, and are concave."""
    whole, coupled = abs(diagonals[-1]), blocks.shape[1]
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


def approximation(place: Place, scales: list[Scale], points: np.ndarray) -> Approximation | None:
    """With the mean gradient at these `points`, which allows for skew if they are typical."""
    slopes = place.factor.pulled(by_term(place.gradients, scales, points).mean(axis=1))
    terms, diagonals = place.blocks(scales), place.diagonals(scales)
    if not all(np.isfinite(x).all() for x in (slopes, terms, diagonals)):
        return None
    own, coupled = common_basis(terms[-1], terms[:-1])
    diagonals[:, : len(own)] = np.sum(own * (terms @ own), axis=1)
    blocks = own[:, :coupled].T @ terms @ own[:, :coupled]
    parts = _as_terms(place.in_block(slopes, own), diagonals, blocks)
    return Approximation(place, scales, own, *parts)


def first_units(gradients: Gradients, points: np.ndarray, scales: list[Scale]) -> np.ndarray:
    """Among typical points, a coordinate's gradient varies as one over its deviation given the
    others."""
    central = central_half(at_typical(scales, points))
    units = np.fmin(1 / deviations(gradients(central)), deviations(points))
    units[columns_of(scales)] = 0
    return units
