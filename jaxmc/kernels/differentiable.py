"""Whether a gradient kernel can be used on a log density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.compiling import jaxpr_of
from jaxmc.backend.derivatives import has_known_derivatives
from jaxmc.backend.pytree import is_float
from jaxmc.core.function import as_function, evaluated
from jaxmc.core.position import Position


def is_differentiable(
    logdensity: Callable[[Position], ArrayLike], position: Position, order: int = 1
) -> bool:
    """Whether JAX can trace reverse-mode derivatives of this `order` in the floats of a position
    like this one."""
    # Tracing a gradient takes time, so it is tried only on what may have none.
    if has_known_derivatives(jaxpr_of(evaluated, as_function("logdensity", logdensity), position)):
        return True

    def of_floats(floats: list[Array]) -> Array:
        moving = iter(floats)
        moved = jax.tree.map(lambda x: next(moving) if is_float(x) else x, position)
        return jnp.sum(logdensity(moved)) * 1.0

    def derivative(floats: list[Array], order: int = order) -> Array:
        if not order:
            return of_floats(floats)
        return sum(map(jnp.sum, jax.grad(derivative)(floats, order - 1)), jnp.zeros(()))

    try:
        jax.eval_shape(derivative, list(filter(is_float, jax.tree.leaves(position))))
    except (NotImplementedError, ValueError):
        return False
    return True
