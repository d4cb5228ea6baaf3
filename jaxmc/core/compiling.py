"""Compile the library's entry points, and keep only the recent programs."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxmc.core.pytree import is_traced

# XLA stays at 256 bits unless asked. Processors without AVX-512 ignore the request.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

KEPT_PROGRAMS = 32


@jax.jit
def _probe() -> int:
    return 0


def under_trace(*args: Any) -> bool:
    """Whether work on these arguments would be staged into a user's transformation."""
    return is_traced(args) or is_traced(_probe())


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _program(function: Callable[..., Any], signature: Any) -> Any:
    # JAX's caches hold functions weakly, so a fresh wrapper lets an evicted program be freed.
    # Otherwise a loop that makes a new closure for each call would keep thousands of them.
    @functools.wraps(function)
    def fresh(*args: Any) -> Any:
        return function(*args)

    options = CPU_OPTIONS if jax.default_backend() == "cpu" else None
    return jax.jit(fresh, compiler_options=options)


def program(function: Callable[..., Any], *args: Any) -> Any:
    """The jitted form of `function` for arguments of this structure."""
    leaves, structure = jax.tree.flatten(args)
    return _program(function, (structure, tuple(getattr(x, "shape", ()) for x in leaves)))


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
    return program(function, *args).eval_shape(*args)
