"""Kept draws on disk: one Zarr array `(chain, draw, ...)` for each entry."""

import math
import re
import sys
import unicodedata
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc.backend import memory
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import PyTree, named_leaves, size_of
from jaxmc.sampling.hosts import together
from jaxmc.sampling.storage import DrawsInMemory
from jaxmc.storage import files, zarr_files

_CHUNK_BYTES = 2**24
_LARGEST_CHUNK_BYTES = 2**27
_LONGEST_NAME = 48  # characters, of up to four bytes each

# The first letter of a device's name, with or without an extension; and a final dot.
_FORBIDDEN_ON_WINDOWS = re.compile(
    r"^(?=(?:con|prn|aux|nul|(?:com|lpt)[0-9¹²³])(?:\.|$)).|\.$", re.IGNORECASE
)

# Draws that would take more than this share of the memory stay on disk.
_LOADED_SHARE = 0.25


def array_names(entries: list[str], folder: Path | None = None) -> list[str]:
    """Names that are safe, and distinct, on this file system. Other characters become `%XX`.

    What only Windows forbids is escaped only there, or if `folder` was written there.
    """

    def folded(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold()

    def escaped(match: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in match[0].encode(errors="surrogatepass"))

    taken, names = (
        {"", "chain", "draw", zarr_files.METADATA, zarr_files.METADATA + files.PARTIAL},
        [],
    )
    for entry in entries:
        name = re.sub(r"[^\w.\[\]-]|^\.|\.$|^_(?=_)", escaped, entry)[:_LONGEST_NAME]
        on_windows = _FORBIDDEN_ON_WINDOWS.sub(escaped, name)
        if sys.platform == "win32" or (folder is not None and (folder / on_windows).is_dir()):
            name = on_windows
        base, number = name, 1
        while folded(name) in taken or re.search(r"_dim_\d+$", name):
            name, number = f"{base}~{number}", number + 1
        taken.add(folded(name))
        names.append(name)
    return names


def rows_of_chunk(draw: PyTree, chains: int, draws: int) -> int:
    return max(1, min(_CHUNK_BYTES // max(1, size_of(draw) * chains), max(draws, 256)))


class StoredDraws:
    """An entry's draws `(chains, draws, ...)` on disk. Indexing reads them, as a NumPy array."""

    def __init__(self, folder: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._folder, self.shape, self.dtype, self.ndim = folder, shape, dtype, len(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        """Takes integers, slices with a positive step, and `...`."""
        index = index if isinstance(index, tuple) else (index,)
        if not all(x is Ellipsis or isinstance(x, int | np.integer | slice) for x in index):
            raise TypeError("Draws on disk are indexed by integers and slices. Slice them first.")
        shape = np.broadcast_to(0, self.shape)[index].shape
        memory.check_room(
            math.prod(shape) * self.dtype.itemsize, "These draws", "Read a smaller slice."
        )
        if not math.prod(shape):
            return np.empty(shape, self.dtype)
        gap = index.index(Ellipsis) if Ellipsis in index else len(index)
        given = (*index[:gap], *index[gap + 1 :])
        index = (*given[:gap], *[slice(None)] * (self.ndim - len(given)), *given[gap:])
        # Counted from this run's end, since the array may have grown since.
        spans = [range(length)[at] for length, at in zip(self.shape, index, strict=True)]
        if any(isinstance(span, range) and span.step < 0 for span in spans):
            raise ValueError("Draws on disk are read forwards. Slice them, then reverse the slice.")
        index = tuple(x if isinstance(x, int) else slice(x.start, x.stop, x.step) for x in spans)
        with zarr_files.reading(self._folder) as stored:
            return np.asarray(stored[index]).reshape(shape).astype(self.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"StoredDraws({self.dtype}{list(self.shape)} in {self._folder})"


class DrawsOnDisk:
    """Draws gather in memory: all of them if they fit with ease, and otherwise one chunk's.

    A chunk is written when it is full, by another thread, and at each save.
    """

    def __init__(self, folder: Path, draw: PyTree, chains: int, rows: int, draws: int) -> None:
        self.folder, self.draw, self.chains, self.rows = folder, draw, chains, rows
        self._entries = named_leaves(draw)
        self._folders = [folder / name for name in array_names(list(self._entries), folder)]
        self._arrays = list(map(self._array, self._folders, self._entries))
        self._holds_all = self._fits(draws)
        self._buffer = DrawsInMemory(draw, chains, draws if self._holds_all else rows)
        self._first = self._held = self._written = 0  # counts of draws; the buffer starts at _first
        self._writer, self._writes = ThreadPoolExecutor(1), deque[Future[None]]()

    def close(self) -> None:
        self._writer.shutdown(cancel_futures=True)

    def _array(self, folder: Path, entry: str) -> zarr_files.ArrayWriter:
        like = self._entries[entry]
        chains = min(self.chains, _LARGEST_CHUNK_BYTES // max(1, size_of(like) * self.rows))
        axes = [f"{folder.name}_dim_{axis}" for axis in range(len(like.shape))]
        return zarr_files.ArrayWriter(
            *(folder, like.dtype, (chains, self.rows, *like.shape)),
            dimension_names=["chain", "draw", *axes],
            attributes={"long_name": entry},
        )

    def create(self) -> None:
        zarr_files.write_group(self.folder)
        self._write_chunk(0, 0, 0)

    def _stored(self, draws: int) -> PyTree:
        arrays = [
            StoredDraws(folder, (self.chains, draws, *like.shape), like.dtype)
            for folder, like in zip(self._folders, self._entries.values(), strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(self.draw), arrays)

    def reopen(self, draws: int) -> None:
        """Continue after the first `draws` draws, having seen that all their files are whole."""
        for folder in self._folders:
            with zarr_files.reading(folder) as stored:
                if stored.shape[1] < draws:
                    raise ValueError(f"it holds {stored.shape[1]:,} draws of {draws:,}")
                size = math.prod(stored.chunks) * stored.dtype.itemsize + 4
                counts = (*stored.cdata_shape[:1], -(-draws // self.rows), *stored.cdata_shape[2:])
                for place in np.ndindex(counts if stored.size else (0,)):
                    name = zarr_files.chunk_name(place)
                    if (folder / name).stat().st_size != size:
                        raise ValueError(f"its file {name} has the wrong length")
        self._held = self._written = draws
        if self._holds_all:
            self._load(0, draws, self._buffer)
            return
        self._first = draws - draws % self.rows
        self._load(self._first, draws, self._buffer)

    def write(self, start: int, stop: int, layout: Layout, blocks: Sequence[PyTree]) -> None:
        while self._held < stop:
            end = min(stop, (self._held // self.rows + 1) * self.rows)
            rest = jax.tree.map(lambda x: x[:, self._held - start :], list(blocks))
            self._buffer.write(self._held - self._first, end - self._first, layout, rest)
            self._held = end
            if end % self.rows == 0:
                self.flush(wait=not self._holds_all)

    def _write_chunk(self, start: int, stop: int, first: int) -> None:
        for array, buffer in zip(self._arrays, jax.tree.leaves(self._buffer.arrays), strict=True):
            array.write(buffer[:, start - first : stop - first], start // self.rows)
            array.set_shape((self.chains, stop, *buffer.shape[2:]))

    def flush(self, wait: bool = True) -> None:
        """Write the last chunk, in place of an earlier and shorter copy of it."""
        if self._written < self._held and jax.process_index() == 0:
            limits = self._written - self._written % self.rows, self._held, self._first
            self._writes.append(self._writer.submit(self._write_chunk, *limits))
        self._written = self._held
        with together():
            while self._writes and (wait or self._writes[0].done()):
                self._writes[0].result()  # a failed write stays, so that no save can follow it
                self._writes.popleft()
        if not self._holds_all:
            self._first = self._held - self._held % self.rows

    def _fits(self, draws: int) -> bool:
        return size_of(self.draw) * self.chains * draws <= _LOADED_SHARE * memory.memory_limit()

    def _load(self, first: int, draws: int, into: DrawsInMemory) -> None:
        for start in range(first, draws, self.rows):
            wanted, stop = slice(start, start + self.rows), min(start + self.rows, draws)
            block = jax.tree.map(lambda x, wanted=wanted: x[:, wanted], self._stored(draws))
            into.write(start - first, stop - first, Layout(chains=self.chains), [block])

    def read(self, draws: int) -> PyTree:
        """JAX arrays if they fit in memory with ease, and otherwise `StoredDraws`."""
        if self._holds_all:
            return self._buffer.read(draws)
        self.flush()
        if not self._fits(draws):
            return self._stored(draws)
        loaded = DrawsInMemory(self.draw, self.chains, draws)
        self._load(0, draws, loaded)
        return loaded.read(draws)

    def view(self, draws: int) -> PyTree:
        return self._buffer.view(draws) if self._holds_all else self.read(draws)
