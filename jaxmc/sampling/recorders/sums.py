"""Running sums of one array of one chain, which stay accurate in float32 for 2³¹ draws.

A draw costs two additions, to a *block* of sums measured from a centre near the mean, so that
nothing cancels. Every 256 draws the block is added to the open *batch* with Kahan's compensation,
so that nothing is rounded away. A full batch takes one of a fixed number of slots, and when they
run out neighbours merge and batches double in length.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.diagnostics.batches import Batches
from jaxmc.storage.trees import storable

_LONGEST_BLOCK = 256
_Vectors = TypeVar("_Vectors", Array, np.ndarray)


@storable("sums")
class Sums(NamedTuple):
    """`block`, `batch` and Kahan's `excess` stack Σd on Σd² (or on Σddᵀ), for d from `centre`.

    `means` of the closed batches are from `centre` too, and `squares` from each batch's mean.
    """

    centre: Array
    block: Array
    batch: Array
    excess: Array
    means: Array
    squares: Array


def product(vectors: _Vectors, outer: bool) -> _Vectors:
    return vectors[..., :, None] * vectors[..., None, :] if outer else vectors * vectors


def is_outer(sums: Sums) -> bool:
    return sums.squares.ndim > sums.means.ndim


def start(value: Array, slots: int, outer: bool = False) -> Sums:
    zero = jnp.zeros((1 + (len(value) if outer else 1), *value.shape), value.dtype)
    closed = (jnp.zeros((slots, *x.shape), x.dtype) for x in (value, product(value, outer)))
    return Sums(jnp.where(jnp.isfinite(value), value, 0), zero, zero, zero, *closed)


def add(sums: Sums, value: Array) -> Sums:
    distance = value - sums.centre
    # Both sums in one pass. A select stacks the factors, since a concatenate would not vectorise.
    if is_outer(sums):
        factors = jnp.concatenate([jnp.ones(1, value.dtype), distance])[:, None]
    else:
        factors = jnp.where(lax.broadcasted_iota(np.int32, sums.block.shape, 0) == 0, 1, distance)
    return sums._replace(block=sums.block + factors * distance)


def batch_length(count: Array, slots: int) -> Array:
    """The length of the batch that takes the draw with `count` before it."""
    return np.int32(1) << (np.int32(32) - lax.clz(lax.div(count, np.int32(slots))))


def ends_block(count: Array, slots: int) -> Array:
    return (count + 1) & (jnp.minimum(batch_length(count, slots), _LONGEST_BLOCK) - 1) == 0


def ends_batch(count: Array, slots: int) -> Array:
    return (count + 1) & (batch_length(count, slots) - 1) == 0


def close_block(sums: Sums) -> Sums:
    term = sums.block - sums.excess
    batch = sums.batch + term
    return sums._replace(block=jnp.zeros_like(batch), batch=batch, excess=batch - sums.batch - term)


def close_batch(sums: Sums, value: Array, count: Array) -> Sums:
    """Move the open batch, which `value` completed, to its slot, and centre on its mean."""
    slots, outer = len(sums.means), is_outer(sums)
    slot = lax.div(count, batch_length(count, slots))
    length = batch_length(count, slots).astype(value.dtype)
    mean = sums.batch[0] / length
    second = sums.batch[1:] if outer else sums.batch[1]
    square = jnp.where(length > 1, second - length * product(mean, outer), 0)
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


def batches(sums: Sums, count: int) -> Batches:
    """Every chain's batches after `count` draws, on the host. The last may be shorter."""
    centre, block, batch, excess, means, squares = (np.array(x, float) for x in sums)
    length, outer = 1 << (count // means.shape[1]).bit_length(), is_outer(sums)
    closed, rest = divmod(count, length)
    lengths = np.array([length] * closed + [rest] * (rest > 0), float)
    means, squares = means[:, : len(lengths)], squares[:, : len(lengths)]
    if rest:
        powers = block + batch - excess
        means[:, -1] = powers[:, 0] / rest
        second = powers[:, 1:] if outer else powers[:, 1]
        squares[:, -1] = second - rest * product(means[:, -1], outer)
    return Batches(lengths, means + centre[:, None], squares if outer else np.maximum(squares, 0))
