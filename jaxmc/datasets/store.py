"""The draws of many data sets: in shared arrays where they have one shape, and else as results."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.backend.memory import check_room
from jaxmc.backend.pytree import PyTree, one_chain, rows, size_of
from jaxmc.probes.draws import Findings
from jaxmc.results import assembly, statistics
from jaxmc.results.result import Result
from jaxmc.results.summary.table import Row
from jaxmc.sampling.progress import zeros
from jaxmc.sampling.recording import Recording

CHAINS = 4


class Stacked(NamedTuple):
    """Draws, the sampler's statistics and the summary's rows, with a leading axis of data sets."""

    draws: PyTree
    statistics: np.ndarray
    table: dict[str, Row]


def failed(why: str) -> Result:
    """That of a data set with no draws."""
    nothing = Recording(keeps_position=True), np.zeros((1, 0)), np.zeros((1, 0, 0))
    result = assembly.without_kernel(*nothing, 0, {}, events={}, steps=0, stopped_by="error")
    return assembly.with_findings(result, Findings((why,)))


def _regrouped(draws: np.ndarray, count: int) -> np.ndarray:
    """Its chains end to end, cut into `CHAINS`, and evenly thinned to `count` draws each."""
    joined = np.reshape(draws, (-1, *draws.shape[2:]))
    picked = np.arange(CHAINS * count) * len(joined) // (CHAINS * count)
    return joined[picked].reshape(CHAINS, count, *draws.shape[2:])


def _as_stacked(result: Result, names: Sequence[str], count: int) -> Stacked:
    """Without the leading axis."""
    draws, stats = assembly.summarised_draws(result), result.sample_stats
    columns = np.stack([stats.get(name, np.zeros(result.shape)) for name in names], -1, dtype=float)
    draws, columns = jax.tree.map(lambda x: _regrouped(np.asarray(x), count), (draws, columns))
    return Stacked(draws, columns, jax.tree.map(np.asarray, dict(result.summary())))


class Store:
    """A data set is done once it `is_stacked`, which also means trusted, or is among the `singles`.

    Attributes:
        names: those of the sampler's statistics.
        deferred: the entries that a model computes from the stacked draws.
    """

    def __init__(self, count: int) -> None:
        self.stacked: Stacked | None = None
        self.names: Sequence[str] = ()
        self.deferred: Sequence[str] = ()
        self.is_stacked, self.singles = np.zeros(count, bool), dict[int, Result]()
        self._is_whole = False

    def missing(self) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(~self.is_stacked), list(self.singles))

    def write(self, numbers: np.ndarray, new: Stacked) -> None:
        if self.stacked is None:
            count, advice = len(self.is_stacked), "Fit them in parts, or lower target_ess."
            check_room(count * size_of(one_chain(new)), f"The draws of {count:,} data sets", advice)
            self.stacked = zeros(one_chain(new), count)
        for room, part in zip(*map(jax.tree.leaves, (self.stacked, new)), strict=True):
            room[numbers] = part

    def without_kernel(self, number: int) -> Result:
        """The result of a data set that `is_stacked`."""
        draws, columns, _ = rows(self.stacked, number)
        recording, count = Recording(keeps_position=True, keeps_statistics=True), columns.shape[1]
        stats = statistics.columns(list(self.names), columns)
        known = {"sample_stats": stats, "deferred": self.deferred}
        kept = rows(draws, np.s_[:, -1]), draws, count, known
        return assembly.without_kernel(recording, *kept, events={}, steps=count, stopped_by="ess")

    def whole(self) -> Stacked:
        """With the singles too, and NaN for each data set that has no draws."""
        if self._is_whole and self.stacked is not None:
            return self.stacked
        singles = {number: x for number, x in self.singles.items() if x.shape[1]}
        if self.is_stacked.any() and self.stacked is not None:
            count = self.stacked.statistics.shape[2]
        elif singles:
            first = min(
                singles.values(), key=lambda x: (not x.summary().trustworthy, np.prod(x.shape))
            )
            count = max(1, np.prod(first.shape) // CHAINS)
            self.stacked, self.names = None, sorted(first.sample_stats)
        else:
            raise ValueError("No data set has any draws.")
        for number, result in singles.items():
            own = jax.tree.map(lambda x: x[None], _as_stacked(result, self.names, count))
            shapes = (jax.tree.map(lambda x: x.shape[1:], x) for x in (own, self.stacked or own))
            if next(shapes) != next(shapes):
                raise ValueError(
                    f"The parameters of data set {number} have other names or shapes than the "
                    "rest, so they fit in no one table. Read each of results[i]."
                )
            self.write(np.array([number]), own)
        assert self.stacked is not None
        empty = np.setdiff1d(np.flatnonzero(~self.is_stacked), list(singles))
        for leaf in jax.tree.leaves((self.stacked.draws, self.stacked.table)):
            leaf[empty] = np.nan if leaf.dtype.kind == "f" else 0
        self.stacked.statistics[empty], self._is_whole = 0, True
        return self.stacked
