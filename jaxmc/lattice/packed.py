"""The heat bath of a uniform Ising torus, with up to 32 spins to a word (multi-spin coding).

The bits of a word are sites of one chain, evenly spaced along the first axis, so their neighbours
fill whole words too. Every site still gets a uniform of its own: one bit from each of 24 random
words (52 in float64), compared with its threshold a bit at a time.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.backend.pytree import Node, static
from jaxmc.core.position import On, Position, put, take
from jaxmc.core.traits import Traits
from jaxmc.core.types import Key
from jaxmc.lattice.grid import Grid, shifted
from jaxmc.lattice.ising import Ising
from jaxmc.lattice.kernel import LatticeKernel
from jaxmc.random.bits import Stream, key_words
from jaxmc.random.threefry import computed_once, threefry

# With fewer spins to a word, the random bits that go unused cost more than packing saves.
_FEWEST_BITS = 8
_ALL = np.uint32(0xFFFFFFFF)

Colours = tuple[Array, Array]


def _width(shape: tuple[int, ...]) -> int:
    """How many spins a word holds."""
    return max(bits for bits in range(1, 33) if shape[0] % bits == 0)


def can_pack(model: Any) -> bool:
    grid = model.geometry
    return (
        isinstance(model, Ising)
        and isinstance(grid, Grid)
        and np.ndim(model.coupling) == np.ndim(model.field) == 0
        and len(grid.shape) > 1
        and all(grid.periodic)
        and grid.is_bipartite
        and _width(grid.shape) >= _FEWEST_BITS
    )


def _odd_rows(shape: tuple[int, ...]) -> Array:
    """The bits whose row, along the last axis, starts with a site of the second colour."""
    width = _width(shape)
    rows = (shape[0] // width, *shape[1:-1], 1)
    odd = sum(lax.broadcasted_iota(np.uint32, rows, axis) for axis in range(len(rows))) & 1
    return np.uint32(0xAAAAAAAA * (rows[0] % 2)) ^ jnp.where(odd == 1, _ALL, np.uint32(0))


def _choose(mask: Array, ones: Array, zeros: Array) -> Array:
    return (mask & ones) | (~mask & zeros)


def _exchanged(pair: Colours, shape: tuple[int, ...]) -> Colours:
    """Even and odd columns as the two colours of a checkerboard, and back."""
    odd = _odd_rows(shape)
    return _choose(odd, pair[1], pair[0]), _choose(odd, *pair)


@jax.jit
def pack(spins: Array) -> Colours:
    width = _width(spins.shape)
    up = (spins == 1).astype(np.uint32).reshape(width, -1, *spins.shape[1:])
    words = jnp.sum(up << lax.broadcasted_iota(np.uint32, up.shape, 0), axis=0, dtype=np.uint32)
    return _exchanged((words[..., 0::2], words[..., 1::2]), spins.shape)


@partial(jax.jit, static_argnums=2)
def unpack(colours: Colours, down: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of `pack`, with any leading axes of `down`."""
    batch = down.shape
    words = jnp.stack(_exchanged(colours, shape), axis=-1).reshape(*batch, 1, -1)
    (up,) = computed_once([(words >> lax.iota(np.uint32, _width(shape))[:, None]) & 1])
    return jnp.where(up == 1, 1, down[..., None, None]).reshape(*batch, *shape)


def _neighbours(other: Array, colour: int, shape: tuple[int, ...]) -> list[Array]:
    """The neighbours of one colour in each direction, from the words of the `other`."""
    width, last = _width(shape), len(shape) - 1
    row = lax.broadcasted_iota(np.int32, other.shape, 0)
    used = np.uint32(2**width - 1)
    ahead, behind = shifted(other, 0, 1) & used, shifted(other, 0, -1) & used
    rightwards = ~_odd_rows(shape) if colour else _odd_rows(shape)
    return [
        jnp.where(row == len(other) - 1, ahead >> 1 | ahead << (width - 1), ahead),
        jnp.where(row == 0, behind << 1 | behind >> (width - 1), behind),
        *(shifted(other, axis, by) for axis in range(1, last) for by in (1, -1)),
        other,
        _choose(rightwards, shifted(other, last, 1), shifted(other, last, -1)),
    ]


