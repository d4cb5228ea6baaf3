"""What depends only on which moves are possible: classes, recurrence and period."""

from typing import Any

import numpy as np
import scipy

from jaxmc.core.checks import check_count
from jaxmc.finite.matrix import check_stochastic


def communicating_classes(P: Any) -> list[np.ndarray]:
    """The sets of states that can reach each other, in order of their first state.

    >>> communicating_classes([[1, 0, 0], [0.5, 0, 0.5], [0, 1, 0]])
    [array([0]), array([1, 2])]
    """
    return all_classes(check_stochastic(P))


def is_irreducible(P: Any) -> bool:
    """Can every state reach every other? Any positive probability counts, however small.

    >>> is_irreducible([[0, 1], [1, 0]]), is_irreducible([[1, 0], [0.5, 0.5]])
    (True, False)
    """
    return len(communicating_classes(P)) == 1


def recurrent_states(P: Any) -> np.ndarray:
    """The states to which the chain is sure to return.

    >>> recurrent_states([[1, 0], [0.5, 0.5]])
    array([0])
    """
    return np.flatnonzero(is_recurrent(check_stochastic(P)))


def transient_states(P: Any) -> np.ndarray:
    """The states that the chain eventually leaves for good.

    >>> transient_states([[1, 0], [0.5, 0.5]])
    array([1])
    """
    return np.flatnonzero(~is_recurrent(check_stochastic(P)))


def period(P: Any, *, state: int | None = None) -> int:
    """The greatest common divisor of the possible return times: 1 for an aperiodic chain.

    This is the period of the recurrent states, which must share one, or else of `state`. A state
    that can never be returned to has period 0.

    >>> period([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    2
    """
    P = check_stochastic(P)
    if state is not None:
        state = check_count("state", state, 0, len(P) - 1)
        return class_period(P, next(states for states in all_classes(P) if state in states))
    periods = {class_period(P, states) for states in closed_classes(P)}
    if len(periods) > 1:
        raise ValueError(
            f"the recurrent classes of P have different periods, {sorted(periods)}; "
            "choose one with state="
        )
    return periods.pop()


def all_classes(P: np.ndarray) -> list[np.ndarray]:
    # Given floats, SciPy would take tiny probabilities for missing edges.
    count, labels = scipy.sparse.csgraph.connected_components(
        scipy.sparse.csr_array(P > 0), connection="strong"
    )
    return sorted((np.flatnonzero(labels == label) for label in range(count)), key=lambda c: c[0])


def closed_classes(P: np.ndarray) -> list[np.ndarray]:
    """The recurrent classes: those that no move leaves."""
    return [states for states in all_classes(P) if not np.delete(P[states], states, axis=1).any()]


def only_closed_class(P: np.ndarray) -> np.ndarray:
    classes = closed_classes(P)
    if len(classes) > 1:
        raise ValueError(
            f"P is reducible, with {len(classes)} recurrent classes (states {classes[0][0]} and "
            f"{classes[1][0]} never reach each other), so its stationary distribution is not "
            "unique. stationary_by_class(P) gives that of each class"
        )
    return classes[0]


def is_recurrent(P: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(len(P)), np.concatenate(closed_classes(P)))


def class_period(P: np.ndarray, states: np.ndarray) -> int:
    moves = P[np.ix_(states, states)] > 0
    depth = fewest_steps(moves, np.arange(len(states)) == 0).astype(np.int64)
    origins, destinations = np.nonzero(moves)
    return int(np.gcd.reduce(depth[destinations] + 1 - depth[origins]))


def fewest_steps(moves: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The fewest `moves` from each state to the mask `target`; infinite if there is no path."""
    backwards = scipy.sparse.csr_array(moves.T)
    return scipy.sparse.csgraph.dijkstra(
        backwards, indices=np.flatnonzero(target), unweighted=True, min_only=True
    )
