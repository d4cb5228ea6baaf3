"""Scalar functions of a position that a wrong distribution is likely to disturb."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmc.core.position import Position, coordinate_names
from jaxmc.core.pytree import one_chain

_MOST_COORDINATES = 48
_MOST_PAIRS = 12
_DIRECTIONS = 6


def as_matrix(positions: Position) -> np.ndarray:
    """Positions with a leading chain axis, as one row of coordinates each."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(positions)]
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def features_for(examples: Position) -> Callable[[Position], dict[str, np.ndarray]]:
    """Named features: coordinates, products and sums of pairs, projections and two lengths.

    `examples` are draws from the target. They only set the scales.
    """
    names = coordinate_names(one_chain(examples), None)
    matrix = as_matrix(examples)
    size = len(names)
    centre = np.median(matrix, axis=0)
    spread = np.mean(np.abs(matrix - centre), axis=0)
    spread[spread == 0] = 1
    generator = np.random.default_rng(0)
    chosen = np.sort(generator.permutation(size)[:_MOST_COORDINATES])
    directions = generator.normal(size=(size, _DIRECTIONS if size > 1 else 0))
    pairs = [(i, j) for gap in range(1, 4) for i in chosen if (j := i + gap) < size][:_MOST_PAIRS]

    def features(positions: Position) -> dict[str, np.ndarray]:
        matrix = as_matrix(positions)
        standard = (matrix - centre) / spread
        found = {names[i]: matrix[:, i] for i in chosen}
        for i, j in pairs:
            found[f"the product of {names[i]} and {names[j]}"] = standard[:, i] * standard[:, j]
            found[f"the sum of {names[i]} and {names[j]}"] = standard[:, i] + standard[:, j]
            found[f"the difference of {names[i]} and {names[j]}"] = standard[:, i] - standard[:, j]
        for number, direction in enumerate(directions.T):
            found[f"random projection {number}"] = np.sum(standard * direction, axis=1)
        found["the distance from the centre"] = np.sum(standard**2, axis=1)
        if size > 2:
            found["the product of neighbours"] = np.sum(standard[:, 1:] * standard[:, :-1], axis=1)
        return found

    return features
