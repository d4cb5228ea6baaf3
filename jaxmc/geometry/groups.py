"""Find the groups of coordinates that are independent given a few hyperparameters."""

import bisect

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxmc.geometry.approximation import first_units
from jaxmc.geometry.curvature import sparse_precision
from jaxmc.geometry.terms import Gradients, central_half, deviations
from jaxmc.kernels.group_transport import GroupTransport

# Each member of a group costs a gradient in every leapfrog step.
_LARGEST_GROUP = 6


def independent_groups(pattern: sparse.csr_array) -> np.ndarray | None:
    """A row of coordinates for each group, padded with their count; or None if most are in none.

    The hyperparameters are the fewest of the best-connected coordinates that part the others.
    """
    size, order = pattern.shape[0], np.argsort(-np.diff(pattern.indptr), kind="stable")

    def labels(hubs: int) -> np.ndarray:
        return connected_components(pattern[order[hubs:]][:, order[hubs:]], directed=False)[1]

    def parts(hubs: int) -> bool:
        return bool(np.bincount(labels(hubs)).max() <= _LARGEST_GROUP)

    if (hubs := bisect.bisect_left(range(most := size // 3 + 1), True, key=parts)) == most:
        return None
    by_label = np.argsort(found := labels(hubs), kind="stable")
    found, coordinates = found[by_label], order[hubs:][by_label]
    ranks = np.arange(len(found)) - np.searchsorted(found, found)
    members = np.full((found[-1] + 1, ranks.max() + 1), size)
    members[found, ranks] = coordinates
    return members


def group_transport(
    gradients: Gradients, points: np.ndarray, precision: np.dtype
) -> GroupTransport | None:
    """Around these `points`, if the density has groups. `precision` is that of its gradient."""
    units, central = first_units(gradients, points, []), central_half(points)
    if not np.all(units > 0):
        return None
    # At a draw, since a mean can be a special point where a dependence vanishes.
    units, matrix = sparse_precision(gradients, central[0], units, precision)
    if matrix is None or (members := independent_groups(matrix)) is None:
        return None
    places = np.full(len(units) + 1, members.size)
    places[members.T.ravel()] = np.arange(members.size)
    units = np.where(places[:-1] < members.size, units, deviations(points))
    centre = central.mean(axis=0)
    fields = {"centre": centre, "units": units, "members": members.T, "places": places[:-1]}
    fields |= {name: fields[name].astype(np.int32) for name in ("members", "places")}
    return GroupTransport(**{name: jnp.asarray(x) for name, x in fields.items()})
