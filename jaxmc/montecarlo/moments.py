"""Running means and squared deviations in float64, merged a chunk at a time."""

from typing import Any

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.core.estimate import Estimate
from jaxmc.core.types import Numbers


def as_rows(values: PyTree) -> np.ndarray:
    """One float64 row for each scalar of a pytree whose last axis runs over points."""
    rows = [leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(values)]
    return np.concatenate(rows, dtype=np.float64)


def as_estimate(shapes: PyTree, value: np.ndarray, error: np.ndarray) -> Estimate:
    """Put flat values and errors back into the structure of `shapes`."""
    leaves, structure = jax.tree.flatten(shapes)
    ends = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def restore(flat: np.ndarray) -> PyTree:
        parts = zip(np.split(flat, ends), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(leaf.shape)[()] for part, leaf in parts])

    return Estimate(restore(value), restore(error))


class RunningMoments:
    """Total weight, and each row's weighted mean and sum of squared deviations.

    Chunks are merged by the update of Chan, Golub and LeVeque (1979), in which nothing cancels.
    """

    def __init__(self) -> None:
        self.weight: Any = np.float64(0)
        self.mean: Any = 0.0
        self.squares: Any = 0.0

    def add(self, rows: np.ndarray, weights: np.ndarray | None = None) -> None:
        weight = rows.shape[1] if weights is None else weights.sum()
        if weight == 0:
            return

        def total(terms: np.ndarray) -> np.ndarray:
            return terms.sum(axis=1) if weights is None else np.einsum("rp,p->r", terms, weights)

        mean = total(rows) / weight
        deviations = rows - mean[:, None]
        shift, share = mean - self.mean, weight / (self.weight + weight)
        self.squares += total(np.square(deviations, out=deviations))
        self.squares += self.weight * share * shift * shift
        self.mean += share * shift
        self.weight += weight

    def rescale(self, factor: float) -> None:
        """Multiply all weights so far by `factor`."""
        self.weight *= factor
        self.squares *= factor

    def squares_about(self, centre: Numbers) -> Numbers:
        return self.squares + self.weight * (self.mean - centre) ** 2

    def error(self) -> Numbers:
        """The standard error of an unweighted mean; NaN from a single point."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.squares / (self.weight * (self.weight - 1)))
