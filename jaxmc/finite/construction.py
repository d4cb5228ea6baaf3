"""The transition matrices of Metropolis-Hastings and Gibbs samplers."""

from typing import Any

import numpy as np

from jaxmc.core.checks import check_choice
from jaxmc.finite.matrix import check_stochastic, check_weights

# The matrix of a table this large takes 800 MB.
MAX_CELLS = 10_000


def metropolis_matrix(weights: Any, Q: Any) -> np.ndarray:
    """The Metropolis-Hastings matrix for a target ∝ `weights` and the proposal matrix `Q`.

    P[i, j] = min(Q[i, j], Q[j, i] · w[j] / w[i]) for j ≠ i, and what is rejected stays at i.
    From a state of weight 0 every proposal is accepted.

    >>> metropolis_matrix([1, 4], [[0, 1], [1, 0]])
    array([[0.  , 1.  ],
           [0.25, 0.75]])
    """
    weights, Q = check_weights(weights, "weights"), check_stochastic(Q, "Q")
    if weights.shape != (len(Q),):
        raise ValueError(
            f"weights must have one entry for each of the {len(Q)} states of Q, "
            f"got shape {weights.shape}"
        )
    with np.errstate(all="ignore"):
        reverse = np.where(Q.T > 0, weights / weights[:, None] * Q.T, 0)
    P = np.where(weights[:, None] > 0, np.minimum(Q, reverse), Q)
    P[np.diag_indices(len(P))] += (Q - P).sum(axis=1)
    return P


def gibbs_matrix(table: Any, *, scan: str = "systematic", weights: Any = None) -> np.ndarray:
    """The Gibbs sampler's matrix for a joint distribution ∝ `table`, with one axis a variable.

    The states are the cells in the order of `table.ravel()`. A `"systematic"` step redraws the
    axes in order; a `"random"` one redraws one axis, chosen with probability ∝ `weights`. Empty
    cells are transient states, and a conditional without any mass is taken to be uniform.

    >>> gibbs_matrix([[1, 1], [1, 0]])[0]
    array([0.25, 0.25, 0.5 , 0.  ])
    """
    table = check_weights(table, "table")
    check_choice("scan", scan, ("systematic", "random"))
    if table.size > MAX_CELLS:
        raise ValueError(f"table has {table.size:,} cells, and the limit is {MAX_CELLS:,}")
    table /= table.max()
    laws = np.eye(table.size).reshape(table.size, *table.shape)
    if scan == "systematic":
        if weights is not None:
            raise ValueError("weights choose the axis of a random scan: pass scan='random' too")
        for axis in range(table.ndim):
            laws = _redraw(laws, table, axis)
        return laws.reshape(table.size, -1)
    weights = check_weights(np.ones(table.ndim) if weights is None else weights, "weights")
    if weights.shape != (table.ndim,):
        raise ValueError(f"weights must be {table.ndim} numbers, one an axis, got {weights.shape}")
    mixed = sum(weight * _redraw(laws, table, axis) for axis, weight in enumerate(weights))
    return np.reshape(mixed, (table.size, -1)) / weights.sum()


def _redraw(laws: np.ndarray, table: np.ndarray, axis: int) -> np.ndarray:
    masses = np.where(table.any(axis=axis, keepdims=True), table, 1)
    return laws.sum(axis=axis + 1, keepdims=True) * (masses / masses.sum(axis=axis, keepdims=True))
