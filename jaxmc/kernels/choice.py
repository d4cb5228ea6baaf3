"""Choosing among a few alternatives without gathers, which do not vectorise over chains."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.types import Numbers

# Up to this length, comparing with every index is faster than a gather.
_SHORT = 32


def pick(uniform: Array, weights: Numbers) -> Array:
    """The index drawn from unnormalised `weights` by inverse CDF. A zero weight is never drawn."""
    cumulative = jnp.cumsum(jnp.asarray(weights))
    total = cumulative[-1]
    below = (cumulative <= uniform * total) & (cumulative < total)
    return jnp.sum(below, dtype=np.int32)


def element(array: Numbers, index: Array) -> Array:
    """`array[index]`."""
    array = jnp.asarray(array)
    if len(array) > _SHORT:
        return array[index]
    chosen = array[0]
    for position in range(1, len(array)):
        chosen = jnp.where(index == position, array[position], chosen)
    return chosen


def with_element(vector: Array, index: int | Array, value: Numbers) -> Array:
    """`vector.at[index].set(value)`."""
    here = (jnp.arange(len(vector)) == index).reshape(-1, *[1] * (vector.ndim - 1))
    return jnp.where(here, value, vector)
