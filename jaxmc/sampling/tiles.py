"""On a CPU, very many chains go through a chunk a tile at a time, to stay in the cache."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxmc.backend.batching import map_chains
from jaxmc.backend.pytree import PyTree

_FEWEST_TILED = 2**14
_TILE_BYTES = 2**20
_SMALLEST_TILE, _LARGEST_TILE = 1024, 8192


def count_tiles(chains: int, state_bytes: int) -> int:
    """How many tiles the chains of one device make: if possible, a number that divides them."""
    if jax.default_backend() != "cpu" or chains < _FEWEST_TILED:
        return 1
    fewest = -(-chains // min(max(_TILE_BYTES // state_bytes, _SMALLEST_TILE), _LARGEST_TILE))
    return next((tiles for tiles in range(fewest, 2 * fewest) if chains % tiles == 0), fewest)


def map_tiles(function: Callable[..., PyTree], tiles: int, *args: PyTree) -> PyTree:
    """`map_chains(function, *args)`, one tile after another. Copies of a chain fill the last."""
    if tiles == 1:
        return map_chains(function, *args)
    chains = len(jax.tree.leaves(args)[0])
    size = -(-chains // tiles)

    def cut(leaf: jax.Array) -> jax.Array:
        if tiles * size > chains:
            leaf = leaf[jnp.minimum(jnp.arange(tiles * size), chains - 1)]
        return leaf.reshape(tiles, size, *leaf.shape[1:])

    mapped = jax.lax.map(lambda tile: map_chains(function, *tile), jax.tree.map(cut, args))
    return jax.tree.map(lambda x: x.reshape(tiles * size, *x.shape[2:])[:chains], mapped)
