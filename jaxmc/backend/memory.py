"""How much memory there is, and how large a batch a program can take within it."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jaxmc.backend.compiling import compiled, program
from jaxmc.backend.executable import Program
from jaxmc.backend.layout import map_numbers
from jaxmc.backend.machine import default_devices
from jaxmc.backend.pytree import PyTree, one_chain, under_trace

if sys.platform != "win32":
    import resource

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

# The share of the memory that a program may work in. The host's must also hold the draws.
_SHARE_OF_HOST, _SHARE_OF_DEVICE = 0.25, 0.6
_MOST_OF_ANY = 0.8

# A program with less than this in all its arrays together is not worth asking about.
_SURELY_SMALL = 2**26


def _physical_memory() -> float:
    if sys.platform != "win32":
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size, then the total
    return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf


def _cgroup_limits() -> Iterator[int]:
    """Slurm and systemd set a limit on some group above this process's own."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for group in (own := Path(path.lstrip("/")), *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((_CGROUPS / root / group / name).read_text())


@functools.cache
def _machine_limit() -> float:
    return min([_physical_memory(), *_cgroup_limits()])


def memory_limit() -> float:
    """The bytes that this process can hope for: the machine's, its container's or its job's."""
    limits = [_machine_limit()]
    if sys.platform != "win32":
        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits)


def _device_limit() -> float | None:
    return (jax.local_devices(backend=default_devices()[0].platform)[0].memory_stats() or {}).get(
        "bytes_limit"
    )


def check_room(size: int, what: str, advice: str, limit: float | None = None) -> None:
    """Refuse `size` bytes that the host, or a device with this `limit`, cannot hold."""
    place, limit = ("this machine", memory_limit()) if limit is None else ("the device", limit)
    if size > _MOST_OF_ANY * limit:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and {place} has {limit / 1e9:,.1f} GB of "
            f"memory. {advice}"
        )


def largest_batch(size: int, make: Callable[[int], Program], copies: int = 1) -> int:
    """The most rows, up to `size`, for which `copies` of the program `make(rows)` fit at once."""
    while (bound := make(size).executable.total_bytes) > _SURELY_SMALL:
        device = _device_limit()
        room = (_SHARE_OF_DEVICE * device if device else _SHARE_OF_HOST * memory_limit()) / copies
        if bound <= room or (need := make(size).executable.working_memory) <= room:
            break
        if size == 1:
            advice = "Sum the likelihood over batches of the data, with jax.lax.scan or lax.map."
            check_room(need, "One evaluation of the model", advice, device)
            break
        size = max(1, int(0.9 * size * room / need))
    return size


def once_in_batches(function: Callable[..., PyTree], shared: PyTree, rows: PyTree) -> PyTree:
    """`called_once(function)(shared, rows)`, for as many of the leading axis at a time as fit."""
    count = len(jax.tree.leaves(rows)[0])

    @functools.cache
    def make(size: int) -> Program:
        batch = jax.tree.map(lambda x: x.update(shape=(size, *x.shape)), one_chain(rows))
        return program(function, shared, rows if size == count else batch)

    if under_trace(shared, rows):
        return compiled(function)(shared, rows)
    size = largest_batch(count, make)
    call = make(size).for_calls()
    if size == count:
        return call(shared, rows)
    batches = []
    for first in range(0, count, size):
        picked = np.minimum(np.arange(first, first + size), count - 1)
        batch = map_numbers(lambda x, picked=picked: np.asarray(x)[picked], rows)
        batches.append(map_numbers(np.asarray, call(shared, batch)))
    return map_numbers(lambda *parts: np.concatenate(parts)[:count], *batches)
