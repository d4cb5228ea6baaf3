"""Run a traced function with NumPy, where that is over sooner than XLA could compile it.

On a CPU, XLA takes some 20 ms to compile each fusion, and NumPy a microsecond to start an
operation. The two agree to rounding, not in every bit, so the choice between them must depend
on the arguments alone: never on a clock, or on what happens to be compiled already.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxmc.backend.uncompiled.routine import Routine
from jaxmc.backend.uncompiled.translation import translate

__all__ = ["ONE_CALL_SECONDS", "Routine", "is_quick", "quickest", "translate"]

# An operation with no NumPy form is left to JAX, which compiles it by itself.
_MOST_LEFT_TO_JAX = 8

# What a repeated call may lose, which would have nothing to compile.
ONE_CALL_SECONDS = 0.1


def is_quick(routine: Routine, seconds: float = ONE_CALL_SECONDS) -> bool:
    most = _MOST_LEFT_TO_JAX * max(seconds / ONE_CALL_SECONDS, 1)
    return routine.seconds <= seconds and routine.left_to_jax <= most


def quickest(
    function: Callable[[list[Any]], list[Any]], types: Sequence[Any]
) -> Callable[..., Any]:
    """A function of a list of arrays with these types: by NumPy if that is quick, else compiled."""
    routine = translate(
        jax.make_jaxpr(function)([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types])
    )
    return routine.apply if is_quick(routine) else jax.jit(function)
