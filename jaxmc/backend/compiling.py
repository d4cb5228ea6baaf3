"""Compile the library's entry points, and keep only the recent programs."""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxmc.backend.pytree import is_traced

_CPU_OPTIONS = {
    # XLA stays at 256 bits unless asked. Processors without AVX-512 ignore the request.
    "xla_cpu_prefer_vector_width": 512,
    # Each piece costs time of its own, and XLA would cut a program into 32 for any processor.
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
}

# A quarter less time in the compiler. Only long loops over large arrays run slower, by up to 20%.
_LIGHT_OPTIMISATION = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}

KEPT_PROGRAMS = 64


@jax.jit
def _probe() -> int:
    return 0


def under_trace(*args: Any) -> bool:
    """Whether work on these arguments would be staged into a user's transformation."""
    return is_traced(args) or is_traced(_probe())


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes so many objects that Python would stop to walk its whole heap."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class Program:
    """A function compiled for arguments of one structure."""

    def __init__(self, function: Callable[..., Any], donated: int | None, heavy: bool) -> None:
        # JAX's caches hold functions weakly, so a fresh wrapper lets an evicted program be freed.
        # Otherwise a loop that makes a new closure for each call would keep thousands of them.
        @functools.wraps(function)
        def fresh(*args: Any) -> Any:
            with _without_collections():
                return function(*args)

        options = _CPU_OPTIONS if heavy else _CPU_OPTIONS | _LIGHT_OPTIMISATION
        self.jitted = jax.jit(
            fresh,
            donate_argnums=donated,
            keep_unused=donated is not None,
            compiler_options=options if jax.default_backend() == "cpu" else None,
        )
        self._compiling: threading.Thread | None = None
        self.wanted = False

    def compile_ahead(self, *args: Any) -> None:
        """Fill JAX's cache from another thread, which XLA does without the interpreter's lock."""
        with _without_collections():
            lowered = self.jitted.lower(*args)
        wide = jax.dtypes.canonicalize_dtype(float).itemsize > 4

        def work() -> None:
            # The context is thread-local. An error recurs in the call, where the user sees it.
            with jax.enable_x64(wide), contextlib.suppress(Exception):
                lowered.compile()

        compiling = threading.Thread(target=work, name="jaxmc-compile")
        compiling.start()
        self._compiling, self.wanted = compiling, True

    def __call__(self, *args: Any) -> Any:
        if self._compiling is not None:
            self._compiling.join()
            self._compiling = None
        self.wanted = True
        return self.jitted(*args)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _program(
    function: Callable[..., Any], signature: Any, donated: int | None, heavy: bool
) -> Program:
    return Program(function, donated, heavy)


def program(
    function: Callable[..., Any], *args: Any, donated: int | None = None, heavy: bool = False
) -> Program:
    """`function` for arguments like these. It takes over the buffers of the one numbered `donated`,
    which may be left out here if the others decide its shapes. `heavy` optimises it in full."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(getattr(x, "shape", ()) for x in leaves)
    return _program(function, (structure, shapes), donated, heavy)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit` with every argument a pytree; static settings go in `static` fields."""
    nested = jax.jit(function)  # JAX takes compiler options on the outermost program alone

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (nested if under_trace(args) else program(function, *args))(*args)

    return call


def shapes_from(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.eval_shape`, but remembered: tracing takes longer than a short run does."""
    if is_traced(args):
        return jax.eval_shape(function, *args)
    return program(function, *args).jitted.eval_shape(*args)
