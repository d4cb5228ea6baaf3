"""What the processes of a `jax.distributed` run settle together, between chunks."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils


def agreed(value: int) -> int:
    """The first process's `value`: clocks differ, and all must make the same calls."""
    if jax.process_count() == 1:
        return value
    return int(multihost_utils.broadcast_one_to_all(np.int32(value)))


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Wait for every process at the end. If one raised all do, instead of waiting for ever."""
    if jax.process_count() == 1:
        yield
        return
    try:
        yield
    except Exception:
        multihost_utils.process_allgather(np.int32(1))
        raise
    failed = np.flatnonzero(multihost_utils.process_allgather(np.int32(0)))
    if len(failed):
        raise RuntimeError(f"Process {failed[0]} could not use the checkpoint; its error says why.")
