"""What the built-in recorders share: the function of the state that they watch."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.backend.pytree import Node, PyTree
from jaxmc.core.checks import describe
from jaxmc.core.function import Function, optional_function


class Watcher(Node):
    """A recorder of `of(state)`, or of the position if `of` is None."""

    of: Function | None

    def __init__(self, of: Callable[[Any], PyTree] | None) -> None:
        vars(self)["of"] = optional_function(f"The argument of {type(self).__name__}", of)

    def _for_chains(self, chains: int) -> Self:
        """This recorder, with a memory that suits a run of so many chains."""
        return self

    def _values(self, state: Any) -> PyTree:
        """What is watched, as floats of at least 32 bits."""
        watched = state.position if self.of is None else self.of(state)

        def convert(leaf: Any) -> jax.Array:
            numeric = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)
            if not numeric or jnp.iscomplexobj(leaf):
                raise TypeError(
                    f"{type(self).__name__} takes real numbers, but it was given {describe(leaf)}."
                )
            array = jnp.asarray(leaf)
            narrow = array.dtype.itemsize < 8
            return jax.lax.convert_element_type(array, np.float32 if narrow else np.float64)

        if not jax.tree.leaves(watched):
            raise TypeError(
                f"The function given to {type(self).__name__} must return numbers, "
                f"but it returned {describe(watched)}."
            )
        return jax.tree.map(convert, watched)
