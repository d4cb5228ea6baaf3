"""Whether and when the chain reaches a state. A passage takes at least one step."""

from typing import Any

import numpy as np

from jaxmc.core.checks import check_count
from jaxmc.finite.elimination import passage_totals, until_leaving
from jaxmc.finite.equilibrium import stationary_by_class
from jaxmc.finite.matrix import MAX_STEPS, check_states, check_stochastic
from jaxmc.finite.structure import closed_classes, fewest_steps, is_recurrent

MAX_ENTRIES = 2**28


def first_passage(P: Any, target: Any, steps: int) -> np.ndarray:
    """Entry [t, i] is the probability that, from i, `target` is first reached at step t.

    `target` is a state or a sequence of states, and t runs from 0 (probability 0) to `steps`.

    >>> first_passage([[0.5, 0.5], [1, 0]], 1, 3)[:, 0]
    array([0.   , 0.5  , 0.25 , 0.125])
    """
    P = check_stochastic(P)
    goal = check_states(target, len(P), "target")
    steps = check_count("steps", steps, 0, min(MAX_STEPS, MAX_ENTRIES // len(P)))
    probabilities = np.zeros((steps + 1, len(P)))
    arrivals = goal.astype(np.float64)
    for step in range(1, steps + 1):
        probabilities[step] = P @ arrivals
        arrivals = np.where(goal, 0, probabilities[step])
    return probabilities


def hitting_probability(P: Any) -> np.ndarray:
    """Entry [i, j] is the probability of ever reaching j from i; on the diagonal, of returning.

    >>> hitting_probability([[1, 0, 0], [0.1, 0.5, 0.4], [0, 0, 1]])[1]
    array([0.2, 0.5, 0.8])
    """
    P = check_stochastic(P)
    transient = ~is_recurrent(P)
    visits = until_leaving(P, transient, np.eye(transient.sum()))
    reached = np.zeros(P.shape)
    reached[np.ix_(transient, transient)] = visits / np.diag(visits)
    for states in closed_classes(P):
        reached[np.ix_(states, states)] = 1
        entering = P[np.ix_(transient, states)].sum(axis=1, keepdims=True)
        reached[np.ix_(transient, states)] = visits @ entering
    np.fill_diagonal(reached, np.where(transient, np.einsum("ij,ji->i", P, reached), 1))
    return np.minimum(reached, 1)


def mean_first_passage(P: Any, *, target: Any = None) -> np.ndarray:
    """Entry [i, j] is the mean number of steps from i to j; the diagonal holds the return times.

    It is infinite where the chain may never arrive. With `target`, a state or a sequence of
    states, the result is the mean time from each state to the first of them to be reached.

    >>> mean_first_passage([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    array([[4., 1., 4.],
           [3., 2., 3.],
           [4., 1., 4.]])
    """
    P = check_stochastic(P)
    if target is not None:
        goal = check_states(target, len(P), "target")
        times = _time_to_enter(P, goal)
        return _after_one_step(P, np.broadcast_to(times, P.shape))
    times = np.full(P.shape, np.inf)
    transient = ~is_recurrent(P)
    if transient.any():
        times[np.ix_(transient, transient)] = _between_transient(P, transient)
    classes = closed_classes(P)
    reaches = np.array([P[np.ix_(transient, states)].sum(axis=1) for states in classes]).T
    visits = until_leaving(P, transient, np.eye(transient.sum()))
    reaches = visits @ reaches > 0
    for states, reached in zip(classes, reaches.T, strict=True):
        within = passage_totals(P[np.ix_(states, states)], np.ones(len(states)))
        times[np.ix_(states, states)] = within
        sure = reached & (reaches.sum(axis=1) == 1)
        entry = visits[sure] @ P[np.ix_(transient, states)]
        rows = np.flatnonzero(transient)[sure]
        times[np.ix_(rows, states)] = visits[sure].sum(axis=1, keepdims=True) + entry @ within
    np.fill_diagonal(times, _after_one_step(P, times.T))
    return times


def mean_return_time(P: Any) -> np.ndarray:
    """The mean time to come back to each state: 1 / π in its class, and infinite if transient.

    >>> mean_return_time([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    array([4., 2., 4.])
    """
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / stationary_by_class(P).sum(axis=0)


def _after_one_step(P: np.ndarray, remaining: np.ndarray) -> np.ndarray:
    """1 + Σⱼ P[i, j] remaining[i, j], where an impossible move to an infinite time adds nothing."""
    return 1 + np.sum(P * np.where(P > 0, remaining, 0), axis=1)


def _time_to_enter(P: np.ndarray, goal: np.ndarray) -> np.ndarray:
    moves = (P > 0) & ~goal[:, None]
    lost = np.isinf(fewest_steps(moves, goal))
    at_risk = np.isfinite(fewest_steps(moves, lost)) if lost.any() else lost
    sure = ~goal & ~at_risk
    times = np.where(goal, 0, np.inf)
    times[sure] = until_leaving(P, sure, np.ones((sure.sum(), 1)))[:, 0]
    return times


def _between_transient(P: np.ndarray, transient: np.ndarray) -> np.ndarray:
    """Passage times among transient states, finite only where the target cannot be avoided.

    One extra state stands for all recurrent ones and restarts the chain, which makes it
    irreducible. The passages that never visit that state are the original chain's.
    """
    size = transient.sum()
    restarted = np.zeros((size + 1, size + 1))
    restarted[:size, :size] = P[np.ix_(transient, transient)]
    restarted[:size, size] = P[np.ix_(transient, ~transient)].sum(axis=1)
    restarted[size, :size] = 1 / size
    restarts = passage_totals(restarted, np.append(np.zeros(size), 1))
    times = passage_totals(restarted, np.ones(size + 1))
    return np.where(restarts > 0, np.inf, times)[:size, :size]
