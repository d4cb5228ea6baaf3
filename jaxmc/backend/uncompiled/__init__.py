"""Run a traced function with NumPy, where that is over sooner than XLA could compile it.

On a CPU, XLA takes some 20 ms to compile each fusion, and NumPy a microsecond to start an
operation. The two agree to rounding, not in every bit, so the choice between them must depend
on the arguments alone: never on a clock, or on what happens to be compiled already.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxmc.backend.compiling import KEPT_PROGRAMS, compiled, program, under_trace
from jaxmc.backend.pytree import PyTree
from jaxmc.backend.uncompiled.routine import Routine
from jaxmc.backend.uncompiled.translation import translate

# An operation with no NumPy form is left to JAX, which compiles it by itself.
_MOST_LEFT_TO_JAX = 8

# What a repeated call may lose, which would have nothing to compile.
_SECONDS_FOR_ONE_CALL = 0.03


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _routine(jaxpr: Any) -> Routine:
    return translate(jaxpr)


def numpy_form(
    function: Callable[..., PyTree], *args: Any, seconds: float
) -> Callable[..., PyTree] | None:
    """`function` for arguments like these, unless a call is likely to take over `seconds`."""
    traced = program(function, *args).jitted.trace(*args)
    routine, structure = _routine(traced.jaxpr), jax.tree.structure(traced.out_info)
    # Tracers of a transformation, and other hidden inputs, are not among the arguments.
    fits = len(routine.dtypes) == len(jax.tree.leaves(args))
    if not fits or routine.seconds > seconds or routine.left_to_jax > _MOST_LEFT_TO_JAX:
        return None
    return lambda *args: jax.tree.unflatten(structure, routine.apply(jax.tree.leaves(args)))


def called_once(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `compiled`, for a function that a run calls once. It may return NumPy arrays."""
    otherwise = compiled(function)

    @functools.wraps(function)
    def call(*args: Any) -> PyTree:
        if jax.default_backend() != "cpu" or under_trace(args):
            return otherwise(*args)
        return (numpy_form(function, *args, seconds=_SECONDS_FOR_ONE_CALL) or otherwise)(*args)

    return call
