"""What the programs will run on."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

# What a CPU computes with directly. XLA rewrites operations on the other types.
NATIVE_TYPES = ("bool", "int32", "uint32", "int64", "uint64", "float32", "float64")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_blas_lock = threading.RLock()


@functools.cache
def blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def on_one_blas_thread() -> Iterator[None]:
    """BLAS's threads spin while they wait for each other. On a machine that is busy with anything
    else, factorising a small matrix then takes many times as long as on one thread."""
    with _blas_lock, blas_libraries().limit(limits=1):
        yield


def with_room_for_frames(work: Callable[..., Any], *args: Any) -> Any:
    """`work(*args)`. CPython keeps its frames in blocks of 16 kB, and maps and unmaps one each time
    that a call crosses the end of the last, which tracing does thousands of times. This frame asks
    for so large a block that all deeper ones fit in the rest of it."""
    return work(*args)


with_room_for_frames.__code__ = with_room_for_frames.__code__.replace(co_stacksize=2**15)


@functools.cache
def keep_freed_memory() -> None:
    """glibc gives freed memory back to the system, and faults it in again, until it has once seen
    a larger array freed. NumPy's temporaries of a megabyte then take half as long again."""
    np.empty(31 * 2**20, np.uint8)  # it takes no notice of one above 32 MB
