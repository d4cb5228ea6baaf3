"""How fast the chain forgets its start. Distances are total variation: half the L1 distance."""

from typing import Any

import numpy as np
import scipy

from jaxmc.core.checks import check_count, check_values
from jaxmc.finite.elimination import log_stationary, passage_totals
from jaxmc.finite.equilibrium import class_distribution, is_balanced
from jaxmc.finite.matrix import MAX_STEPS, as_real, check_stochastic
from jaxmc.finite.structure import all_classes, class_period, closed_classes, only_closed_class

MAX_DOUBLINGS = 256
# The search for a mixing time keeps one power of P in this many, and recomputes the others.
KEPT_EVERY = 8
# A dense eigenvalue has an absolute error near 1e-15, so smaller gaps are found another way.
SMALL_GAP = 1e-6


def k_step(P: Any, k: int) -> np.ndarray:
    """Pᵏ, the transition matrix of `k` steps, by repeated squaring.

    >>> k_step([[0, 1], [0.5, 0.5]], 2)
    array([[0.5 , 0.5 ],
           [0.25, 0.75]])
    """
    P = check_stochastic(P)
    k = check_count("k", k, 0, 2**MAX_DOUBLINGS)
    power = P if k else np.eye(len(P))
    for bit in f"{k:b}"[1:]:
        power = _product(power, power)
        if bit == "1":
            power = _product(power, P)
    return power


def distance_to_stationarity(P: Any, steps: int, *, start: Any = None) -> np.ndarray:
    """The total-variation distance ½ Σⱼ |Pᵗ[start, j] − π[j]| for t from 0 to `steps`.

    `start` is a state or a distribution. By default it is the worst state at each step, which
    costs a matrix product a step.

    >>> distance_to_stationarity([[0.75, 0.25], [0.25, 0.75]], 2)
    array([0.5  , 0.25 , 0.125])
    """
    P = check_stochastic(P)
    distances = np.empty(check_count("steps", steps, 0, MAX_STEPS) + 1)
    excess = (_starts(start, len(P)) - class_distribution(P, only_closed_class(P))).T
    advance = scipy.sparse.csr_array(P.T) if np.count_nonzero(P) < P.size / 50 else P.T
    for step in range(len(distances)):
        excess = advance @ excess if step else excess
        distances[step] = np.abs(excess).sum(axis=0).max() / 2
    return distances


def mixing_time(P: Any, *, distance: float = 0.25, start: Any = None) -> int:
    """The fewest steps after which `distance_to_stationarity` is at most `distance`.

    The cost grows with the logarithm of the answer. A periodic chain is an error.

    >>> mixing_time([[0.75, 0.25], [0.25, 0.75]], distance=0.01)
    6
    """
    P = check_stochastic(P)
    check_values("distance", distance, "from 1e-12 to 1", lambda d: (d >= 1e-12) & (d <= 1))
    states = only_closed_class(P)
    if (cycle := class_period(P, states)) > 1:
        raise ValueError(
            f"P has period {cycle}, so it never mixes; the lazy chain (I + P) / 2 does"
        )
    limit, laws = class_distribution(P, states), _starts(start, len(P))

    def is_far(rows: np.ndarray) -> bool:
        # The allowance keeps rounding from deciding an exact tie.
        return np.abs(rows - limit).sum(axis=1).max() / 2 > distance + 1e-15

    if not is_far(laws):
        return 0
    kept, power = [], P
    for doublings in range(MAX_DOUBLINGS):
        if not is_far(power if start is None else laws @ power):
            break
        if doublings % KEPT_EVERY == 0:
            kept.append((doublings, power))
        power = _product(power, power)
    else:
        raise OverflowError(f"P is still not within {distance} of π after 2^{MAX_DOUBLINGS} steps")
    # The distance never grows, so the last step that is too far can be found bit by bit.
    steps = 0
    for first, power in reversed(kept):
        powers = [power]
        for _ in range(first + 1, min(first + KEPT_EVERY, doublings)):
            powers.append(_product(powers[-1], powers[-1]))
        for bit in reversed(range(len(powers))):
            if is_far(later := _product(laws, powers[bit])):
                laws, steps = later, steps + 2 ** (first + bit)
    return steps + 1


def spectral_gap(P: Any, *, absolute: bool = True) -> float:
    """1 − max |λ| over the eigenvalues other than the one at 1; if not `absolute`, 1 − max Re λ.

    The absolute gap sets the rate of convergence, and is 0 for a periodic chain. Both are 0 with
    several recurrent classes. The tiny gap of a nearly reducible chain keeps its digits.

    >>> round(spectral_gap([[0.9, 0.1], [0.2, 0.8]]), 9)
    0.3
    """
    P = check_stochastic(P)
    closed = closed_classes(P)
    if len(closed) > 1 or (absolute and class_period(P, closed[0]) > 1):
        return 0.0
    # The spectrum is the union of those of the classes. A "rate" is 1 − λ.
    rates = np.concatenate(
        [_class_rates(P, states, states[0] == closed[0][0]) for states in all_classes(P)]
    )
    gaps = rates.real
    if absolute:  # 1 − |1 − rate|, arranged so that a tiny rate is not rounded away
        gaps = (2 * rates.real - np.abs(rates) ** 2) / (1 + np.abs(1 - rates))
    return float(max(gaps.min(), 0)) if gaps.size else 1.0


def _class_rates(P: np.ndarray, states: np.ndarray, closed: bool) -> np.ndarray:
    block = P[np.ix_(states, states)]
    symmetrisable = closed and is_balanced(block, 1e-10)
    if symmetrisable:
        rates = 1 - np.linalg.eigvalsh(np.sqrt(block) * np.sqrt(block.T))
    else:
        rates = 1 - np.linalg.eigvals(block)
    if not closed:
        return rates
    rates = np.delete(rates, np.abs(rates).argmin())
    small = np.abs(rates) < SMALL_GAP
    if not small.any():
        return rates
    # The group inverse of I − P has eigenvalues 1 / rate, and its largest are well conditioned.
    times, weights = passage_totals(block, np.ones(len(block))), np.exp(log_stationary(block))
    inverse = weights @ times - times
    if symmetrisable:
        inverse *= np.sqrt(weights) * np.sqrt(weights)[:, None]
        slowest = np.linalg.eigvalsh(inverse + inverse.T)[-1:] / 2
    else:
        slowest = np.linalg.eigvals(inverse * weights)
        slowest = slowest[np.abs(slowest) >= 1e-6 * np.abs(slowest).max()]
    return np.concatenate([rates[~small], 1 / slowest])


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Without the rescaling, each squaring would double the rounding error of the row sums."""
    product = left @ right
    product /= product.sum(axis=1, keepdims=True)
    return product


def _starts(start: Any, size: int) -> np.ndarray:
    """Starting distributions, one a row."""
    if start is None:
        return np.eye(size)
    if np.ndim(start) == 0:
        return np.eye(1, size, check_count("start", start, 0, size - 1))
    law, tolerance = as_real(start, "start")
    if law.shape != (size,) or not (law.min() >= 0 and abs(law.sum() - 1) <= tolerance):
        raise ValueError(f"start must be a state, or {size} probabilities that sum to 1")
    return law[None] / law.sum()
