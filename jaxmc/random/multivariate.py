"""Normal vectors and Wishart matrices."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc.random.arguments import Sizes, float_type, joint_shape, promotion, real_array
from jaxmc.random.bits import Shape, check_key
from jaxmc.random.elementary import normal
from jaxmc.random.gammas import chisquare

# Accelerators multiply float32 matrices at reduced precision unless told otherwise.
_einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def _square(name: str, value: Any, dtype: np.dtype) -> Array:
    matrix = real_array(name, value, dtype, axes=2)
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be a square matrix, but it has shape {matrix.shape}.")
    return matrix


def _nan_unless(valid: Array, matrix: Array) -> Array:
    return jnp.where(valid[..., None, None], matrix, jnp.nan)


def _root(matrix: Array, method: str = "cholesky") -> Array:
    """R with R Rᵀ = matrix; all NaN if that is not finite, symmetric and positive definite."""
    eps = jnp.finfo(matrix.dtype).eps
    scales = jnp.sqrt(abs(jnp.diagonal(matrix, axis1=-2, axis2=-1)))
    # Loose enough for a computed inverse, and tight enough to catch a triangular factor.
    slack = eps**0.25 * scales[..., :, None] * scales[..., None, :]
    symmetric = (abs(matrix - matrix.mT) <= slack).all((-2, -1))
    if method == "cholesky":
        root = jnp.linalg.cholesky(matrix)
    else:
        values, vectors = jnp.linalg.eigh(jnp.where(symmetric[..., None, None], matrix, 0))
        rounding = 4 * matrix.shape[-1] * eps * values[..., -1:]
        values = jnp.where(values >= -rounding, jnp.maximum(values, 0), jnp.nan)
        root = vectors * jnp.sqrt(values)[..., None, :]
    return _nan_unless(symmetric & jnp.isfinite(root).all((-2, -1)), root)


def _inverse(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _normal_vectors(
    key: Array, mean: Array, matrix: Array, shape: Sizes, method: str, is_precision: bool
) -> Array:
    root = _root(matrix, method)
    noise = normal(key, (*shape, mean.shape[-1]), mean.dtype)
    if not is_precision:
        return mean + _einsum("...ij,...j->...i", root, noise)
    # One triangular solve for each matrix, with all the draws that share it as its rows.
    batch = shape[len(shape) + 2 - root.ndim :]
    root = jnp.broadcast_to(root, (*batch, *root.shape[-2:]))
    draws = int(np.prod(shape[: len(shape) - len(batch)]))
    rows = jnp.moveaxis(noise.reshape(draws, *batch, mean.shape[-1]), 0, -2)
    solved = lax.linalg.triangular_solve(root, rows, left_side=False, lower=True)
    return mean + jnp.moveaxis(solved, -2, 0).reshape(noise.shape)


@partial(jax.jit, static_argnums=(3, 4))
def _wishart(key: Array, df: Array, scale: Array, shape: Sizes, inverse: bool) -> Array:
    size = scale.shape[-1]
    # Bartlett's factor. Rejection rounds have streams of their own, so one key serves both.
    degrees = df[..., None] - jnp.arange(size, dtype=df.dtype)
    diagonal = jnp.sqrt(chisquare(key, degrees, (*shape, size), df.dtype))
    noise = jnp.tril(normal(key, (*shape, size, size), df.dtype), -1)
    bartlett = jnp.where(jnp.eye(size, dtype=bool), diagonal[..., None], noise)
    factor = _inverse(bartlett).mT if inverse else bartlett
    factor = _einsum("...ij,...jk->...ik", _root(scale), factor)
    product = _einsum("...ik,...jk->...ij", factor, factor)
    return _nan_unless((df > size - 1) & (df < jnp.inf), (product + product.mT) / 2)


def _wishart_arguments(
    key: Array, df: ArrayLike, scale: ArrayLike, shape: Shape | None, dtype: DTypeLike | None
) -> tuple[Array, Array, Array, Sizes]:
    check_key(key)
    df, scale = real_array("df", df, float_type(dtype)), _square("scale", scale, float_type(dtype))
    batches = {"df": df.shape, "scale": scale.shape[:-2]}
    return key, df, scale, joint_shape(shape, batches, "batch shape")


@promotion()
def multivariate_normal(
    key: Array,
    mean: ArrayLike,
    cov: ArrayLike | None = None,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    method: Literal["cholesky", "eigh", "svd"] = "cholesky",
    *,
    precision: ArrayLike | None = None,
) -> Array:
    """Normal vectors of shape `(*shape, mean.shape[-1])`, from `cov` or its inverse, `precision`.

    NaN unless the matrix is symmetric and positive definite. The methods "eigh" and "svd", which
    are one decomposition for such a matrix, also accept a singular `cov`.

    Args:
        key: a JAX key.
        mean: the mean, along the last axis.
        cov: the covariance matrix.
        shape: the leading axes of the result; by default those of the parameters.
        dtype: of the result.
        method: how to factor it: `"cholesky"`, `"eigh"` or `"svd"`.
        precision: instead of `cov`, its inverse.

    >>> import jax, jaxmc
    >>> precision = [[2.0, 1.0], [1.0, 2.0]]
    >>> jaxmc.random.multivariate_normal(jax.random.key(0), [0.0, 0.0], precision=precision).shape
    (2,)
    """
    check_key(key)
    if (cov is None) == (precision is None):
        raise TypeError("Pass exactly one of cov and precision.")
    name, given = ("precision", precision) if cov is None else ("cov", cov)
    methods = ("cholesky",) if cov is None else ("cholesky", "eigh", "svd")
    if method not in methods:
        raise ValueError(f"With {name}, method must be one of {methods}, not {method!r}.")
    mean = real_array("mean", mean, float_type(dtype), axes=1)
    matrix = _square(name, given, mean.dtype)
    if matrix.shape[-1] != mean.shape[-1]:
        raise ValueError(f"mean has {mean.shape[-1]} entries, but {name} has shape {matrix.shape}.")
    shape = joint_shape(shape, {"mean": mean.shape[:-1], name: matrix.shape[:-2]}, "batch shape")
    return _normal_vectors(key, mean, matrix, shape, method, cov is None)


@promotion()
def wishart(
    key: Array,
    df: ArrayLike,
    scale: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """d × d matrices with density ∝ |X|^((df − d − 1)/2) exp(−tr(scale⁻¹X)/2), and mean df·scale.

    NaN unless d − 1 < df < ∞ and `scale` is symmetric and positive definite.

    Args:
        key: a JAX key.
        df: the degrees of freedom.
        scale: a symmetric positive definite d × d matrix.
        shape: the leading axes of the result; by default those of the parameters.
        dtype: of the result.

    Reference:
        Bartlett (1933).

    >>> import jax, jaxmc
    >>> jaxmc.random.wishart(jax.random.key(0), 5, jax.numpy.eye(2), (3,)).shape
    (3, 2, 2)
    """
    return _wishart(*_wishart_arguments(key, df, scale, shape, dtype), False)


@promotion()
def inverse_wishart(
    key: Array,
    df: ArrayLike,
    scale: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """d × d matrices whose inverses are Wishart(df, scale⁻¹); the mean is scale/(df − d − 1).

    NaN unless d − 1 < df < ∞ and `scale` is symmetric and positive definite.

    Args:
        key: a JAX key.
        df: the degrees of freedom.
        scale: a symmetric positive definite d × d matrix.
        shape: the leading axes of the result; by default those of the parameters.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> jaxmc.random.inverse_wishart(jax.random.key(0), 5, jax.numpy.eye(2), (3,)).shape
    (3, 2, 2)
    """
    return _wishart(*_wishart_arguments(key, df, scale, shape, dtype), True)
