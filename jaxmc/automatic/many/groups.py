"""Run one program on many data sets, a group at a time, on every core or device."""

import functools
import queue
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxmc.backend.compiling import program
from jaxmc.backend.executable import Program, in_this_context
from jaxmc.backend.machine import cores, default_devices, on_cpu
from jaxmc.backend.memory import largest_batch
from jaxmc.backend.pytree import PyTree, rows, size_of

# On a CPU a group with this many bytes of data stays in the cache, within these limits on its size.
_BYTES_ON_CPU, _GROUP_ON_CPU, _GROUP_ON_ACCELERATOR = 2**18, (8, 128), 4096
_MOST_RETURNED = 2**28  # bytes, by one group

Found = TypeVar("Found")


class Groups:
    """`function(shared, numbers, own)`, whose last two have a leading axis of data sets, for
    arguments like these. `own` is of one data set, and there are `count` of them."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        shared: PyTree,
        own: PyTree,
        count: int,
        devices: Sequence[jax.Device] = (),
    ) -> None:
        # Naming the default device would compile the program for it again.
        default, first = jax.config.jax_default_device, default_devices()[0]  # type: ignore[attr-defined]
        self._devices = [default if x == first else x for x in devices or [first]]
        self._devices *= max(1, cores() // len(self._devices)) if on_cpu() else 1
        workers = len(self._devices)

        @functools.cache
        def make(size: int) -> Program:
            group = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), (np.uint32(0), own)
            )
            return program(function, shared, *group, one_core=on_cpu() and workers > 1)

        in_cache = 2 ** int(np.log2(np.clip(_BYTES_ON_CPU / size_of(own), *_GROUP_ON_CPU)))
        size = min(-(-count // workers), in_cache if on_cpu() else _GROUP_ON_ACCELERATOR)
        size = int(np.clip(size * _MOST_RETURNED // size_of(make(size).shapes), 1, size))
        self._size = largest_batch(size, make, workers if on_cpu() else 1)
        self._program = make(self._size)

    def each(
        self,
        shared: PyTree,
        numbers: np.ndarray,
        own: Callable[[np.ndarray], PyTree],
        reduce: Callable[[np.ndarray, PyTree], Found],
    ) -> Generator[Found]:
        """`reduce(numbers, results)` for each group of these data sets, in order."""
        idle = queue.SimpleQueue[jax.Device]()
        for device in self._devices:
            idle.put(device)

        def of_group(first: int) -> Found:
            chosen, device = numbers[first : first + self._size], idle.get()
            padded = np.resize(chosen, self._size)
            try:
                with jax.default_device(device):
                    results = self._program(shared, padded.astype(np.uint32), own(padded))
                    results = rows(results, slice(len(chosen)))
            finally:
                idle.put(device)
            return reduce(chosen, results)

        self._program.compile_ahead()
        pool = ThreadPoolExecutor(len(self._devices) * (1 if on_cpu() else 2), "jaxmc")
        try:
            yield from pool.map(in_this_context(of_group), range(0, len(numbers), self._size))
        finally:
            pool.shutdown(cancel_futures=True)
