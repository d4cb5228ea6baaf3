"""Moments, their standard errors and R-hat from batch means, when the draws are not in memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.core.estimate import Estimate
from jaxmc.storage.trees import storable

# An error comes from the spread of at least this many pieces, each as long as can be: whole
# chains if there are enough. With 32, an interval of 1.96 errors covers 94%.
FEWEST_PIECES = 32
_MOST_JACKKNIFE_PIECES = 512


@storable("batches")
class Batches(NamedTuple):
    """Consecutive stretches of each chain, in float64.

    `lengths` is `(batches,)`. `means` and `squares`, each stretch's sum of squared distances from
    its own mean, are `(chains, batches, ...)`.
    """

    lengths: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    def _scatter(self, distances: np.ndarray) -> np.ndarray:
        outer = self.squares.ndim > self.means.ndim
        return distances[..., :, None] * distances[..., None, :] if outer else distances**2

    def merged(self, pieces: int) -> "Batches":
        """At most `pieces` stretches a chain, as nearly equal as whole batches allow."""
        middles = np.cumsum(self.lengths) - self.lengths / 2
        labels = (middles * pieces / self.lengths.sum()).astype(int)
        lengths, means, squares = [], [], []
        for label in np.unique(labels):
            part = slice(*np.searchsorted(labels, [label, label + 1]))
            weights, first = self.lengths[part], self.means[:, part][:, :1]
            offsets = self.means[:, part] - first  # so that equal means stay exactly equal
            offset = np.einsum("b,cb...->c...", weights / weights.sum(), offsets)
            between = np.einsum("b,cb...->c...", weights, self._scatter(offsets - offset[:, None]))
            lengths.append(weights.sum())
            means.append(first[:, 0] + offset)
            squares.append(self.squares[:, part].sum(axis=1) + between)
        return Batches(np.array(lengths), np.stack(means, axis=1), np.stack(squares, axis=1))

    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shares, means and variances of the pieces that are taken as independent."""
        chains = len(self.means)
        lengths, means, squares = self.merged(-(-FEWEST_PIECES // chains))
        lengths = np.tile(lengths, chains)
        means, squares = (x.reshape(-1, *x.shape[2:]) for x in (means, squares))
        return lengths / lengths.sum(), means, (squares.T / lengths).T

    def moments(self) -> tuple[Estimate, Estimate]:
        """The mean and the variance (or covariance) of all draws."""
        shares, means, variances = self.pieces()
        mean = weighted_mean(shares, means)
        return mean, weighted_mean(shares, variances + self._scatter(means - mean.value))

    def rhat(self) -> np.ndarray:
        """Split R-hat; the halves of a chain meet at the batch boundary nearest its middle."""
        lengths, means, squares = self.merged(2)
        if lengths.sum() < 4:
            return np.full(means.shape[2:], np.nan)
        within = squares.sum(axis=1).mean(axis=0) / (lengths.sum() - 2)
        pooled = within * (1 - 1 / lengths.mean()) + means.var(axis=(0, 1), ddof=1)
        return np.sqrt(pooled / np.where(within > 0, within, np.nan))


def weighted_mean(shares: np.ndarray, values: np.ndarray) -> Estimate:
    """The mean of independent `values`, whose variances are inverse to their `shares`."""
    mean = values[0] + np.tensordot(shares, values - values[0], 1)
    spread = np.tensordot(shares, (values - mean) ** 2, 1)
    return Estimate(mean[()], np.sqrt(spread / (len(shares) - 1 or np.nan))[()])


def jackknife(function: Callable[[PyTree], Any], shares: np.ndarray, means: PyTree) -> Estimate:
    """`function` of the overall means, with the error from leaving out each piece in turn."""
    groups = min(len(shares), _MOST_JACKKNIFE_PIECES)
    starts = np.arange(groups) * len(shares) // groups
    left_out = np.add.reduceat(shares, starts)
    overall = jax.tree.map(lambda x: weighted_mean(shares, x).value, means)
    value = jax.tree.map(lambda x: np.asarray(x, float)[()], function(overall))
    if groups < 2:
        return Estimate(value, jax.tree.map(lambda x: x * np.nan, value))

    def without_each(pieces: np.ndarray, mean: np.ndarray) -> np.ndarray:
        pulls = np.add.reduceat(((pieces - mean).T * shares).T, starts)
        return mean - (pulls.T / (1 - left_out)).T

    def error(whole: Any, *partial: Any) -> Any:
        # For a linear function, these are the groups' own values less the overall one.
        influences = (whole - np.array(partial, float)).T * (1 - left_out) / left_out
        return weighted_mean(left_out, influences.T).error

    rests = jax.tree.map(without_each, means, overall)
    values = [function(jax.tree.map(lambda x, i=i: x[i], rests)) for i in range(groups)]
    return Estimate(value, jax.tree.map(error, value, *values))
