"""Do the chains agree? R-hat, and nested R-hat for many short chains."""

from typing import Any

import numpy as np

from jaxmc.diagnostics.layout import check_method, is_count, map_arrays, map_scalars
from jaxmc.diagnostics.scalar import Scalar, diagnose
from jaxmc.diagnostics.spectrum import Chains


def rhat(x: Any, *, method: str = "rank") -> Any:
    """Split R-hat: √(variance of all draws / mean variance within a half chain).

    `"split"` uses the draws as they are. `"rank"` is the larger of that figure for the normal
    scores of the draws and of their distances from the median, so it also sees unequal spreads
    and needs no moments (Vehtari et al. 2021). Even at equilibrium R-hat is about
    1 + τ / draws, however many chains there are: for short chains see `nested_rhat`.

    The result is NaN for a single chain, under four draws, a draw that is not finite, or if no
    chain moved.

    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> print(rhat(draws) < 1.01, rhat(draws + np.arange(4)[:, None]) < 1.01)
    True False
    """
    methods = {"rank": Scalar.rhat_rank, "split": Scalar.rhat_split}
    check_method(method, methods)
    return diagnose(methods[method], x)


def nested_rhat(x: Any, superchains: Any, *, method: str = "plain") -> Any:
    """Nested R-hat (Margossian et al. 2024): √(1 + B / W), for many short chains.

    A superchain is a set of chains *that started at one point*. `superchains` is their number,
    for equal blocks of consecutive chains, or one label for each chain. B is the variance of the
    superchains' means, and W the mean variance within one: between its chains plus within them.
    With M chains in each and one draw a chain, the value at equilibrium is about √(1 + 1 / M).

    `"plain"` is valid from one draw a chain. `"split"` halves the chains first and `"rank"` also
    rank-normalises and folds them, as `rhat` does; both need four draws.

    >>> draws = np.random.default_rng(0).normal(size=(4096, 1))
    >>> remembered_start = np.repeat(np.arange(8), 512)[:, None]
    >>> print(nested_rhat(draws, 8) < 1.01, nested_rhat(draws + remembered_start, 8) < 1.01)
    True False
    """
    check_method(method, ("plain", "split", "rank"))

    def of_array(array: np.ndarray) -> Any:
        members = _members(superchains, len(array))
        return map_scalars(lambda draws: _of_scalar(Scalar(draws), members, method), array)

    return map_arrays(of_array, x)


def _of_scalar(scalar: Scalar, members: np.ndarray, method: str) -> float:
    if method == "plain":
        draws = scalar.draws
        # With several draws in each chain, one of them must have moved.
        varies = np.any(draws != draws[:, :1]) if draws.shape[1] > 1 else members.shape[1] > 1
        if not (scalar.finite and varies):
            return np.nan
        return _nested(Chains(scalar.standardise(draws), np.float64), members)
    if not scalar.diagnosable:
        return np.nan
    halves = np.hstack([2 * members, 2 * members + 1])
    if method == "split":
        return _nested(scalar.plain, halves)
    return np.fmax(_nested(scalar.ranked, halves), _nested(scalar.folded(), halves))


def _nested(chains: Chains, members: np.ndarray) -> float:
    means = chains.means[members]
    between_chains = means.var(axis=1, ddof=1).mean() if members.shape[1] > 1 else 0.0
    return np.sqrt(1 + means.mean(axis=1).var(ddof=1) / (between_chains + chains.within))


def _members(superchains: Any, chains: int) -> np.ndarray:
    """The indices of the chains, one row for each superchain."""
    if is_count(superchains):
        if not 2 <= superchains <= chains or chains % superchains:
            raise ValueError(
                f"superchains must be at least 2 and divide the {chains} chains evenly, "
                f"got {superchains}"
            )
        return np.arange(chains).reshape(superchains, -1)
    labels = np.asarray(superchains)
    if labels.shape != (chains,):
        raise ValueError(
            f"superchains must be an integer, or one label for each of the {chains} chains; "
            f"got {labels.dtype} of shape {labels.shape}"
        )
    _, sizes = np.unique(labels, return_counts=True)
    if len(sizes) < 2 or sizes.min() != sizes.max():
        raise ValueError(f"superchains must label two or more equal sets, got sizes {sizes}")
    return np.argsort(labels, kind="stable").reshape(len(sizes), -1)
