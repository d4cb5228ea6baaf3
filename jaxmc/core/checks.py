"""Argument checks. Shapes and types are always checked, and values whenever they are concrete."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import is_traced
from jaxmc.core.types import Numbers

MAX_COUNT = 2**31 - 1


class SamplingWarning(UserWarning):
    """A run finished, but there is a reason not to trust it."""


def describe(value: object) -> str:
    """Say what a value is, for an error message."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {tuple(value.shape)} and type {value.dtype}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)} items"
    if isinstance(value, dict):
        return f"a dict with the entries {list(value)}"
    if value is None or isinstance(value, str | int | float | complex):
        return repr(value)
    return f"a {type(value).__name__}"


def check_count(name: str, value: Any, minimum: int = 1, maximum: int = MAX_COUNT) -> int:
    """A whole number within limits, as a Python integer."""
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer of at least {minimum}, but it is {describe(value)}."
        ) from None
    if not minimum <= count <= maximum:
        raise ValueError(f"{name} must be from {minimum} to {maximum:,}, but it is {count:,}.")
    return count


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but it is {describe(value)}.")
    return value


def check_optimizer(optimizer: Any) -> Any:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an optax optimizer, such as optax.adam(0.05), "
            f"but it is {describe(optimizer)}."
        )
    return optimizer


def as_floats(name: str, value: Numbers) -> Numbers:
    """A float array. Concrete values stay in NumPy, where checking them compiles nothing."""
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or an array of them, not {describe(value)}.")
    return array.astype(float)


def check_values(name: str, value: Numbers, accepted: str, test: Callable[[Any], Any]) -> Numbers:
    """A float array whose every element passes `test`; `accepted` says that in words."""
    array = as_floats(name, value)
    if not is_traced(array) and not np.all(test(array)):
        bad = array[~np.broadcast_to(test(array), array.shape)][0]
        raise ValueError(
            f"{name} must be {accepted}, but it {'has' if array.ndim else 'is'} {bad}."
        )
    return array


def check_positive(name: str, value: Numbers) -> Numbers:
    return check_values(name, value, "positive and finite", lambda x: (x > 0) & np.isfinite(x))


def check_fraction(name: str, value: Numbers) -> Numbers:
    array = check_values(name, value, "between 0 and 1, exclusive", lambda x: (x > 0) & (x < 1))
    return check_scalar(name, array)


def check_scalar(name: str, array: Numbers) -> Numbers:
    if array.ndim:
        raise ValueError(f"{name} must be one number, but it is {describe(array)}.")
    return array


def check_weights(name: str, weights: Numbers, count: int) -> Numbers:
    """`count` weights scaled to sum to 1. None means equal weights."""
    if weights is None:
        return np.full(count, 1 / count)
    array = check_values(
        name, weights, "finite and not negative", lambda w: (w >= 0) & (w < np.inf)
    )
    if array.shape != (count,):
        raise ValueError(f"{name} must be {count} numbers, but it is {describe(array)}.")
    if not is_traced(array) and not array.any():
        raise ValueError(f"{name} must not all be zero.")
    return array / array.sum()


def cholesky_factor(name: str, matrix: Numbers) -> Numbers:
    """The lower Cholesky factor of a symmetric positive definite matrix."""
    matrix = check_values(name, matrix, "finite", np.isfinite)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but it is {describe(matrix)}.")
    if is_traced(matrix):
        return jnp.linalg.cholesky(matrix)
    size = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-4 * np.outer(size, size)):
        raise ValueError(f"{name} must be symmetric and positive definite, but is not symmetric.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} must be positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}."
        ) from None


def returned_scalar(name: str, value: object) -> Array:
    """What the user's function `name` returned, as a float scalar."""
    if isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        array = jnp.asarray(value)
        if array.shape == () and array.dtype.kind not in "bc":
            return array.astype(jnp.result_type(array.dtype, float))
    hint = " Sum its terms." if getattr(value, "ndim", 0) else ""
    raise TypeError(f"{name} must return a real scalar, but it returned {describe(value)}.{hint}")


def returned_pair(name: str, value: Any, accepted: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must return {accepted}, but it returned {describe(value)}.")
    return value[0], value[1]


def one_positive(name: str, value: float) -> float:
    return float(check_scalar(name, check_positive(name, value)))
