"""Judge transport maps, and train a coupling layer, by the Fisher divergence.

If w is standard normal, then w + ∇ log p(w) is 0 at every point. The divergence is the mean square
of that, so few draws measure it, even of chains that have not mixed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import called_once, compiled
from jaxmc.core.types import Numbers
from jaxmc.geometry.parents import Family, axes_of_necks, family_at
from jaxmc.geometry.terms import Gradients, deviations
from jaxmc.kernels.coupling import CouplingTransport
from jaxmc.kernels.gradient.base import LARGEST_DENSE_METRIC
from jaxmc.kernels.group_transport import OfVector
from jaxmc.kernels.transport import Map, in_type

MOST_COUPLED = 1024  # coordinates, since the search for parents takes their square

_STEPS, _BATCH, _LEARNING_RATE, _DECAY = 600, 32, 0.05, 0.01
_OUTLYING = 3.0  # an error beyond this counts by its logarithm, so that a lost chain does not rule

# The variance, against that of a coordinate, under which a short warmup does not learn a direction.
_RESOLUTION = 0.01


def _pulled_back(
    transport: Map, logdensity: OfVector, points: Array, gradients: Array
) -> tuple[Array, Array]:
    """w and the gradient of its log density, at each of these points x."""

    def at(x: Array, gradient: Array) -> tuple[Array, Array]:
        w = transport.backward(x, logdensity)
        (_, log_jacobian), pull = jax.vjp(lambda w: transport.forward(w, logdensity), w)
        return w, pull((gradient, jnp.ones_like(log_jacobian)))[0]

    return map_chains(at, points, gradients)


def _squares(errors: Numbers) -> Numbers:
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
        given = in_type((transport, points, gradients), transport.centre.dtype, np.asarray)
        points, gradients = called_once(_pulled_back)(given[0], logdensity, *given[1:])
    w, slopes = (np.asarray(x, float) - np.median(x, axis=0) for x in (points, gradients))
    units = np.sqrt(deviations(w) / deviations(slopes))
    w, slopes = w / units, slopes * units
    if not np.isfinite(np.sum(w**2 + slopes**2)):
        return np.inf
    if len(units) <= LARGEST_DENSE_METRIC:
        root = _dense_root(w, slopes)
        w, slopes = np.linalg.solve(root, w.T).T, slopes @ root
    return float(_squares(w + slopes).mean())


def _loss(layer: CouplingTransport, units: Array, trained: list[Array], *data: Array) -> Array:
    """From a normal law with a diagonal covariance, which is trained too."""
    changes, mean, log_deviation = trained
    layer = layer.replace(coefficients=layer.coefficients + units * changes)
    w, slopes = _pulled_back(layer, jnp.sum, *data)
    errors = (w - mean) * jnp.exp(-log_deviation) + slopes * jnp.exp(log_deviation)
    return _squares(errors).sum() / len(w) + _DECAY * jnp.sum(changes[:, :, 1:] ** 2)


@compiled
def _trained(
    layer: CouplingTransport, units: Array, normal: list[Array], data: list[Array], batches: Array
) -> Array:
    """The changes to its coefficients, in these `units`."""
    rates = optax.cosine_decay_schedule(_LEARNING_RATE, len(batches))
    optimizer = optax.chain(optax.zero_nans(), optax.adam(rates, b2=0.99))

    def step(carry: tuple, rows: Array) -> tuple[tuple, None]:
        trained, state = carry
        slopes = jax.grad(_loss, 2)(layer, units, trained, *(x[rows] for x in data))
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(trained, updates), state), None

    start = [jnp.zeros_like(units), *normal]
    (trained, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), batches)
    return trained[0]


def _first_coefficients(
    gradients: Gradients, points: np.ndarray, family: Family, steepness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where training starts, and the unit in which each is trained, which is 0 if it is fixed."""
    children, parents, real, changes = family
    # Each law starts with half of the precision, and the second with all of its change.
    start = np.zeros((3, 2, 1 + len(parents), len(children)))
    start[0, :, 0], start[0, 1, 1:] = np.log(steepness[children] / 2), 1.5 * changes
    units = np.ones_like(start) * np.vstack([np.ones(len(children)), real])
    units[1, :, 1:] *= changes == 0  # a mean that followed a scale would leave the neck
    units[2] *= steepness[children]
    is_known, axes = axes_of_necks(gradients, points, family)
    start[1, 1], units[1:, 1] = axes * is_known, units[1:, 1] * ~is_known
    return start, units


def coupling_transport(gradients: Gradients, points: np.ndarray) -> CouplingTransport | None:
    """Trained on these typical `points`. It is None if no coordinate is a scale."""
    if (size := points.shape[1]) > MOST_COUPLED:
        return None
    centre, spreads = np.median(points, axis=0), deviations(points)

    def standard(points: np.ndarray) -> np.ndarray:
        return gradients(centre + spreads * points) * spreads

    if not np.all(spreads > 0):
        return None
    slopes = standard(points := (points - centre) / spreads)
    steepness = np.fmax(deviations(slopes), 1)
    if (family := family_at(standard, points, 1 / steepness)) is None:
        return None
    places = np.full(size, count := len(family.children))
    places[family.children] = np.arange(count)
    start, units = _first_coefficients(standard, points, family, steepness)
    indices = {"children": family.children, "places": places, "parents": family.parents}
    fields: dict[str, Any] = {name: x.astype(np.int32) for name, x in indices.items()}
    fields |= {"centre": np.zeros(size), "units": np.ones(size), "coefficients": start}
    layer = CouplingTransport(**fields)
    normal = [np.zeros(size), -np.log(steepness) / 2 * (places == count)]
    batches = np.random.default_rng(0).integers(len(points), size=(_STEPS, _BATCH), dtype=np.int32)
    # In standard units float32 is precise enough, and twice as quick.
    given = in_type((layer, units, normal, [points, slopes]), np.float32, np.asarray)
    coefficients = start + units * np.asarray(_trained(*given, batches))
    # Deep in a neck the precision is a whole power of a deviation or a variance. Training comes
    # near that, but its error would add up over the depth and over the effects.
    powers, has_axis = coefficients[0, 1, 1:] / spreads[family.parents], units[1, 1, 0] == 0
    errors = (powers - powers.round()) * has_axis
    coefficients[0, 1, 1:] -= errors * (abs(errors) < 1 / 3) * spreads[family.parents]
    layer = layer.replace(centre=centre, units=spreads, coefficients=coefficients)
    return jax.tree.map(jnp.asarray, layer) if np.isfinite(coefficients).all() else None
