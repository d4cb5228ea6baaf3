"""What the programs will run on."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import jax
from threadpoolctl import ThreadpoolController

from jaxmc.random.platform import on_cpu as on_cpu
from jaxmc.random.platform import platform

Call = TypeVar("Call", bound=Callable[..., Any])

# What a CPU computes with directly. XLA rewrites operations on the other types.
NATIVE_TYPES = ("bool", "int32", "uint32", "int64", "uint64", "float32", "float64")


def default_devices() -> list[jax.Device]:
    """All of JAX's default kind, unless `jax.default_device` names another kind."""
    return jax.devices(None if platform() == jax.default_backend() else platform())


def on_its_devices(function: Call) -> Call:
    """A call whose programs are made for the kind of its `devices`, and not for JAX's default."""

    @functools.wraps(function)
    def call(*args: Any, devices: Any = None, **kwargs: Any) -> Any:
        devices = list(devices) if isinstance(devices, Iterable) else devices
        first = devices[0] if isinstance(devices, list) and devices else None
        if not isinstance(first, jax.Device) or first.platform == platform():
            return function(*args, devices=devices, **kwargs)
        with jax.default_device(jax.local_devices(backend=first.platform)[0]):
            return function(*args, devices=devices, **kwargs)

    return cast(Call, call)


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
