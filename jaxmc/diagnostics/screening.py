"""The worst ESS and R-hat among many scalars, without computing those of each."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.diagnostics.scalar import Scalar

# The scalars that look worst by their batch means get an exact ESS.
_SUSPECTS, _BATCHES = 8, 8
FEWEST_BATCHES = 32  # over all chains
_MOST_CHAINS, _MOST_SCREENED, _BLOCK = 256, 512, 2**20


class Least(NamedTuple):
    """The smallest bulk ESS of any scalar, that of its distance from its mean, and the largest
    R-hat."""

    bulk: float
    spread: float
    rhat: float

    @property
    def ess(self) -> float:
        return min(self.bulk, self.spread)


def _batch_variances(values: np.ndarray) -> np.ndarray:
    """For scalars `(chains, draws, scalars)`, how much their batch means vary."""
    chains, draws, count = values.shape
    batches = max(1, min(_BATCHES, FEWEST_BATCHES // chains))
    values = values[:, draws % batches :].reshape(chains, batches, -1, count)
    return values.mean(axis=2, dtype=float).var(axis=(0, 1))


def _shares(leaf: np.ndarray) -> np.ndarray:
    """For each scalar and for its distance from its mean, the share of the variance that lies
    between batches."""
    some = leaf[:, :: -(-leaf.shape[1] // _MOST_SCREENED)]
    width = max(1, _BLOCK // (some.shape[0] * some.shape[1]))
    # Among thousands of scalars, thinned draws would hide the slowest in their noise.
    found = np.stack([_batch_variances(leaf), np.empty(leaf.shape[2])])
    for first in range(0, leaf.shape[2], width):
        far, part = some[..., first : first + width].astype(float), found[:, first : first + width]
        far = np.abs(far - far.mean(axis=(0, 1)))
        part[0] /= np.mean(far**2, axis=(0, 1))
        part[1] = _batch_variances(far) / far.var(axis=(0, 1))
    return found


@np.errstate(all="ignore")
def least(
    draws: PyTree, thin: int = 1, held_out: bool = False, shares: list[np.ndarray] | None = None
) -> Least:
    """About what they would be if one draw in `thin` were kept.

    The smallest of many rough estimates is too low. With `held_out` that bias is gone: the first
    half of the draws picks the suspects, and the second half measures them. Only the suspects'
    draws are read if each leaf's `shares` of variance between batches are known.
    """
    leaves = [np.asarray(leaf)[:_MOST_CHAINS] for leaf in jax.tree.leaves(draws)]
    leaves, count = [x.reshape(*x.shape[:2], -1) for x in leaves], leaves[0].shape[1]
    picking, measuring = (count // 2, count // 2) if held_out else (count, 0)
    shares = shares or [_shares(x[:, :picking]) for x in leaves]
    starts = np.cumsum([0, *(x.shape[2] for x in leaves)])

    def worst(scores: np.ndarray, of: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
        suspects = np.argsort(-np.nan_to_num(scores), kind="stable")[:_SUSPECTS]
        owners = zip(np.searchsorted(starts, suspects, "right") - 1, suspects, strict=True)
        columns = (leaves[k][:, measuring::thin, i - starts[k]].astype(float) for k, i in owners)
        scalars = (Scalar(of(x), np.float64) for x in columns)
        found = [(x.ess_bulk(), x.ranked.rhat()) for x in scalars if x.diagnosable]
        return min((x for x, _ in found), default=np.inf), max((x for _, x in found), default=1.0)

    of_levels, of_distances = np.hstack(shares)
    bulk, of_bulk = worst(of_levels, lambda x: x)
    spread, of_spread = worst(of_distances, lambda x: np.abs(x - x.mean()))
    share = len(jax.tree.leaves(draws)[0]) / len(leaves[0]) * count / (count - measuring)
    return Least(share * bulk, share * spread, max(of_bulk, of_spread))
