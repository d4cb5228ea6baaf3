"""Draw the new elements of a variable whose other elements are known, as new groups beside old."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def refusal(name: str) -> ValueError:
    """For a variable whose elements depend on each other, and are not jointly normal."""
    return ValueError(
        f"The elements of {name!r} depend on each other and are not jointly normal, so new ones "
        "cannot be drawn beside the known ones. Predict for known labels alone, or for new ones "
        "alone; or fit with the new ones in the model."
    )


def given_known(
    logdensity: Callable[[Array], Array], fresh: Array, values: Array, known: np.ndarray
) -> Array:
    """A draw of jointly normal elements, given that they have these `values` where `known`.

    `fresh` is a draw of all of them. With the Hessian H, moving the others by
    −H_nn⁻¹·H_nk·(values − fresh)_k makes it one from the conditional law (Matheron's rule).
    """
    new, old = np.flatnonzero(~known), np.flatnonzero(known)
    hessian = jax.hessian(lambda flat: jnp.sum(logdensity(flat.reshape(fresh.shape))))
    curvature, gaps = hessian(fresh.ravel())[new], (values - fresh).ravel()[old]
    shift = jnp.linalg.solve(curvature[:, new], curvature[:, old] @ gaps)
    return jnp.where(known, values, fresh.ravel().at[new].add(-shift).reshape(fresh.shape))
