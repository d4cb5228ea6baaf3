"""The chain at equilibrium: stationary distributions, reversibility and asymptotic variance."""

from typing import Any

import numpy as np

from jaxmc.finite.elimination import log_stationary, until_leaving
from jaxmc.finite.matrix import as_real, check_stochastic
from jaxmc.finite.structure import closed_classes, only_closed_class


def stationary(P: Any) -> np.ndarray:
    """The distribution π with πP = π, every entry to a small relative error.

    Transient states get 0. With several recurrent classes π is not unique, which is an error:
    see `stationary_by_class`.

    >>> stationary([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    array([0.25, 0.5 , 0.25])
    """
    P = check_stochastic(P)
    return class_distribution(P, only_closed_class(P))


def stationary_by_class(P: Any) -> np.ndarray:
    """One stationary distribution a row, for each recurrent class. All others mix these.

    >>> stationary_by_class([[1, 0, 0], [0, 0, 1], [0, 1, 0]])
    array([[1. , 0. , 0. ],
           [0. , 0.5, 0.5]])
    """
    P = check_stochastic(P)
    return np.stack([class_distribution(P, states) for states in closed_classes(P)])


def class_distribution(P: np.ndarray, states: np.ndarray) -> np.ndarray:
    distribution = np.zeros(len(P))
    distribution[states] = np.exp(log_stationary(P[np.ix_(states, states)]))
    return distribution / distribution.sum()


def is_reversible(P: Any) -> bool:
    """Does detailed balance, π[i] P[i, j] = π[j] P[j, i], hold for every stationary π?

    Each pair of flows is compared in relative terms, at the precision of the input.

    >>> is_reversible([[0.9, 0.1], [0.5, 0.5]]), is_reversible([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    (True, False)
    """
    matrix, (_, tolerance) = check_stochastic(P), as_real(P, "P")
    blocks = (matrix[np.ix_(states, states)] for states in closed_classes(matrix))
    return all(is_balanced(block, 4 * tolerance) for block in blocks)


def is_balanced(P: np.ndarray, tolerance: float) -> bool:
    """Detailed balance of an irreducible chain, to a relative `tolerance`."""
    moves = P > 0
    if np.any(moves != moves.T):
        return False
    log_flows = log_stationary(P)[:, None] + np.log(np.where(moves, P, 1))
    return bool(np.all(np.abs(log_flows - log_flows.T)[moves] <= tolerance))


def asymptotic_variance(P: Any, f: Any) -> Any:
    """The limit of n · Var(mean of f over n steps), for `f` of shape `(states, ...)`.

    With f centred under π, this is π(2fg − f²), where g solves Poisson's equation g − Pg = f.
    The chain may be periodic, but must have a single recurrent class.

    >>> print(asymptotic_variance([[0.9, 0.1], [0.1, 0.9]], [-1, 1]).round(9))
    9.0
    """
    P, (values, _) = check_stochastic(P), as_real(f, "f")
    if values.shape[:1] != (len(P),):
        raise ValueError(f"f must have a value for each of {len(P)} states, got {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"f is not finite at state {np.argwhere(~np.isfinite(values))[0, 0]}")
    states = only_closed_class(P)
    weights = class_distribution(P, states)[states]
    centred = values[states].reshape(len(states), -1)
    centred -= weights @ centred
    # g is fixed by g = 0 at the likeliest state, from which excursions are shortest.
    others = np.arange(len(states)) != weights.argmax()
    solution = np.zeros_like(centred)
    solution[others] = until_leaving(P[np.ix_(states, states)], others, centred[others])
    variance = weights @ (centred * (2 * solution - centred))
    return np.maximum(variance, 0).reshape(values.shape[1:])[()]
