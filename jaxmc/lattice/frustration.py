"""Whether one position satisfies every bond of an Ising model, and which."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxmc.backend.pytree import is_traced
from jaxmc.core.types import Numbers
from jaxmc.lattice.geometry import Geometry


def gauge(geometry: Geometry, coupling: Numbers) -> Array:
    """Spins g with J_ij·g_i·g_j ≥ 0 on every bond. In the spins g·s, the model is a ferromagnet."""
    if is_traced((geometry, coupling)):
        raise TypeError(
            "Frustration is checked on the host, so call model.extremes() outside jit and vmap. "
            "They are the same at every beta and field."
        )
    size = geometry.size
    if np.all(np.asarray(coupling) >= 0):
        return jnp.asarray(np.ones(geometry.site_shape, int))
    with jax.ensure_compile_time_eval():
        ends = geometry.ends(jnp.arange(size).reshape(geometry.site_shape))
        signs = np.broadcast_to(geometry.on_bonds(np.sign(coupling)), geometry.bond_shape)
    first, second = (np.asarray(end, np.int64)[signs != 0] for end in ends)
    crossed = size * (signs[signs != 0] < 0)
    # Two copies of each site, up and down, joined to the copies that satisfy their bonds.
    rows, columns = np.r_[first, first + size], np.r_[second + crossed, second + size - crossed]
    doubled = scipy.sparse.coo_array(
        (np.ones(len(rows)), (rows, columns)), shape=(2 * size, 2 * size)
    )
    labels = scipy.sparse.csgraph.connected_components(doubled, directed=False)[1]
    up, down = labels.reshape(2, *geometry.site_shape)
    if np.any(up == down):
        raise ValueError(
            "This model is frustrated: some loop of bonds has an odd number of negative couplings. "
            "Its heat bath is not monotone, so coupling from the past cannot give exact draws. "
            "Sample it with jaxmc.tempering."
        )
    return jnp.asarray(np.where(up < down, 1, -1))
