"""Running sums of one array of one chain, which stay accurate in float32 for 2³¹ draws.

A draw costs two additions, to a *block* of sums measured from a centre near the mean, so that
nothing cancels. Every 256 draws the block is added to the open *batch* with Kahan's compensation,
so that nothing is rounded away. A full batch takes one of a fixed number of slots, and when they
run out neighbours merge and batches double in length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_BLOCK = 256


class Powers(NamedTuple):
    """Σd and Σd² (or Σddᵀ) of the distances d from a centre."""

    first: Any
    second: Any


class Sums(NamedTuple):
    """`means` of the closed batches are from `centre`, and `squares` from each batch's mean."""

    centre: Any
    block: Powers
    batch: Powers
    excess: Powers
    means: Any
    squares: Any


def product(vectors: Any, outer: bool) -> Any:
    return vectors[..., :, None] * vectors[..., None, :] if outer else vectors * vectors


def _is_outer(sums: Sums) -> bool:
    return sums.block.second.ndim > sums.block.first.ndim


def start(value: Array, slots: int, outer: bool = False) -> Sums:
    zero = Powers(jnp.zeros_like(value), jnp.zeros_like(product(value, outer)))
    closed = (jnp.zeros((slots, *x.shape), x.dtype) for x in zero)
    return Sums(jnp.where(jnp.isfinite(value), value, 0), zero, zero, zero, *closed)


def add(sums: Sums, value: Array) -> Sums:
    distance = value - sums.centre
    first, second = sums.block
    return sums._replace(
        block=Powers(first + distance, second + product(distance, _is_outer(sums)))
    )


def batch_length(count: Array, slots: int) -> Array:
    """The length of the batch that takes the draw with `count` before it."""
    return np.int32(1) << (np.int32(32) - lax.clz(lax.div(count, np.int32(slots))))


def ends_block(count: Array, slots: int) -> Array:
    return (count + 1) & (jnp.minimum(batch_length(count, slots), _LONGEST_BLOCK) - 1) == 0


def ends_batch(count: Array, slots: int) -> Array:
    return (count + 1) & (batch_length(count, slots) - 1) == 0


def close_block(sums: Sums) -> Sums:
    terms = jax.tree.map(jnp.subtract, sums.block, sums.excess)
    batch = jax.tree.map(jnp.add, sums.batch, terms)
    excess = jax.tree.map(lambda new, old, term: (new - old) - term, batch, sums.batch, terms)
    return sums._replace(block=jax.tree.map(jnp.zeros_like, batch), batch=batch, excess=excess)


def close_batch(sums: Sums, value: Array, count: Array) -> Sums:
    """Move the open batch, which `value` completed, to its slot, and centre on its mean."""
    slots, outer = len(sums.means), _is_outer(sums)
    slot = lax.div(count, batch_length(count, slots))
    length = batch_length(count, slots).astype(value.dtype)
    mean = sums.batch.first / length
    square = jnp.where(length > 1, sums.batch.second - length * product(mean, outer), 0)
    # Centred on the draw itself, a chain that stands still has a variance of exactly 0.
    centre = jnp.where(length > 1, sums.centre + mean, value)
    means = lax.dynamic_update_index_in_dim(sums.means, mean, slot, 0) - (centre - sums.centre)
    squares = lax.dynamic_update_index_in_dim(sums.squares, square, slot, 0)

    def merged(old: Array, halved: Array) -> Array:
        return jnp.where(slot == slots - 1, jnp.concatenate([halved, halved]), old)

    gaps = product(means[1::2] - means[::2], outer)
    squares = merged(squares, squares[::2] + squares[1::2] + length / 2 * gaps)
    means = merged(means, (means[::2] + means[1::2]) / 2)
    return Sums(centre, sums.block, sums.block, sums.block, means, squares)
