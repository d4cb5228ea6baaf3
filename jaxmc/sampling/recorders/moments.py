"""Means, variances and covariances, with their errors and R-hat, in constant memory."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxmc.backend.pytree import PyTree, instance_of, named_leaves, static
from jaxmc.core.estimate import Estimate
from jaxmc.core.loops import loop_for
from jaxmc.core.position import to_vector
from jaxmc.diagnostics.batches import FEWEST_PIECES, Batches, jackknife
from jaxmc.sampling.recorders import sums
from jaxmc.sampling.recorders.base import Watcher
from jaxmc.storage.trees import storable

_is_sums = instance_of(sums.Sums)


@storable("sums of moments")
class Memory(NamedTuple):
    """`Sums` for each entry, and for the covariance those of all entries as one vector."""

    entries: PyTree
    joint: sums.Sums | None


class Moments(Watcher):
    """A recorder of means and variances: `record=jaxmc.Moments()`, read as `result.recorded`.

    Args:
        of: a function `state -> pytree` of what to average; by default the position.
        covariance: whether to keep the covariance of all its numbers too.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x**2, scale=2.4)
    >>> powers = jaxmc.Moments(lambda state: {"x2": state.position**2, "x4": state.position**4})
    >>> states = jax.vmap(kernel.init)(jax.numpy.zeros(64))
    >>> found = jaxmc.run(jax.random.key(0), kernel, states, 10_000, record=powers).recorded
    >>> kurtosis = found.estimate(lambda mean: mean["x4"] / mean["x2"] ** 2)
    >>> print(abs(kurtosis.value - 3) < 4 * kurtosis.error < 0.1)
    True
    """

    covariance: bool = static()
    _slots: int = static()

    def __init__(
        self, of: Callable[[Any], PyTree] | None = None, *, covariance: bool = False
    ) -> None:
        super().__init__(of)
        vars(self).update(covariance=bool(covariance), _slots=2 * FEWEST_PIECES)

    def _for_chains(self, chains: int) -> Self:
        # Half the slots are always full. Many chains need only the quarters that show a drift.
        return self.replace(_slots=8 if chains >= FEWEST_PIECES else 4 * FEWEST_PIECES)

    def _watched(self, state: Any) -> Memory:
        values = self._values(state)
        return Memory(values, to_vector(values) if self.covariance else None)  # type: ignore[arg-type]

    def init(self, state: Any) -> Memory:
        values, vector = self._watched(state)
        return Memory(
            jax.tree.map(lambda x: sums.start(x, self._slots), values),
            jax.tree.map(lambda x: sums.start(x, self._slots, outer=True), vector),
        )

    def update(self, memory: Memory, state: Any, count: Array) -> Memory:
        values = self._watched(state)
        slots = len(jax.tree.leaves(memory, is_leaf=_is_sums)[0].means)

        def each(function: Callable[[sums.Sums, Array], sums.Sums], memory: Memory) -> Memory:
            return jax.tree.map(function, memory, values, is_leaf=_is_sums)

        def close_batch(_: Array, memory: Memory) -> Memory:
            return each(lambda kept, value: sums.close_batch(kept, value, count), memory)

        def close_block(_: Array, memory: Memory) -> Memory:
            memory = each(lambda kept, _: sums.close_block(kept), memory)
            return loop_for(sums.ends_batch(count, slots), close_batch, memory, count)

        # Loops of one round or none, which unlike branches update the memory in place.
        return loop_for(sums.ends_block(count, slots), close_block, each(sums.add, memory), count)

    def finish(self, memory: Memory, count: int) -> "RecordedMoments":
        if not count:
            raise ValueError("Moments has nothing to report: the run kept no draws.")
        return RecordedMoments(memory, count)


@storable("moments", "_memory", "count")
class RecordedMoments:
    """What `Moments` found. Values are NumPy float64, in the structure of what it watched.

    Errors come from the spread of the chains' means, or under 32 chains from batches of them.

    Attributes:
        count: the draws of each chain.
    """

    count: int

    def __init__(self, memory: Memory, count: int) -> None:
        self._memory, self.count = memory, count
        self._entries, self._structure = jax.tree.flatten(memory.entries, is_leaf=_is_sums)

    def _map(self, statistic: Callable[[Batches], Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            return [statistic(sums.batches(entry, self.count)) for entry in self._entries]

    def _nested(self, leaves: Any) -> PyTree:
        return jax.tree.unflatten(self._structure, leaves)

    def sums_by_name(self) -> dict[str, sums.Sums]:
        names = named_leaves(self._nested([0] * len(self._entries)))
        return dict(zip(names, self._entries, strict=True))

    @cached_property
    def _moments(self) -> list[Estimate]:
        by_order = zip(*self._map(Batches.moments), strict=True)
        return [Estimate(*map(self._nested, zip(*each, strict=True))) for each in by_order]

    @property
    def mean(self) -> Estimate:
        """The mean of all draws of all chains."""
        return self._moments[0]

    @property
    def variance(self) -> Estimate:
        """The mean squared distance of all draws from `mean`."""
        return self._moments[1]

    @cached_property
    def covariance(self) -> Estimate:
        """A matrix over all the numbers watched, in `jax.tree.leaves` order (dict keys sorted)."""
        if self._memory.joint is None:
            raise ValueError("The covariance was not kept. Use jaxmc.Moments(covariance=True).")
        with np.errstate(all="ignore"):
            return sums.batches(self._memory.joint, self.count).moments()[1]

    @property
    def rhat(self) -> PyTree:
        """Split R-hat, which is NaN if no chain moved."""
        return self._nested(self._map(lambda batches: batches.rhat()[()]))

    @property
    def chain_means(self) -> PyTree:
        """Each chain's mean, with leading axis `(chains,)`."""
        return self._nested(self._map(lambda batches: batches.merged(1).means[:, 0]))

    @property
    def batch_means(self) -> PyTree:
        """The means of equal consecutive batches, `(chains, batches, ...)`, less any remainder."""
        return self._nested(self._map(lambda x: x.means[:, x.lengths == x.lengths[0]]))

    def estimate(self, function: Callable[[PyTree], Any]) -> Estimate:
        """A smooth function of the means, with its jackknife error.

        `function` gets float64 means in the structure of what was watched, and may return a
        number, an array or a pytree. Write it with NumPy: in float32 the error would be rounding.
        """
        shares, means, _ = zip(*self._map(Batches.pieces), strict=True)
        return jackknife(function, shares[0], self._nested(means))

    def __repr__(self) -> str:
        chains = len(self._entries[0].centre)
        return f"RecordedMoments({chains:,} chains × {self.count:,} draws, mean={self.mean})"
