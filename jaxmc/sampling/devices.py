"""Fit a run to the machine: groups of chains, threads, chunk lengths and room for a chunk's draws.

Every choice that can change a draw's rounding depends on shapes and on the machine alone: never on
a clock, a run's length or what it records.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.backend.batching import FEWEST_CHAINS_LAST
from jaxmc.backend.calls import foreign_cost
from jaxmc.backend.compiling import program
from jaxmc.backend.executable import Program
from jaxmc.backend.function import is_foreign
from jaxmc.backend.layout import Layout, fetched
from jaxmc.backend.machine import cores, on_cpu
from jaxmc.backend.memory import largest_batch
from jaxmc.backend.pytree import PyTree, one_chain, size_of
from jaxmc.core.kernel import Kernel
from jaxmc.core.types import KernelState

# Costs in a step, counted in numbers computed. From here on, one chain is better off alone on a
# core than in a vector; threads pay for themselves in a chunk; and they do so in a single step.
_COSTLY_CHAIN, _WORTH_THREADS, _WORTH_THREADS_EACH_STEP = 2**15, 2**18, 2**17

_CALLS_A_STEP, _COST_OF_A_VARIATE = 3, 100
_FEWEST_COLUMNS = 32  # a matrix with fewer takes no longer to read than the states do

# A state that is over this many times its position holds other positions, as a ladder does.
_STATE_FOR_A_POSITION = 7

# On a CPU, very many chains go through a chunk in groups that stay in the cache.
_FEWEST_FOR_CACHE, _CACHE_BYTES, _SMALLEST_GROUP, _LARGEST_GROUP = 2**14, 2**20, 1024, 8192

# A block of draws is transposed and copied out while it is still in the processor's cache. But
# every chunk copies the states too, so a block may grow to hold a few steps' worth.
_BLOCK_BYTES, _SMALL_BLOCK_BYTES, _LARGEST_BLOCK_BYTES = 2**22, 2**19, 2**28
_FEWEST_STEPS, _MOST_ROWS = 8, 4096

# NumPy transposes this many numbers in less time than XLA takes to compile a transpose.
_MOST_FOR_NUMPY = 2**21

# Off CPU each length of chunk is a program of its own, so there are two: a long one and one step.
_SAMPLING_STEPS, _WARMUP_STEPS, _LONGEST_LOOP = 100, 50, 1024
_ROWS_A_PIECE = 8


def step_cost(kernel: Kernel, states: KernelState) -> int:
    """About how many numbers one chain computes in a step, as far as its tracing has shown."""
    own, held = (
        sum(x.size for x in jax.tree.leaves(one_chain(y))) for y in (states.position, states)
    )
    numbers = max(own, held // _STATE_FOR_A_POSITION)
    return _CALLS_A_STEP * foreign_cost(kernel) + _COST_OF_A_VARIATE * numbers


def _has_large_matrix(kernel: Kernel) -> bool:
    """One that outgrows the cache is read once for all the chains of a group."""
    own = (x for x in jax.tree.leaves(kernel, is_leaf=is_foreign) if getattr(x, "ndim", 0) == 2)
    return any(size_of(x) > _CACHE_BYTES and min(x.shape) > _FEWEST_COLUMNS for x in own)


def arranged(
    layout: Layout, kernel: Kernel, states: KernelState, make: Callable[[Layout], Program]
) -> tuple[Layout, bool]:
    """`layout` in groups that keep every core busy and for which the program `make(layout)` fits
    in memory; and whether warmup needs those groups too."""
    chains, threads, size, costly = layout.chains, 1, layout.share, False
    cost = step_cost(kernel, states)
    if on_cpu() and layout.mesh is None and cost * chains >= _WORTH_THREADS:
        fewest = 1 if cost >= _COSTLY_CHAIN else FEWEST_CHAINS_LAST
        threads = max(1, min(cores(), chains // fewest))
        size = -(-chains // threads)
        costly = threads > 1 and fewest == 1 and cost * size >= _WORTH_THREADS_EACH_STEP
        is_alone = size < FEWEST_CHAINS_LAST and cost >= _WORTH_THREADS_EACH_STEP
        size = 1 if is_alone and not _has_large_matrix(kernel) else size
    if on_cpu() and layout.share >= _FEWEST_FOR_CACHE:
        in_cache = _CACHE_BYTES // size_of(one_chain(states))
        size = min(size, max(in_cache, _SMALLEST_GROUP), _LARGEST_GROUP)

    def in_groups(size: int) -> Layout:
        groups = -(-layout.share // size)
        return layout.replace(groups=min(groups + -groups % threads, layout.share), threads=threads)

    if on_host := make(in_groups(size)).executable.host_functions:
        # One call to the host serves all the chains of a thread.
        is_shared = on_cpu() and layout.mesh is None and all(x.is_thread_safe for x in on_host)
        threads = min(cores(), chains) if is_shared else 1
        size, costly = -(-layout.share // threads), threads > 1
    fitting = largest_batch(size, lambda size: make(in_groups(size)), threads)
    if step_cost(kernel, states) != cost:  # making the program showed more of the user's functions
        return arranged(layout, kernel, states, make)
    return in_groups(fitting), costly or fitting < size


def sampling_trips(step: int, stop: int, thin: int, rows: int) -> tuple[int, int]:
    """Off CPU: the draws of the next chunk, and the steps to each."""
    if thin > _LONGEST_LOOP:
        return 1, _LONGEST_LOOP if min(thin - step % thin, stop - step) >= _LONGEST_LOOP else 1
    draws = max(1, min(_SAMPLING_STEPS // thin, rows))
    return (draws, thin) if step % thin == 0 and draws * thin <= stop - step else (1, 1)


def warmup_trips(step: int, stop: int) -> tuple[int, int]:
    return 1, _WARMUP_STEPS if stop - step >= _WARMUP_STEPS else 1


def _chains_first(room: PyTree, block: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), block)


def pieces(block: PyTree) -> list[PyTree]:
    """A few rows each, with the chains first. Slices made afterwards would each be compiled."""
    rows = max((len(x) for x in jax.tree.leaves(block)), default=0)
    return [
        _chains_first(None, jax.tree.map(lambda x, at=at: x[at : at + _ROWS_A_PIECE], block))
        for at in range(0, rows, _ROWS_A_PIECE)
    ] or [block]


class Blocks:
    """Room for each group's draws in a chunk: `(rows, ..., chains)`, which a program takes over.

    They are reused, since on a CPU fresh memory for each chunk costs more than the steps do. An
    accelerator's come `in_pieces`, of which only those with draws are copied to the host.
    """

    def __init__(self, layout: Layout, draw: PyTree, thin: int, draws: int) -> None:
        self.layout, self._draw, self.rows = layout, draw, np.iinfo(np.int32).max
        if size := size_of(draw) * layout.share:
            # A group of a few chains copies its block in every call, to move or drop their axis.
            small = on_cpu() and layout.chains > 1 and layout.share < FEWEST_CHAINS_LAST
            usual = _SMALL_BLOCK_BYTES if small else _BLOCK_BYTES * (1 if on_cpu() else 16)
            rows = max(
                usual * layout.threads // (size * layout.groups),
                _FEWEST_STEPS if thin < _FEWEST_STEPS else 1,
            )
            most = min(_LARGEST_BLOCK_BYTES // (size * layout.groups), _MOST_ROWS)
            self.rows = max(1, min(rows, most, most if on_cpu() else _SAMPLING_STEPS))
        self.in_pieces = not on_cpu()
        self._spare: list[PyTree] = []
        self._rooms: list[PyTree] = []
        self._transpose: Program | None = None
        numbers = sum(x.size for x in jax.tree.leaves(draw)) * layout.chains * draws
        if numbers > _MOST_FOR_NUMPY and layout.mesh is None and not self.in_pieces:
            self._transpose = program(_chains_first, self.shapes(0), self.shapes(), donates=True)

    def shapes(self, chain_axis: int = -1) -> PyTree:
        def of_leaf(leaf: Any) -> jax.ShapeDtypeStruct:
            shape = [self.rows, *leaf.shape]
            shape.insert(chain_axis % (len(shape) + 1), self.layout.size)
            return jax.ShapeDtypeStruct(tuple(shape), leaf.dtype)

        return jax.tree.map(of_leaf, self._draw)

    def _take(self, spare: list[PyTree], chain_axis: int) -> PyTree:
        try:
            return spare.pop()
        except IndexError:
            shapes = self.shapes(chain_axis)
            return jax.tree.map(lambda x: self.layout.put(np.empty(x.shape, x.dtype)), shapes)

    def to_fill(self) -> PyTree:
        return self._take(self._spare, -1)

    def filled(self, block: PyTree, draws: int) -> PyTree:
        """Start whatever the host needs done to a block, without waiting for it."""
        if self.in_pieces:
            self._spare.append(block[0])
            block = block[1][: max(1, -(-draws // _ROWS_A_PIECE))]
            for leaf in jax.tree.leaves(block) if self.layout.mesh is None else ():
                leaf.copy_to_host_async()
        elif self._transpose:
            block, spare = self._transpose(self._take(self._rooms, 0), block), block
            self._spare.append(spare)
        return block

    def on_host(self, block: PyTree) -> PyTree:
        """What `filled` returned, as NumPy arrays `(chains, rows, ...)`."""
        if self.in_pieces:
            return jax.tree.map(lambda *x: np.concatenate(list(map(fetched, x)), axis=1), *block)
        return jax.tree.map(
            lambda x: np.moveaxis(fetched(x), 0 if self._transpose else -1, 0), block
        )

    def give_back(self, block: PyTree) -> None:
        """The host is done with what `filled` returned."""
        if not self.in_pieces:
            (self._rooms if self._transpose else self._spare).append(block)
