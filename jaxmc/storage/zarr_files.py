"""Zarr groups and arrays, written atomically and read with their checksums."""

import contextlib
import functools
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.core.extras import require
from jaxmc.storage.files import Damaged, write_atomically

METADATA = "zarr.json"


def _checksum(facts: Any) -> int:
    return zlib.crc32(json.dumps(facts, sort_keys=True).encode())


def write_group(folder: Path, facts: dict[str, Any] | None = None) -> None:
    """Make `folder` a Zarr group with `facts` among its attributes."""
    attributes = {} if facts is None else {"jaxmc": facts, "jaxmc_crc32": _checksum(facts)}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_atomically(folder / METADATA, json.dumps(group, indent=1).encode())


def read_group(folder: Path) -> dict[str, Any] | None:
    """The facts that `write_group` wrote, or None for someone else's group."""
    try:
        attributes = json.loads((folder / METADATA).read_bytes()).get("attributes", {})
        facts, checksum = attributes.get("jaxmc"), attributes.get("jaxmc_crc32")
    except (OSError, ValueError, AttributeError) as error:
        raise Damaged(folder / METADATA, error) from None
    if (facts, checksum) != (None, None) and checksum != _checksum(facts):
        raise Damaged(folder / METADATA, "its checksum is wrong")
    return facts


def _present(key: str, content: Any) -> Any:
    if content is None:
        raise LookupError(f"its file {key} is missing")
    return content


@functools.cache
def _strict_store() -> Any:
    local: Any = require("zarr.storage", "checkpoint").LocalStore

    class Strict(local):
        """Zarr reads a lost chunk as if it held the fill value. Which of these two methods it
        calls depends on the user's configuration."""

        def get_sync(self, key: str, **options: Any) -> Any:
            return _present(key, super().get_sync(key, **options))

        async def get(self, key: str, *args: Any, **options: Any) -> Any:
            return _present(key, await super().get(key, *args, **options))

    return Strict


class ArrayWriter:
    """Writes a Zarr array whose chunks are plain little-endian numbers and their CRC-32C.

    Zarr's own writes do not wait for the disk, so they would not survive a power cut, and they
    copy each chunk several times.
    """

    def __init__(self, folder: Path, dtype: np.dtype, chunk: Sequence[int], **fields: Any) -> None:
        self.folder, self.chunk, self._fields = folder, [max(1, int(x)) for x in chunk], fields
        self._dtype = np.dtype(np.float32 if dtype.kind == "V" else dtype).newbyteorder("<")
        self._checksum = require("numcodecs", "checkpoint").CRC32C.checksum
        self._room = np.empty(math.prod(self.chunk) * self._dtype.itemsize + 4, np.uint8)

    def set_shape(self, shape: Sequence[int]) -> None:
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(shape),
            "data_type": self._dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"f": "NaN", "b": False, "c": [0.0, 0.0]}.get(self._dtype.kind, 0),
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "crc32c"},
            ],
        }
        write_atomically(self.folder / METADATA, json.dumps(metadata | self._fields).encode())

    def write(self, array: np.ndarray, *place: int) -> None:
        """A column of chunks down the first axis, at this `place` along the later axes."""
        numbers, rows = self._room[:-4].view(self._dtype).reshape(self.chunk), self.chunk[0]
        for first in range(0, len(array) if array.size else 0, rows):
            part = array[first : first + rows]
            if part.shape != numbers.shape:
                numbers[...] = np.nan if self._dtype.kind == "f" else 0
            numbers[tuple(map(slice, part.shape))] = part
            self._room[-4:].view("<u4")[0] = self._checksum(self._room[:-4])
            index = (first // rows, *place, *[0] * (array.ndim - 1 - len(place)))
            write_atomically(self.folder / chunk_name(index), self._room)


def chunk_name(index: Sequence[int]) -> str:
    return ".".join(map(str, ("c", *index)))


@contextlib.contextmanager
def reading(folder: Path) -> Iterator[Any]:
    """The array in `folder`. Whatever goes wrong in reading it is reported as damage."""
    zarr = require("zarr", "checkpoint")
    try:
        yield zarr.open_array(_strict_store()(folder, read_only=True), mode="r", zarr_format=3)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise Damaged(folder, error) from None
