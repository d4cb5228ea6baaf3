"""A user's callable held as a pytree: its arrays are leaves, and the rest is static."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.backend.pytree import Node, static


class _Constant:
    """A static value, compared by equality if it can be hashed and by identity if not."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._identity == other._identity


def _is_data(leaf: Any) -> bool:
    # Python integers and booleans stay static: functions use them as sizes and switches.
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


class Function(Node):
    """Calls what it wraps. New data of the same shape does not recompile."""

    data: tuple[Any, ...]
    structure: Any = static()
    constants: tuple[_Constant | None, ...] = static()

    @property
    def wrapped(self) -> Any:
        """The callable as the user gave it."""
        data = iter(self.data)
        leaves = [next(data) if fixed is None else fixed.value for fixed in self.constants]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # NumPy data could not be indexed by a traced value.
        data = [jax.numpy.asarray(x) if isinstance(x, np.ndarray) else x for x in self.data]
        return self.replace(data=tuple(data)).wrapped(*args, **kwargs)

    def __repr__(self) -> str:
        wrapped = self.wrapped
        return getattr(wrapped, "__name__", type(wrapped).__name__)


def as_function(name: str, function: Callable[..., Any]) -> Function:
    """Wrap the argument called `name`, which must be callable."""
    if isinstance(function, Function):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function, but it is a {type(function).__name__}.")
    return hold(function)


def hold(value: Any) -> Function:
    """Wrap any object, so that it can be passed to a compiled function."""
    leaves, structure = jax.tree.flatten(value)
    return Function(
        data=tuple(leaf for leaf in leaves if _is_data(leaf)),
        structure=structure,
        constants=tuple(None if _is_data(leaf) else _Constant(leaf) for leaf in leaves),
    )


def optional_function(name: str, function: Callable[..., Any] | None) -> Function | None:
    return None if function is None else as_function(name, function)
