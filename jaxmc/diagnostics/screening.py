"""The worst ESS and R-hat among many scalars, without computing those of each."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.diagnostics.scalar import Scalar

# The scalars that look worst by their batch means get an exact ESS.
_SUSPECTS, _BATCHES = 8, 8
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
    batches = max(1, min(_BATCHES, 4 * _BATCHES // chains))
    values = values[:, draws % batches :].reshape(chains, batches, -1, count)
    return values.mean(axis=2, dtype=float).var(axis=(0, 1))


def least(draws: PyTree, thin: int = 1, held_out: bool = False) -> Least:
    """About what they would be if one draw in `thin` were kept.

    The smallest of many rough estimates is too low. With `held_out` that bias is gone: the first
    half of the draws picks the suspects, and the second half measures them.
    """
    leaves = [np.asarray(leaf)[:_MOST_CHAINS] for leaf in jax.tree.leaves(draws)]
    count = leaves[0].shape[1]
    picking, measuring = (count // 2, count // 2) if held_out else (count, 0)
    suspects: tuple[list[tuple[float, np.ndarray]], ...] = [], []
    with np.errstate(all="ignore"):
        for whole in (x.reshape(*x.shape[:2], -1) for x in leaves):
            leaf, measured = whole[:, :picking], whole[:, measuring::thin]
            some = leaf[:, :: -(-leaf.shape[1] // _MOST_SCREENED)]
            width = max(1, _BLOCK // (some.shape[0] * some.shape[1]))
            # Among thousands of scalars, thinned draws would hide the slowest in their noise.
            of_levels = _batch_variances(leaf)
            for first in range(0, leaf.shape[2], width):
                far = some[..., first : first + width].astype(float)
                far = np.abs(far - far.mean(axis=(0, 1)))
                both = (
                    of_levels[first : first + width] / np.mean(far**2, axis=(0, 1)),
                    _batch_variances(far) / far.var(axis=(0, 1)),
                )
                for found, ratios in zip(suspects, map(np.nan_to_num, both), strict=True):
                    found += [
                        (ratios[i], measured[..., first + i])
                        for i in np.argsort(-ratios)[:_SUSPECTS]
                    ]
        bulk, of_bulk = _worst(suspects[0], lambda x: x)
        spread, of_spread = _worst(suspects[1], lambda x: np.abs(x - x.mean()))
    share = len(jax.tree.leaves(draws)[0]) / len(leaves[0]) * count / (count - measuring)
    return Least(share * bulk, share * spread, max(of_bulk, of_spread))


def _worst(
    suspects: list[tuple[float, np.ndarray]], of: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, float]:
    worst = sorted(suspects, key=lambda suspect: -suspect[0])[:_SUSPECTS]
    scalars = (Scalar(of(draws.astype(float)), np.float64) for _, draws in worst)
    found = [(x.ess_bulk(), x.ranked.rhat()) for x in scalars if x.diagnosable]
    return min((x for x, _ in found), default=np.inf), max((x for _, x in found), default=1.0)
