"""Tell a scalar that is constant by construction from one that the sampler failed to move.

The draws alone cannot, so the position decides. Whatever is derived from it may be constant. So
may an integer, which the data can fix, and the diagonal or one triangle of a square matrix. Any
other float of the position must move.
"""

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
