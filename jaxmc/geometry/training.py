"""Train a coupling layer with optax, on the Fisher divergence."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxmc.backend.compiling import compiled
from jaxmc.geometry.fisher import pulled_back, robust_squares
from jaxmc.geometry.parents import Family, axes_of_necks, family_at
from jaxmc.geometry.terms import Gradients, deviations
from jaxmc.kernels.coupling import CouplingTransport
from jaxmc.kernels.transport import in_type

MOST_COUPLED = 1024  # coordinates, since the search for parents takes their square

_STEPS, _BATCH, _LEARNING_RATE, _DECAY = 600, 32, 0.05, 0.01


def _loss(layer: CouplingTransport, units: Array, trained: list[Array], *data: Array) -> Array:
    """From a normal law with a diagonal covariance, which is trained too."""
    changes, mean, log_deviation = trained
    layer = layer.replace(coefficients=layer.coefficients + units * changes)
    w, slopes = pulled_back(layer, jnp.sum, *data)
    errors = (w - mean) * jnp.exp(-log_deviation) + slopes * jnp.exp(log_deviation)
    return robust_squares(errors).sum() / len(w) + _DECAY * jnp.sum(changes[:, :, 1:] ** 2)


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


def _off_whole(slopes: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Deep in a neck the precision is a whole power of a deviation or a variance. Training comes
    near that, but this error would add up over the depth and over the effects."""
    errors = slopes / spreads - np.round(slopes / spreads)
    return errors * spreads * (abs(errors) < 1 / 3)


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
    has_axis = units[1, 1, 0] == 0
    coefficients[0, 1, 1:] -= has_axis * _off_whole(coefficients[0, 1, 1:], spreads[family.parents])
    layer = layer.replace(centre=centre, units=spreads, coefficients=coefficients)
    return jax.tree.map(jnp.asarray, layer) if np.isfinite(coefficients).all() else None
