"""What the programs will run on."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import jax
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
