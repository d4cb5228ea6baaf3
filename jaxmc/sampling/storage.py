"""Room for kept draws in the host's memory."""

import math
import os
from pathlib import Path

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree, size_of

_ALIGNMENT = 64  # JAX adopts an aligned NumPy array without copying it


def memory_limit() -> float:
    """The bytes that this process can hope for: the machine's, or its container's."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def check_room(size: int, what: str, advice: str) -> None:
    if size > 0.8 * (limit := memory_limit()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has {limit / 1e9:,.1f} GB "
            f"of memory. {advice}"
        )


def check_room_for_draws(draw: PyTree, chains: int, draws: int) -> None:
    check_room(
        size_of(draw) * chains * draws,
        f"{draws:,} draws of {chains:,} chains",
        "Keep fewer with thin=, keep less with record=, use a streaming recorder such as "
        "record=jaxmc.Moments(), or stream them to disk with checkpoint=.",
    )


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


class DrawsInMemory:
    """Arrays `(chains, draws, ...)`, filled block by block."""

    def __init__(self, draw: PyTree, chains: int, draws: int) -> None:
        check_room_for_draws(draw, chains, draws)
        self.arrays = jax.tree.map(lambda x: _aligned((chains, draws, *x.shape), x.dtype), draw)

    def write(self, start: int, block: PyTree) -> None:
        for array, rows in zip(jax.tree.leaves(self.arrays), jax.tree.leaves(block), strict=True):
            array[:, start : start + rows.shape[1]] = rows

    def read(self, draws: int) -> PyTree:
        """The first `draws` draws as JAX arrays, which stay off an accelerator until used."""
        try:
            host = jax.local_devices(backend="cpu")[0]
        except RuntimeError:
            host = jax.local_devices()[0]
        with jax.default_device(host):
            return jax.tree.map(lambda x: jax.device_put(x[:, :draws], may_alias=True), self.arrays)
