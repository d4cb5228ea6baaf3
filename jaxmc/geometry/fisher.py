"""Judge transport maps by the Fisher divergence.

If w is standard normal, then w + ∇ log p(w) is 0 at every point. The divergence is the mean square
of that, so few draws measure it, even of chains that have not mixed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import called_once
from jaxmc.core.types import Numbers
from jaxmc.geometry.terms import deviations
from jaxmc.kernels.gradient.base import LARGEST_DENSE_METRIC
from jaxmc.kernels.group_transport import OfVector
from jaxmc.kernels.transport import Map, in_type

_OUTLYING = 3.0  # an error beyond this counts by its logarithm, so that a lost chain does not rule

# The variance, against that of a coordinate, under which a short warmup does not learn a direction.
_RESOLUTION = 0.01


def pulled_back(
    transport: Map, logdensity: OfVector, points: Array, gradients: Array
) -> tuple[Array, Array]:
    """w and the gradient of its log density, at each of these points x."""

    def at(x: Array, gradient: Array) -> tuple[Array, Array]:
        w = transport.backward(x, logdensity)
        (_, log_jacobian), pull = jax.vjp(lambda w: transport.forward(w, logdensity), w)
        return w, pull((gradient, jnp.ones_like(log_jacobian)))[0]

    return map_chains(at, points, gradients)


def robust_squares(errors: Numbers) -> Numbers:
    return _OUTLYING**2 * errors.__array_namespace__().log1p((errors / _OUTLYING) ** 2)


def _dense_root(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Of the covariance of the nearest normal law: the geometric mean of that of the points and the
    inverse of that of the gradients."""
    sizes = np.mean(points**2 + gradients**2, axis=1, keepdims=True)
    weighed = (x / np.sqrt(len(x) * (1 + sizes / np.median(sizes))) for x in (points, gradients))
    # The second term keeps them definite where a map is wrong by many orders of magnitude.
    ridge = (_RESOLUTION + np.median(sizes) * 1e-6) * np.eye(points.shape[1])
    wide, steep = (x.T @ x + ridge for x in weighed)
    lower = np.linalg.cholesky(steep)
    vectors, roots, _ = np.linalg.svd(lower.T @ np.linalg.cholesky(wide))
    return np.linalg.solve(lower.T, vectors * np.sqrt(roots))


def divergence(
    transport: Map | None, logdensity: OfVector, points: np.ndarray, gradients: np.ndarray
) -> float:
    """For each coordinate, what the map and the best mass matrix leave of it at these points."""
    if transport is not None:
        given = in_type((points, gradients), transport.centre.dtype, np.asarray)
        points, gradients = called_once(pulled_back)(transport, logdensity, *given)
    w, slopes = (np.asarray(x, float) - np.median(x, axis=0) for x in (points, gradients))
    units = np.sqrt(deviations(w) / deviations(slopes))
    w, slopes = w / units, slopes * units
    if not np.isfinite(np.sum(w**2 + slopes**2)):
        return np.inf
    if len(units) <= LARGEST_DENSE_METRIC:
        root = _dense_root(w, slopes)
        w, slopes = np.linalg.solve(root, w.T).T, slopes @ root
    return float(robust_squares(w + slopes).mean())
