"""Whether a gradient kernel can be used on a log density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmc.core.position import Position


def is_differentiable(logdensity: Callable[[Position], ArrayLike], position: Position) -> bool:
    """Whether JAX can trace the reverse-mode gradient at a position of floats like this one."""
    try:
        jax.eval_shape(jax.grad(lambda x: jnp.sum(logdensity(x)) * 1.0), position)
    except (NotImplementedError, ValueError):
        jax.eval_shape(lambda x: logdensity(x), position)  # the density's own error is raised
        return False
    return True
