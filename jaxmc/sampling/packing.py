"""On a CPU, a run's arrays stay *packed* between chunks: with the chain axis last, as in its loop.

Transposes inside the driver's program would run in every chunk, and take a third of its time to
compile. With several devices a packed array has a leading axis for them too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.backend.compiling import compiled, program
from jaxmc.backend.layout import Layout, moved
from jaxmc.backend.pytree import PyTree

# NumPy transposes this many numbers in less time than XLA takes to compile a transpose.
_MOST_FOR_NUMPY = 2**21


def own_share(layout: Layout, packed: PyTree) -> PyTree:
    """On one of the devices, its share without the device axis."""
    return packed if layout.mesh is None else jax.tree.map(lambda x: x[0], packed)


def as_share(layout: Layout, own: PyTree) -> PyTree:
    """The inverse of `own_share`."""
    return own if layout.mesh is None else jax.tree.map(lambda x: x[None], own)


@compiled
def _packed(layout: Layout, tree: PyTree) -> PyTree:
    def on_device(_: None, own: PyTree) -> Any:
        return None, as_share(layout, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), own))

    return layout.on_each_device(on_device, None, tree)[1]


def _unpacked(layout: Layout, tree: PyTree, room: PyTree = None) -> PyTree:
    def on_device(_: None, own: PyTree) -> Any:
        return None, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), own_share(layout, own))

    return layout.on_each_device(on_device, None, tree)[1]


def _for_numpy(layout: Layout, tree: PyTree, times: int = 1) -> bool:
    numbers = times * sum(leaf.size for leaf in jax.tree.leaves(tree))
    return layout.mesh is None and numbers <= _MOST_FOR_NUMPY


def pack(layout: Layout, tree: PyTree) -> PyTree:
    """From arrays that `layout` has placed."""
    return jax.device_put(moved(tree, 0, -1)) if _for_numpy(layout, tree) else _packed(layout, tree)


def unpack(layout: Layout, tree: PyTree) -> PyTree:
    if _for_numpy(layout, tree):
        return jax.device_put(moved(tree, -1, 0))
    return program(_unpacked, layout, tree)(layout, tree)


class Blocks:
    """Room for the draws of each chunk, which an unpacked run's program allocates for itself."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def to_fill(self) -> PyTree:
        return None

    def filled(self, block: PyTree) -> PyTree:
        """Start whatever the host needs done to a block, without waiting for it."""
        return block

    def on_host(self, block: PyTree) -> PyTree:
        """What `filled` returned, as NumPy arrays `(chains, rows, ...)`."""
        return self.layout.to_host(block)

    def give_back(self, block: PyTree) -> None:
        """The host is done with what `filled` returned."""


class PackedBlocks(Blocks):
    """Reused, since on a CPU fresh memory for each chunk costs more than the steps do."""

    def __init__(self, layout: Layout, draw: PyTree, rows: int, draws: int) -> None:
        self.layout, self._draw, self._rows = layout, draw, rows
        self._by_numpy = _for_numpy(layout, draw, layout.chains * draws)
        self._packed: list[PyTree] = []
        self._unpacked: list[PyTree] = []

    def _room(self, spare: list[PyTree], before: tuple[int, ...], after: tuple[int, ...]) -> PyTree:
        def allocate(leaf: Any) -> Any:
            return self.layout.empty((*before, self._rows, *leaf.shape, *after), leaf.dtype)

        return spare.pop() if spare else jax.tree.map(allocate, self._draw)

    def to_fill(self) -> PyTree:
        devices = () if self.layout.mesh is None else (self.layout.devices,)
        return self._room(self._packed, devices, (self.layout.share,))

    def filled(self, block: PyTree) -> PyTree:
        if self._by_numpy:
            return block
        layout = self.layout
        room = self._room(self._unpacked, (layout.devices * layout.share,), ())
        self._packed.append(block)
        return program(_unpacked, layout, block, room, donated=2)(layout, block, room)

    def on_host(self, block: PyTree) -> PyTree:
        if self._by_numpy:
            return jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), block)
        return super().on_host(block)

    def give_back(self, block: PyTree) -> None:
        (self._packed if self._by_numpy else self._unpacked).append(block)
