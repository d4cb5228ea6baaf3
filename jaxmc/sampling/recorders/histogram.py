"""Histograms on a fixed grid, and quantiles from them, in constant memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import PyTree, instance_of, is_traced, static
from jaxmc.core.checks import check_count, check_values, describe
from jaxmc.core.position import map_setting
from jaxmc.sampling.recorders.base import Watcher
from jaxmc.storage.trees import storable


class Counts(NamedTuple):
    """The last axis of `counts` is the draws below the range, each bin's, and those above."""

    counts: Any


def _finite(name: str, value: Any) -> Any:
    return check_values(name, value, "finite", np.isfinite)


def _check_order(low: PyTree, high: PyTree) -> None:
    lows, highs = jax.tree.leaves(low), jax.tree.leaves(high)
    if len(lows) == 1 or len(highs) == 1:
        lows, highs = lows * len(highs), highs * len(lows)
    if len(lows) != len(highs) or not all(map(np.all, map(np.less, lows, highs))):
        raise ValueError(f"range must be (low, high) with low below high, but it is {low, high}.")


class Histogram(Watcher):
    """A recorder of each number's histogram, in `bins` equal bins from `range[0]` to `range[1]`.

    Args:
        of: a function `state -> pytree` of what to count; by default the position.
        range: `(low, high)`, each one number or shaped like what is counted. A bin includes its
            lower edge. Draws outside are counted too, and NaN counts as above.
        bins: how many bins. Each takes 4 bytes for every number of every chain.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x**2, scale=2.4)
    >>> states = jax.vmap(kernel.init)(jax.numpy.zeros(64))
    >>> record = jaxmc.Histogram(range=(-5, 5))
    >>> found = jaxmc.run(jax.random.key(0), kernel, states, 10_000, record=record).recorded
    >>> print(found.quantile(0.975).round(1))
    2.0
    """

    low: PyTree
    high: PyTree
    bins: int = static()

    def __init__(
        self, of: Callable[[Any], PyTree] | None = None, *, range: tuple[Any, Any], bins: int = 100
    ) -> None:
        super().__init__(of)
        if not isinstance(range, tuple | list) or len(range) != 2:
            raise TypeError(f"range must be a pair (low, high), but it is {describe(range)}.")
        low, high = (map_setting(_finite, "range", end) for end in range)
        vars(self).update(low=low, high=high, bins=check_count("bins", bins, maximum=2**20))
        if not is_traced(range):
            _check_order(self.low, self.high)

    def _ends(self, like: PyTree, xp: Any) -> tuple[PyTree, PyTree]:
        def spread(end: Any, entry: PyTree) -> PyTree:
            return jax.tree.map(lambda x: xp.broadcast_to(end, x.shape), entry)

        try:
            return jax.tree.map(spread, self.low, like), jax.tree.map(spread, self.high, like)
        except (TypeError, ValueError):
            raise ValueError(
                "Each end of range must be one number or be shaped like what is counted, "
                f"{jax.tree.map(lambda x: x.shape, like)}."
            ) from None

    def init(self, state: Any) -> PyTree:
        values = self._values(state)
        return jax.tree.map(
            lambda x, *_: Counts(jnp.zeros((*x.shape, self.bins + 2), np.uint32)),
            values,
            *self._ends(values, jnp),
        )

    def update(self, memory: PyTree, state: Any, count: Array) -> PyTree:
        def add(value: Array, low: Array, high: Array, kept: Counts) -> Counts:
            place = jnp.floor((value - low) * self.bins / (high - low))
            index = jnp.where(place < self.bins, jnp.maximum(place, -1), self.bins) + 1
            at = (*np.indices(value.shape, np.int32), index.astype(np.int32))
            return Counts(kept.counts.at[at].add(1, mode="promise_in_bounds"))

        values = self._values(state)
        return jax.tree.map(add, values, *self._ends(values, jnp), memory)

    def finish(self, memory: PyTree, count: int) -> "RecordedHistogram":
        totals = jax.tree.map(
            lambda kept: np.asarray(kept.counts).sum(axis=0, dtype=np.int64),
            memory,
            is_leaf=instance_of(Counts),
        )
        ends = self._ends(jax.tree.map(lambda x: x[..., 0], totals), np)
        edges = jax.tree.map(lambda a, b: np.linspace(a, b, self.bins + 1, axis=-1), *ends)
        return RecordedHistogram(totals, edges)


@storable("histogram", "_totals", "edges")
class RecordedHistogram:
    """What `Histogram` found in all chains, in the structure of what it watched.

    Attributes:
        edges: of the bins, `(..., bins + 1)`.
        counts: the draws in each bin, `(..., bins)`.
        below, above: the draws outside the range.
    """

    edges: PyTree
    counts: PyTree
    below: PyTree
    above: PyTree

    def __init__(self, totals: PyTree, edges: PyTree) -> None:
        self._totals, self.edges = totals, edges
        self.below, self.counts, self.above = (
            jax.tree.map(lambda x, at=at: x[..., at][()], totals) for at in (0, slice(1, -1), -1)
        )

    def quantile(self, probability: float) -> PyTree:
        """Interpolated within its bin, so right to a bin's width. NaN if outside the range."""
        if np.ndim(probability) or not 0 < probability < 1:
            raise ValueError(
                f"probability must be one number between 0 and 1, but it is {probability!r}."
            )

        def of_entry(totals: np.ndarray, edges: np.ndarray) -> Any:
            under = np.cumsum(totals, axis=-1)
            wanted = probability * under[..., -1:]
            after = np.sum(under[..., :-1] < wanted, axis=-1, keepdims=True)
            place = np.clip(after, 1, edges.shape[-1] - 1)
            (first, last), (low, high) = (
                [np.take_along_axis(x, at, -1) for at in (place - 1, place)] for x in (under, edges)
            )
            value = low + (high - low) * (wanted - first) / np.maximum(last - first, 1)
            return np.where(after == place, value, np.nan)[..., 0][()]

        return jax.tree.map(of_entry, self._totals, self.edges)
