"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman 1985).

Removing state k leaves the chain as seen on the other states: P[i, j] += P[i, k] P[k, j] / s,
where s = 1 − P[k, k] is found as the sum of the rest of row k. Nothing cancels, so every result
has a small relative error, however weakly the states are coupled.
"""

import numpy as np
import scipy

from jaxmc.finite.structure import fewest_steps

# States removed between updates of the remainder, which are then matrix products.
PANEL = 64


def _eliminate(table: np.ndarray, states: int) -> np.ndarray:
    """Remove the state of each row in turn, in place, and return each one's s.

    The first `states` columns are probabilities, and any others are rewards carried along. Row k
    ends up divided by its s to the right of the diagonal; column k holds the flows into state k
    from later states at the time of its removal.
    """
    leaving = np.empty(len(table))
    for first in range(0, len(table), PANEL):
        end = min(first + PANEL, len(table))
        for k in range(first, end):
            done, later = slice(first, k), slice(k + 1, None)
            table[k, later] += table[k, done] @ table[done, later]
            table[later, k] += table[later, done] @ table[done, k]
            leaving[k] = table[k, k + 1 : states].sum()
            if k + 1 < states:
                table[k, later] /= leaving[k]
        table[end:, end:] += table[end:, first:end] @ table[first:end, end:]
    return leaving


def log_stationary(P: np.ndarray) -> np.ndarray:
    """log π of an irreducible chain. As logarithms, the entries can span any range."""
    # Far states go first. Each then has a direct move to a later one, so no s underflows.
    order = np.argsort(-fewest_steps(P > 0, np.arange(len(P)) == 0), kind="stable")
    table = P[np.ix_(order, order)]
    leaving = _eliminate(table, len(P))
    logs = np.zeros(len(P))
    with np.errstate(divide="ignore"):
        for k in reversed(range(len(P) - 1)):
            logs[k] = _log_sum(logs[k + 1 :] + np.log(table[k + 1 :, k])) - np.log(leaving[k])
    return (logs - _log_sum(logs))[np.argsort(order)]


def _log_sum(logs: np.ndarray) -> float:
    largest = logs.max()
    return largest + np.log(np.exp(logs - largest).sum()) if largest > -np.inf else largest


def until_exit(inner: np.ndarray, exits: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """(I − inner)⁻¹ rewards: the mean total of each column of `rewards` before leaving a set.

    `inner` holds the moves within the set, and `exits` each state's probability of leaving it.
    """
    size = len(inner)
    table = np.column_stack([inner, exits, rewards])
    with np.errstate(all="ignore"):
        _eliminate(table, size + 1)
    # The solver subtracts the negated entries, which is to add them.
    totals = scipy.linalg.solve_triangular(
        -table[:, :size], table[:, size + 1 :], unit_diagonal=True, check_finite=False
    )
    return check_range(totals)


def until_leaving(P: np.ndarray, inside: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """`until_exit` for the states in the mask `inside`, with one row of `rewards` for each."""
    if not inside.any():
        return rewards
    order = np.argsort(-fewest_steps(P > 0, ~inside)[inside], kind="stable")
    states = np.flatnonzero(inside)[order]
    exits = P[np.ix_(states, ~inside)].sum(axis=1)
    return until_exit(P[np.ix_(states, states)], exits, rewards[order])[np.argsort(order)]


def passage_totals(P: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """The mean total reward from i until j is reached, for all pairs of an irreducible chain.

    Targets in one half of the states need only the chain as seen on that half, whose steps earn
    what was collected in between. Halving recursively costs O(n³) for all n targets together.
    """
    totals = np.zeros(P.shape)
    if len(P) == 1:
        return totals
    front, back = slice(len(P) // 2), slice(len(P) // 2, None)
    for kept, removed in ((front, back), (back, front)):
        outward = P[removed, kept]
        carried = np.column_stack([outward, rewards[removed]])
        solved = until_exit(P[removed, removed], outward.sum(axis=1), carried)
        entry, earned = solved[:, :-1], solved[:, -1]
        with np.errstate(all="ignore"):
            totals[kept, kept] = passage_totals(
                P[kept, kept] + P[kept, removed] @ entry, rewards[kept] + P[kept, removed] @ earned
            )
            totals[removed, kept] = earned[:, None] + entry @ totals[kept, kept]
    return check_range(totals)


def check_range(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise OverflowError(
            "some states of P take more than 1e308 steps to reach, which float64 cannot hold; "
            "drop the rarest states, or ask mean_first_passage about one target="
        )
    return values
