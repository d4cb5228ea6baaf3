"""The Jacobian of a map between pytrees, by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.core.position import dimension, from_vector, to_vector


def floats(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]


def log_jacobian(function: Callable[[PyTree], PyTree], point: PyTree) -> Array:
    """log |det ∂function/∂point|, over the float entries; integers are only relabelled."""
    leaves, structure = jax.tree.flatten(point)
    inputs = floats(point)
    if dimension(inputs) == 0:
        return jnp.zeros(())

    def flat(vector: Array) -> Array:
        pieces = iter(from_vector(vector, inputs))
        filled = [next(pieces) if is_float(leaf) else leaf for leaf in leaves]
        return to_vector(floats(function(jax.tree.unflatten(structure, filled))))

    return jnp.linalg.slogdet(jax.jacfwd(flat)(to_vector(inputs)))[1]
