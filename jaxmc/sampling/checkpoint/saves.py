"""Numbered saves of a pytree. A save exists once its group's metadata does, which comes last."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.random.bits import is_key
from jaxmc.sampling.checkpoint import files

_CHUNK_BYTES = 2**26
_WRITERS = 4  # most of their time is spent waiting for the disk


def by_path(tree: PyTree) -> dict[str, Any]:
    """Each leaf under a name such as `chains/states/position/beta`."""
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        while name in named:
            name += "'"
        named[name] = leaf
    return named


def as_numpy(leaf: Any) -> np.ndarray:
    """A typed key as its words, and a float type that Zarr lacks, such as bfloat16, as float32."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def outline(tree: PyTree) -> dict[str, str]:
    return {name: f"{x.dtype}{list(x.shape)}" for name, x in by_path(tree).items()}


def _numbered(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("*") if path.name.isascii() and path.name.isdigit()]
    return sorted(found, key=lambda path: -int(path.name))


def complete(folder: Path) -> list[Path]:
    """The finished saves, newest first."""
    return [path for path in _numbered(folder) if (path / files.METADATA).exists()]


def write(folder: Path, tree: PyTree, facts: dict[str, Any]) -> Path:
    """Add a save of `tree`, whose leaves are the arrays `0`, `1`, … in the order of `leaves`."""
    save = folder / str(max((int(path.name) + 1 for path in _numbered(folder)), default=0))

    def write_leaf(number: int, array: np.ndarray) -> None:
        rows = min(len(array), _CHUNK_BYTES // max(1, array[:1].nbytes))
        writer = files.ArrayWriter(save / str(number), array.dtype, (rows, *array.shape[1:]))
        writer.write(array)
        writer.set_shape(array.shape)

    arrays = [np.atleast_1d(as_numpy(leaf)) for leaf in jax.tree.leaves(tree)]
    try:
        with ThreadPoolExecutor(_WRITERS) as pool:
            list(pool.map(write_leaf, range(len(arrays)), arrays))
        files.write_group(save, {**facts, "leaves": list(outline(tree).items())})
    except OSError:
        shutil.rmtree(save, ignore_errors=True)  # on a full disk, give the room back
        raise
    return save


def keep_only(folder: Path, kept: list[Path]) -> None:
    for save in _numbered(folder):
        if save not in kept:
            (save / files.METADATA).unlink(missing_ok=True)
            shutil.rmtree(save, ignore_errors=True)


def read(save: Path, leaves: list[list[str]], template: PyTree) -> PyTree:
    """The saved leaves, matched by path to those of `template`, and in its structure."""
    numbers = {name: number for number, (name, _) in enumerate(leaves)}
    found = []
    for name, like in by_path(template).items():
        if name not in numbers:  # a field that is newer than the save
            found.append(like)
            continue
        shape = jax.random.key_data(like).shape if is_key(like) else like.shape
        with files.reading(save / str(numbers[name])) as stored:
            array: Any = (stored[...] if stored.size else np.empty(0)).reshape(shape)
        if is_key(like):
            found.append(jax.random.wrap_key_data(array, impl=jax.random.key_impl(like)))
        elif getattr(like, "weak_type", False) and not shape:
            found.append(jax.device_put(array.item()))  # weak again, so nothing recompiles
        else:
            found.append(array.astype(like.dtype, copy=False))
    return jax.tree.unflatten(jax.tree.structure(template), found)
