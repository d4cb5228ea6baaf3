"""Numbered saves of a pytree. A save exists once its group's metadata does, which comes last."""

import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.random.bits import is_key
from jaxmc.sampling.checkpoint import format_1
from jaxmc.sampling.checkpoint.identity import changes, is_current
from jaxmc.storage import files, zarr_files
from jaxmc.storage.trees import as_numpy, by_path

_CHUNK_BYTES = 2**26
_WRITERS = 4  # most of their time is spent waiting for the disk


def outline(tree: PyTree) -> dict[str, str]:
    return {name: f"{x.dtype}{list(x.shape)}" for name, x in by_path(tree).items()}


def _numbered(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("*") if path.name.isascii() and path.name.isdigit()]
    return sorted(found, key=lambda path: -int(path.name))


def write(folder: Path, tree: PyTree, facts: dict[str, Any]) -> Path:
    """Add a save of `tree`, whose leaves are the arrays `0`, `1`, … in the order of `leaves`."""
    save = folder / str(max((int(path.name) + 1 for path in _numbered(folder)), default=0))

    def write_leaf(number: int, array: np.ndarray) -> None:
        rows = min(len(array), _CHUNK_BYTES // max(1, array[:1].nbytes))
        writer = zarr_files.ArrayWriter(save / str(number), array.dtype, (rows, *array.shape[1:]))
        writer.write(array)
        writer.set_shape(array.shape)

    arrays = [np.atleast_1d(as_numpy(leaf)) for leaf in jax.tree.leaves(tree)]
    try:
        with ThreadPoolExecutor(_WRITERS) as pool:
            list(pool.map(write_leaf, range(len(arrays)), arrays))
        zarr_files.write_group(save, {**facts, "leaves": list(outline(tree).items())})
    except OSError:
        shutil.rmtree(save, ignore_errors=True)  # on a full disk, give the room back
        raise
    return save


def _is_of_this_release(save: Path) -> bool:
    try:
        return is_current(zarr_files.read_group(save) or {})
    except files.Damaged:  # unfinished, or of no use to any release
        return True


def keep_only(folder: Path, kept: list[Path]) -> None:
    """Those of other releases stay too, since this one may have had no use for a part of them."""
    for save in _numbered(folder):
        if save not in kept and _is_of_this_release(save):
            (save / zarr_files.METADATA).unlink(missing_ok=True)
            shutil.rmtree(save, ignore_errors=True)


def _like(array: Any, like: Any) -> Any:
    if is_key(like):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
    if getattr(like, "weak_type", False) and not like.shape:
        return jax.device_put(array.item())  # weak again, so nothing recompiles
    return array.astype(like.dtype, copy=False)


class Save:
    """A finished save, read whole. Its `arrays` and their `outline` are by path."""

    def __init__(self, path: Path) -> None:
        if (facts := zarr_files.read_group(path)) is None:
            raise files.Damaged(path, "it has lost its attributes")
        self.path, self.facts, self.phase, self.step = path, facts, facts["phase"], facts["step"]
        rename = str if "format" in facts else format_1.path_now
        self.outline: dict[str, str] = {rename(name): kind for name, kind in facts["leaves"]}
        self.arrays = {
            name: self._read(number, kind)
            for number, (name, kind) in enumerate(self.outline.items())
            if not name.startswith("probe/")
        }

    def _read(self, number: int, kind: str) -> np.ndarray:
        with zarr_files.reading(self.path / str(number)) as stored:
            array = stored[...] if stored.size else np.empty(stored.shape, stored.dtype)
            is_scalar = kind.endswith("[]") and not kind.startswith("key")
            return array.reshape(()) if is_scalar else array

    def under(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays at or below this path, by the rest of theirs."""
        return {
            name[len(prefix) + 1 :]: x
            for name, x in self.arrays.items()
            if f"{name}/".startswith(f"{prefix}/")
        }

    def misfits(self, prefix: str, template: PyTree) -> list[str]:
        """How the arrays under this path differ from the leaves of `template`."""
        now = outline({prefix: template})
        then = {k: x for k, x in self.outline.items() if f"{k}/".startswith(f"{prefix}/")}
        absent = dict.fromkeys(sorted(then.keys() ^ now.keys()), "absent")
        return changes(absent | then, absent | now)

    def filled(self, prefix: str, template: PyTree) -> PyTree:
        """`template`, with each leaf replaced that is saved under this path with the same type."""
        tree = {prefix: template}
        leaves = [
            _like(self.arrays[name], like) if self.outline.get(name) == kind else like
            for (name, kind), like in zip(outline(tree).items(), jax.tree.leaves(tree), strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(template), leaves)


def newest(folder: Path) -> Save | None:
    """The newest finished save that is whole."""
    damage = None
    for path in (x for x in _numbered(folder) if (x / zarr_files.METADATA).exists()):
        try:
            save = Save(path)
        except files.Damaged as error:
            damage = damage or error
            continue
        if damage:
            message = f"The newest save in {folder.parent} is damaged, so an earlier one is used."
            warnings.warn(message, stacklevel=2)
        return save
    if damage:
        raise damage
    return None
