"""Room for kept draws in the host's memory."""

import math
import mmap
from collections.abc import Sequence
from typing import Protocol

import jax
import numpy as np

from jaxmc.backend.layout import Layout
from jaxmc.backend.memory import check_room
from jaxmc.backend.pytree import PyTree, size_of

_ALIGNMENT = 64  # JAX adopts an aligned NumPy array without copying it

# NumPy asks for huge pages, and each chain's first draw makes the system clear a whole one. That
# is a waste unless a chain has room for this many bytes, or is sure to fill what it has.
_MANY_HUGE_PAGES = 2**24


class Store(Protocol):
    """Where the driver puts the draws."""

    def write(self, start: int, stop: int, layout: Layout, blocks: Sequence[PyTree]) -> None:
        """Take the draws numbered `start` to `stop − 1`, from a block for each group."""

    def read(self, draws: int) -> PyTree:
        """The first `draws` draws of every chain."""

    def view(self, draws: int) -> PyTree:
        """The same for a look at them, with no copy if they are in memory."""


def _aligned(shape: tuple[int, ...], dtype: np.dtype, may_stop_early: bool) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if may_stop_early and size < shape[0] * _MANY_HUGE_PAGES:
        raw = np.frombuffer(mmap.mmap(-1, size + _ALIGNMENT, access=mmap.ACCESS_COPY), np.uint8)
    else:
        raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


class DrawsInMemory:
    """Arrays `(chains, draws, ...)`, filled block by block."""

    def __init__(self, draw: PyTree, chains: int, draws: int, may_stop_early: bool = False) -> None:
        check_room(
            size_of(draw) * chains * draws,
            f"{draws:,} draws of {chains:,} chains",
            "Keep fewer with thin=, keep less with record=, use a streaming recorder such as "
            "record=jaxmc.Moments(), or stream them to disk with checkpoint=.",
        )
        self.arrays = jax.tree.map(
            lambda x: _aligned((chains, draws, *x.shape), x.dtype, may_stop_early), draw
        )

    def write(self, start: int, stop: int, layout: Layout, blocks: Sequence[PyTree]) -> None:
        def copy(first: int, block: PyTree) -> None:
            for array, rows in zip(*map(jax.tree.leaves, (self.arrays, block)), strict=True):
                room = array[first : first + layout.size, start:stop]
                room[...] = rows[: len(room), : stop - start]

        if stop > start and jax.tree.leaves(self.arrays):
            layout.each(copy, blocks)

    def read(self, draws: int) -> PyTree:
        """The first `draws` draws as JAX arrays, which stay off an accelerator until used."""
        try:
            host = jax.local_devices(backend="cpu")[0]
        except RuntimeError:
            host = jax.local_devices()[0]
        with jax.default_device(host):
            return jax.tree.map(lambda x: jax.device_put(x[:, :draws], may_alias=True), self.arrays)

    def view(self, draws: int) -> PyTree:
        return jax.tree.map(lambda x: x[:, :draws], self.arrays)
