"""Sums of each chain's draws, which stay on an accelerator and show which scalars are slow.

So the host, which is far slower, need not pass over every draw whenever it asks whether to stop.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.compiling import compiled
from jaxmc.backend.layout import Layout, fetched
from jaxmc.backend.pytree import PyTree
from jaxmc.core.types import Numbers

_ROWS = 32  # of stored draws at a time


class Sums(NamedTuple):
    """For the scalars of one array, with the offsets d from a `centre` for each.

    Attributes:
        totals: of d, |d| and d², for each chain.
        shares: of the variances of d and of |d| that lie between the chains.
    """

    centre: Numbers
    totals: Numbers
    shares: Numbers


def added(sums: list[Sums], block: PyTree, layout: Layout, done: Array, rows: Array) -> list[Sums]:
    """With the first `rows` of a block `(rows, ..., chains)`, which follow `done` draws."""

    def of_leaf(old: Sums, leaf: Array) -> Sums:
        leaf = leaf.reshape(len(leaf), *old.totals.shape[1:]).astype(old.totals.dtype)
        centre = jnp.where(done == 0, leaf[0, :, : layout.chains].mean(axis=-1), old.centre)
        offsets = jnp.where(np.arange(len(leaf))[:, None, None] < rows, leaf - centre[:, None], 0)
        totals = old.totals + jnp.stack([offsets, abs(offsets), offsets**2]).sum(axis=1)
        means = totals[..., : layout.chains] / (done + rows).astype(totals.dtype)
        variances = means[2].mean(axis=-1) - means[:2].mean(axis=-1) ** 2
        return Sums(centre, totals, means[:2].var(axis=-1) / variances)

    return list(map(of_leaf, sums, jax.tree.leaves(block)))


class RunningSums:
    """The `latest` for each array of a `draw`, and the shares that they had on the way."""

    def __init__(self, draw: PyTree, layout: Layout) -> None:
        def nothing(leaf: Array) -> Sums:
            size, dtype = math.prod(leaf.shape), jnp.result_type(leaf.dtype, np.float32)
            centre, shares = layout.replicate((np.zeros(size, dtype), np.zeros((2, size), dtype)))
            return Sums(centre, layout.put(np.zeros((3, size, layout.size), dtype)), shares)

        self.latest, self._layout = list(map(nothing, jax.tree.leaves(draw))), layout
        self._shares: dict[int, list[Numbers]] = {}

    def update(self, count: int, sums: list[Sums]) -> None:
        self.latest, self._shares[count] = sums, [x.shares for x in sums]

    def add_stored(self, draws: PyTree, count: int) -> None:
        """The `count` draws `(chains, draws, ...)` that an earlier call left."""
        layout = self._layout
        chains = np.minimum(np.arange(layout.size), layout.chains - 1)[:, None]
        for done in range(0, count, _ROWS):
            rows, picked = min(count - done, _ROWS), np.minimum(done + np.arange(_ROWS), count - 1)
            block = [
                layout.put(np.moveaxis(x[chains, picked], 0, -1)) for x in jax.tree.leaves(draws)
            ]
            new = compiled(added)(self.latest, block, layout, np.int32(done), np.int32(rows))
            self.update(done + rows, new)

    def shares(self, count: int) -> list[np.ndarray] | None:
        """For `jaxmc.diagnostics.screening.least`, with each chain as one batch. Those of earlier
        counts of draws are then forgotten, except at powers of two."""
        self._shares = {n: x for n, x in self._shares.items() if n >= count or not n & (n - 1)}
        return list(map(fetched, self._shares[count])) if count in self._shares else None
