"""Scalar functions of a position that a wrong distribution is likely to disturb."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.special import ndtri

from jaxmc.backend.pytree import one_chain
from jaxmc.core.position import Position, coordinate_names

Features = Callable[[Position], dict[str, np.ndarray]]
Residuals = Callable[[Position, Position], np.ndarray]

_MOST_COORDINATES = 48
_MOST_PAIRS = 12
_DIRECTIONS = 6
_MOST_PREDICTORS = 128


def as_matrix(positions: Position) -> np.ndarray:
    """Positions with a leading chain axis, as one row of coordinates each."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(positions)]
    # Stored by column, since each is compared with many thresholds.
    return np.asfortranarray(np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves]))


def features_for(examples: Position) -> Features:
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


def _normal_scores(examples: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A map that makes each column roughly standard normal, however heavy its tails."""
    ordered = np.sort(examples, axis=0)[:: max(1, len(examples) // 256)]
    scores = ndtri((np.arange(len(ordered) + 1) + 0.5) / (len(ordered) + 1))
    return lambda matrix: np.transpose(
        [scores[np.searchsorted(cuts, x)] for cuts, x in zip(ordered.T, matrix.T, strict=True)]
    )


def _some_columns(generator: np.random.Generator, examples: Position, most: int) -> np.ndarray:
    return np.sort(generator.permutation(as_matrix(examples).shape[1])[:most])


def regression_for(responses: Position, predictors: Position) -> Residuals:
    """The residuals of some coordinates from their regression on some others, in normal scores.

    The function returned takes one row of predictors for each equal run of rows of responses.
    """
    generator = np.random.default_rng(0)
    chosen = _some_columns(generator, responses, _MOST_COORDINATES)
    used = _some_columns(generator, predictors, _MOST_PREDICTORS)

    def centred(examples: Position, columns: np.ndarray) -> Callable[[Position], np.ndarray]:
        scores = _normal_scores(matrix := as_matrix(examples)[:, columns])
        centre = scores(matrix).mean(axis=0)
        return lambda positions: scores(as_matrix(positions)[:, columns]) - centre

    own, others = centred(responses, chosen), centred(predictors, used)
    slopes = np.linalg.lstsq(others(predictors), own(responses))[0]

    def residuals(responses: Position, predictors: Position) -> np.ndarray:
        scores, fitted = own(responses), np.einsum("cj,jk->ck", others(predictors), slopes)
        return scores - np.repeat(fitted, len(scores) // len(fitted), axis=0)

    return residuals


def residuals_for(examples: Position, entry: str, given: str) -> Features:
    """How far each coordinate of `entry` is from its regression on the entry `given`.

    A kernel that misreads the data can keep both margins right, but not these.
    """
    names = coordinate_names({entry: one_chain(examples[entry])}, None)
    chosen = _some_columns(np.random.default_rng(0), examples[entry], _MOST_COORDINATES)
    regression = regression_for(examples[entry], examples[given])

    def features(positions: Position) -> dict[str, np.ndarray]:
        residuals = regression(positions[entry], positions[given])
        found = {f"the residual of {names[i]}": r for i, r in zip(chosen, residuals.T, strict=True)}
        return found | {"the squared residuals": np.sum(residuals**2, axis=1)}

    return features
