"""Compile the library's entry points, and keep only the recent programs."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxmc.core.pytree import is_traced

# XLA stays at 256 bits unless asked. Processors without AVX-512 ignore the request.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

KEPT_PROGRAMS = 64


@jax.jit
def _probe() -> int:
    return 0


def under_trace(*args: Any) -> bool:
    """Whether work on these arguments would be staged into a user's transformation."""
    return is_traced(args) or is_traced(_probe())


class Program:
    """A function compiled for arguments of one structure."""

    def __init__(self, function: Callable[..., Any], donated: int | None) -> None:
        # JAX's caches hold functions weakly, so a fresh wrapper lets an evicted program be freed.
        # Otherwise a loop that makes a new closure for each call would keep thousands of them.
        @functools.wraps(function)
        def fresh(*args: Any) -> Any:
            return function(*args)

        self.jitted = jax.jit(
            fresh,
            donate_argnums=donated,
            keep_unused=donated is not None,
            compiler_options=CPU_OPTIONS if jax.default_backend() == "cpu" else None,
        )
        self._compiling: threading.Thread | None = None
        self.wanted = False

    def compile_ahead(self, *args: Any) -> None:
        """Fill JAX's cache from another thread, which XLA does without the interpreter's lock."""
        lowered, wide = self.jitted.lower(*args), jax.dtypes.canonicalize_dtype(float).itemsize > 4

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
def _program(function: Callable[..., Any], signature: Any, donated: int | None) -> Program:
    return Program(function, donated)


def program(function: Callable[..., Any], *args: Any, donated: int | None = None) -> Program:
    """`function` for arguments like these. It takes over the buffers of the one numbered `donated`,
    which may be left out here if the others decide its shapes."""
    leaves, structure = jax.tree.flatten(args)
    return _program(function, (structure, tuple(getattr(x, "shape", ()) for x in leaves)), donated)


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
