"""Names for the kinds of value that pass through the library."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.pytree import PyTree

# A typed JAX key, or an old-style array of two uint32 words.
Key: TypeAlias = Array

# Where a chain is: an array, or a dict or other pytree of arrays.
Position: TypeAlias = PyTree

# The log of an unnormalised density at a position: a scalar, and −inf outside the support.
LogDensity: TypeAlias = Callable[[Position], ArrayLike]

# The `State` of whichever kernel is at hand. Use `StateT` where the same class goes in and out.
KernelState: TypeAlias = PyTree
StateT = TypeVar("StateT", bound=KernelState)

# A `Kernel`, or a plain function `(key, state) -> state`.
KernelLike: TypeAlias = Callable[[Key, KernelState], KernelState]

# A NumPy or JAX array, or a Python number or nested list that stands for one.
Numbers: TypeAlias = Any

# One number for all coordinates, or a pytree shaped like the part of the position that moves.
PerCoordinate: TypeAlias = PyTree
