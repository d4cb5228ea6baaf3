"""Checks that turn a user's matrix or weights into clean float64 arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

# Lets through entries typed to nine decimals, and the rounding of a long matrix product.
SUM_TOLERANCE = 1e-8
# The limit for results that are computed one step at a time.
MAX_STEPS = 10**6


def as_real(values: Any, name: str) -> tuple[np.ndarray, float]:
    """A float64 copy of `values`, and how far from 1 a sum may be at their precision."""
    if scipy.sparse.issparse(values):
        raise TypeError(f"{name} must be a dense array; pass {name}.toarray()")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ") from error
    if array.dtype == object:
        try:
            array = array.astype(np.float64)  # fractions and decimals
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers: {error}") from error
    if array.dtype.kind in "biu":
        return array.astype(np.float64), SUM_TOLERANCE
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    roundings = 32 if array.dtype.itemsize >= 4 else 2
    tolerance = max(SUM_TOLERANCE, roundings * float(jnp.finfo(array.dtype).eps))
    return array.astype(np.float64), tolerance


def check_stochastic(P: Any, name: str = "P") -> np.ndarray:
    """`P` as a float64 row-stochastic matrix, or an error that names the faulty row.

    Row sums are checked at the precision of the input, then rescaled to 1 in float64.
    """
    matrix, tolerance = as_real(P, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            f"{name} must be a square matrix with one row and one column for each state, "
            f"got shape {matrix.shape}"
        )
    valid = np.isfinite(matrix) & (matrix >= 0)
    if not valid.all():
        row, column = np.unravel_index(np.argmin(valid), valid.shape)
        value = matrix[row, column]
        kind = "NaN" if np.isnan(value) else "negative" if value < 0 else "infinite"
        raise ValueError(
            f"row {row} of {name} is not a distribution: its entry in column {column} is {kind} "
            f"({value:g}); probabilities lie between 0 and 1"
        )
    sums = matrix.sum(axis=1)
    wrong = np.abs(sums - 1) > tolerance
    if wrong.any():
        row = np.argmax(wrong)
        if np.all(np.abs(matrix.sum(axis=0) - 1) <= tolerance):
            hint = f"Its columns do sum to 1, so pass the transpose, {name}.T"
        else:
            hint = "If the rows are weights, divide each by its sum"
        raise ValueError(
            f"row {row} of {name} sums to {sums[row]:.12g}, not 1: {name}[i, j] is the "
            f"probability of moving from i to j. {hint}"
        )
    matrix /= sums[:, None]
    return matrix


def check_weights(weights: Any, name: str) -> np.ndarray:
    """Finite, non-negative float64 weights of any shape, not all zero."""
    array, _ = as_real(weights, name)
    if array.ndim == 0:
        raise ValueError(f"{name} must be an array with one weight for each state, got {array}")
    valid = np.isfinite(array) & (array >= 0)
    if not valid.all():
        index = np.unravel_index(np.argmin(valid), valid.shape)
        raise ValueError(
            f"{name}[{', '.join(map(str, index))}] is {array[index]:g}, but weights must be "
            "finite and not negative (if these are log weights, exponentiate them)"
        )
    if not array.any():
        raise ValueError(f"{name} must have at least one positive entry")
    return array


def check_states(states: Any, size: int, name: str) -> np.ndarray:
    """One state or a sequence of states, as a mask over all `size` of them."""
    indices = np.atleast_1d(sorted(states) if isinstance(states, set) else states)
    valid = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
    if not valid or indices.min() < 0 or indices.max() >= size:
        raise ValueError(f"{name} must name states by integers from 0 to {size - 1}, got {states}")
    return np.isin(np.arange(size), indices)
