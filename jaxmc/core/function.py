"""Take a user's function as an argument."""

from collections.abc import Callable
from typing import Any

from jaxmc.backend.function import Function, hold

__all__ = ["Function", "as_function", "evaluated", "hold", "optional_function"]


def as_function(name: str, function: Callable[..., Any]) -> Function:
    """Wrap the argument called `name`, which must be callable."""
    if isinstance(function, Function):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function, but it is a {type(function).__name__}.")
    return hold(function)


def optional_function(name: str, function: Callable[..., Any] | None) -> Function | None:
    return None if function is None else as_function(name, function)


def evaluated(function: Function, argument: Any) -> Any:
    """A call, in the form that `backend.compiling` traces and remembers."""
    return function(argument)