def _at_least(neighbours: list[Array]) -> list[Array]:
    """For k = 1, 2, …, the bits that are set in at least k of the words."""
    levels: list[Array] = []
    for word in neighbours:
        raised = [word, *(level & word for level in levels)]
        levels = [*map(jnp.bitwise_or, levels, raised), raised[-1]]
    return levels


def _threshold_bits(model: Ising) -> Array:
    """Entry [b, k] is all ones or all zeros, and with k neighbours up, a spin goes up if its
    uniform is below the number whose bits, lowest first, are the entries [1:, k]. It also does if
    the two are equal and entry [0, k] is set, which is how a probability of 1 is written."""
    degree = 2 * len(model.shape)
    log_odds = 2 * model.beta * (model.coupling * jnp.arange(-degree, degree + 1, 2) + model.field)
    depth, unsigned = (24, np.uint32) if log_odds.dtype == np.float32 else (52, np.uint64)
    # Rounding the rarer outcome keeps up and down exactly symmetric.
    rare = jnp.round(jax.nn.sigmoid(-jnp.abs(log_odds)) * 2.0**depth).astype(unsigned)
    code = jnp.where(log_odds > 0, ~(rare << 1), rare << 1)
    return jnp.where((code >> lax.iota(unsigned, depth + 1)[:, None]) & 1 == 1, _ALL, np.uint32(0))


def _outcomes(key: Key, thresholds: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """For each number of neighbours that may be up, the words of spins that would then go up.

    It is one pass that keeps the random words in registers; storing them takes twice as long.
    """
    size = math.prod(shape)
    index = lax.iota(np.uint32, size).reshape(shape)
    counters = (index + np.uint32(block * size) for block in range(len(thresholds) // 2))
    words = key_words(key)
    noise = [word for x in counters for word in threefry(*words, np.uint32(Stream.VARIATE), x)]
    outcomes = []
    for column in thresholds.T:
        # The uniform is below so far if most of three are set: that it was before, the threshold's
        # bit, and `word`, which is its own bit inverted. Where the threshold's is set, all are held
        # inverted, so that a majority is always an AND.
        flips = column ^ jnp.append(column[1:], np.uint32(0))
        below = flips[0]
        for bit, flip, word in zip(column[1:], flips[1:], noise, strict=True):
            below = (below & (word ^ bit)) ^ flip
        outcomes.append(below)
    return computed_once(outcomes)


class PackedState(Node):
    """`rest` is the position without its spins. `down` is −1 in their type, unless the start had
    a value that is no spin: then it is that value, which thus survives to be refused."""

    colours: Colours
    down: Array
    rest: Position
    shape: tuple[int, ...] = static()
    on: On = static()

    @property
    def position(self) -> Position:
        return put(self.rest, self.on, unpack(self.colours, self.down, self.shape))


class PackedHeatBath(LatticeKernel):
    def start(self, position: Position) -> PackedState:
        spins = take(position, self.on)
        stray = jnp.abs(spins) != 1
        down = jnp.where(stray.any(), jnp.max(jnp.where(stray, spins, spins.min())), -1)
        rest = put(position, self.on, None)
        return PackedState(colours=pack(spins), down=down, rest=rest, shape=spins.shape, on=self.on)

    def refresh(self, state: PackedState, position: Position) -> PackedState:
        colours = pack(take(position, self.on))
        return state.replace(colours=colours, rest=put(position, self.on, None))

    def step(self, key: Key, state: PackedState) -> PackedState:
        colours = list(state.colours)
        outcomes = _outcomes(key, _threshold_bits(self.model), (2, *colours[0].shape))
        for colour in (0, 1):
            levels = _at_least(_neighbours(colours[1 - colour], colour, state.shape))
            new = outcomes[0][colour]
            for level, outcome in zip(levels, outcomes[1:], strict=True):
                new = _choose(level, outcome[colour], new)
            (colours[colour],) = computed_once([new])
        return state.replace(colours=tuple(colours))

    def traits(self) -> Traits:
        return Traits(label=str(self.on or "heat_bath"))
