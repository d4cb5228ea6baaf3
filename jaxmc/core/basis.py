"""The linear part of a transport map: a dense matrix, or a sparse factor around a small one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.types import Numbers

_UNCHECKED = "promise_in_bounds"


class Basis(NamedTuple):
    """A = diag(units)·P·(I − E)⁻¹·S·D, or just `dense` if that has every coordinate.

    Attributes:
        dense, inverse: the leading block of D, which is the identity after it, and its inverse.
        directions, duals, stretches: S = I + directions·diag(stretches − 1)·dualsᵀ, where
            dualsᵀ·directions = I.
        hubs, border: the columns of the strictly triangular E that are nearly full, such as an
            intercept's, and their entries.
        rows, columns, entries: its other nonzeros, in chunks of one length. A chunk reads no row
            that it or a later one writes, so it is one vectorised step.
        places: where P takes each coordinate from.
    """

    dense: Numbers
    inverse: Numbers
    directions: Numbers = np.zeros((0, 0), np.float32)
    duals: Numbers = np.zeros((0, 0), np.float32)
    stretches: Numbers = np.zeros(0, np.float32)
    hubs: Numbers = np.zeros(0, np.int32)
    border: Numbers = np.zeros((0, 0), np.float32)
    rows: Numbers = np.zeros((0, 0), np.int32)
    columns: Numbers = np.zeros((0, 0), np.int32)
    entries: Numbers = np.zeros((0, 0), np.float32)
    places: Numbers = np.zeros(0, np.int32)
    units: Numbers = np.zeros(0, np.float32)

    def _stretched(self, y: Array, stretches: Array) -> Array:
        return y + self.directions @ ((stretches - 1) * (y @ self.duals)) if len(stretches) else y

    def apply(self, along: Array) -> Array:
        """A·along."""
        if (size := len(self.dense)) == len(along):
            return self.dense @ along

        def substitute(y: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
            rows, columns, entries = chunk
            terms = entries * y.at[columns].get(mode=_UNCHECKED, wrap_negative_indices=False)
            return y.at[rows].add(terms, mode=_UNCHECKED, wrap_negative_indices=False), None

        y = self._stretched(jnp.append(self.dense @ along[:size], along[size:]), self.stretches)
        y += y[:size][self.hubs] @ self.border
        if len(self.entries):
            y = jax.lax.scan(substitute, y, (self.rows, self.columns, self.entries))[0]
        return self.units * y.at[self.places].get(mode=_UNCHECKED, wrap_negative_indices=False)

    def solve(self, x: Array) -> Array:
        """A⁻¹·x."""
        if (size := len(self.dense)) == len(x):
            return self.inverse @ x
        y = jnp.zeros_like(x).at[self.places].set(x / self.units)
        y = y.at[self.rows].add(-self.entries * y[self.columns]) - y[self.hubs] @ self.border
        y = self._stretched(y, 1 / self.stretches)
        return jnp.append(self.inverse @ y[:size], y[size:])

    def log_volume(self) -> float:
        """log |det A|, on the host."""
        factors = np.concatenate([self.units, self.stretches], dtype=float)
        return float(np.linalg.slogdet(np.asarray(self.dense, float))[1] + np.log(factors).sum())
