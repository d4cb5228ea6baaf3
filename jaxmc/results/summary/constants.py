"""Tell a scalar that is constant by construction from one that the sampler failed to move.

The draws alone cannot, so the position decides. Whatever is derived from it may be constant. So
may an integer that started at other values or that the model is shown to fix, and the diagonal or
one triangle of a square matrix. Any other scalar of the position must move.
"""

from collections.abc import Collection, Sequence

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree, is_float, named_leaves, scalar_names
from jaxmc.results.summary.convergence import is_rounding


def _structural(constant: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The constants of triangular and correlation matrices: a triangle of 0s, diagonal 1s."""
    if constant.ndim < 2 or constant.shape[-1] != constant.shape[-2]:
        return np.zeros_like(constant)
    rows, columns = np.indices(constant.shape[-2:])
    found = constant & (rows == columns) & (np.abs(values - 1) < 1e-5)
    for triangle in (rows < columns, rows > columns):
        zeros = triangle & constant & (values == 0)
        found |= zeros & np.all(zeros == triangle, axis=(-2, -1), keepdims=True)
    # An identity matrix is more likely a start that was never left.
    return found & (~found.all(axis=(-2, -1), keepdims=True) | (constant.shape[-1] == 1))


def unmoved(positions: PyTree, idle: list[str]) -> dict[str, float]:
    """The scalars that ought to differ between the chains' `positions` and do not, with values.

    `idle` names the entries that no kernel updates, whose integers count too.
    """
    found: dict[str, float] = {}
    for name, leaf in named_leaves(positions).items():
        if not is_float(leaf) and name not in idle:
            continue
        values = np.asarray(leaf)
        first = values[0].astype(float)
        # A few chains give the deviation only roughly, hence the margin.
        constant = np.asarray(is_rounding((values - first).std(axis=0) / 4, first, values.dtype))
        constant &= ~_structural(constant, first)
        if constant.any():
            labels = np.array(scalar_names(name, first.shape))
            found.update(zip(labels[constant.ravel()].tolist(), first[constant], strict=True))
    return found


def untried(seen: Sequence[PyTree], constant: Collection[str]) -> tuple[PyTree, list[str]]:
    """Of the `constant` scalars, the integers that are equal in all chains of all positions `seen`:
    as flags shaped like a position, and by name."""
    flags, names = [], []
    for (name, leaf), *others in zip(
        named_leaves(seen[0]).items(), *map(jax.tree.leaves, seen[1:]), strict=True
    ):
        labels = np.array(scalar_names(name, leaf.shape[1:]))
        flags.append(np.zeros(leaf.shape[1:], bool))
        if isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biu":
            values = np.concatenate([leaf, *others])
            flags[-1] = np.all(values == values[0], axis=0) & np.isin(
                labels, list(constant)
            ).reshape(leaf.shape[1:])
            names += labels[np.ravel(flags[-1])].tolist()
    return jax.tree.unflatten(jax.tree.structure(seen[0]), flags), names
