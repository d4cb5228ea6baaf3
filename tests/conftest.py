"""Fixtures for every test."""

import ctypes
import gc
import json
import os
import platform
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from jaxmc.backend import compiling, derivatives, lifting
from jaxmc.backend.versions import enable_x64

SHARED = Path(__file__).parents[2] / "shared"

# Two thirds of the tests' time is XLA's compiler, which these flags halve. To test with XLA's own
# defaults, set XLA_FLAGS to nothing.
QUICK_FLAGS = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)

settings.register_profile("jaxmc", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("jaxmc")


def pytest_configure():
    """Give each parallel worker a core of its own, or their XLA thread pools fight over all."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


def pytest_addoption(parser):
    parser.addoption(
        "--update-counts",
        action="store_true",
        help="rewrite the counts in tests/host_waits.json instead of checking them",
    )


def read_shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the outside test data ../shared/{name} is absent")
    return json.loads((SHARED / name).read_text())


@pytest.fixture
def reference():
    """Exact answers to the worked problems."""
    return read_shared("reference.json")


@pytest.fixture
def float64():
    """JAX remembers how it narrowed a float64 NumPy array, so never close over the same one both
    with and without this fixture: make shared constants float32, or copy them."""
    with enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each float width in turn, as JAX's default."""
    with enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def quick_to_compile():
    """For tests that compile for seconds to run for milliseconds: skip LLVM's optimiser."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    """Trace the programs that an accelerator gets.

    JAX's caches of traces do not know of the pretence, so it comes with a setting that they do
    know of, and that nothing here depends on.
    """
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.numpy_rank_promotion("warn"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Following NumPy automatic rank promotion")
        yield


def give_memory_back():
    """The traces and programs that are kept would take gigabytes over the whole suite."""
    jax.clear_caches()
    compiling._recent.clear()
    for module in (compiling, derivatives, lifting):
        for cached in vars(module).values():
            getattr(cached, "cache_clear", lambda: None)()
    gc.unfreeze()
    gc.collect()
    if platform.libc_ver()[0] == "glibc":  # which keeps what was freed, unless asked
        ctypes.CDLL(None).malloc_trim(0)


@pytest.fixture(autouse=True, scope="module")
def _after_each_module():
    yield
    give_memory_back()


@pytest.fixture
def shares_no_program():
    """For large tests, whose programs the next one has no use for."""
    yield
    give_memory_back()


@pytest.fixture(autouse=True)
def _spare_the_garbage_collector():
    """JAX's caches hold many objects, which every full collection would walk again."""
    yield
    gc.freeze()
