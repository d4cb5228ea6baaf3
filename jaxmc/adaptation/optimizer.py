"""The user's optax optimizer, or the default one, as a function of arrays alone."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial

from jaxmc.backend.pytree import PyTree
from jaxmc.core.checks import check_optimizer
from jaxmc.core.function import Function, hold

Named = dict[str, Array]


@functools.cache
def _default() -> optax.GradientTransformation:
    """Adam, bold enough at first to mend a scale wrong by 10⁴ in some 40 steps.

    The large `eps` makes it plain gradient descent near the target, where normalising a small
    error would only keep the scale oscillating.
    """
    return optax.adam(lambda count: 0.5 / jnp.sqrt(1 + count / 20), b1=0.3, b2=0.95, eps=0.15)


def _update(optimizer: optax.GradientTransformation, logs: Named, *step: PyTree) -> PyTree:
    gradients, state = step
    updates, new = optimizer.update(gradients, state, logs)
    return updates, jax.tree.map(lambda x, old: jnp.asarray(x, jnp.result_type(old)), new, state)


def _apply(optimizer: optax.GradientTransformation | None, logs: Named, *step: PyTree) -> PyTree:
    optimizer = _default() if optimizer is None else optimizer
    try:
        return _update(optimizer, logs, *step) if step else optimizer.init(logs)
    except Exception as error:
        name = getattr(optimizer.update, "__qualname__", type(optimizer).__name__).partition(".")[0]
        raise TypeError(
            f"The optimizer {name} needs more than warmup gives it, which is a plain dict of "
            "parameters and their gradients, but no loss. It failed with "
            f"{type(error).__name__}: {error}. Use another, such as optax.adam(0.05)."
        ) from error


def as_optimizer(optimizer: optax.GradientTransformation | None) -> Function:
    """`(logs) -> state` starts it, and `(logs, gradients, state) -> (updates, state)` steps it."""
    return hold(Partial(_apply, None if optimizer is None else check_optimizer(optimizer)))
