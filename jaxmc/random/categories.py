"""Draws from a finite set, by the largest of the logits plus Gumbel noise."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.random.arguments import Sizes, joint_shape, own_float_type, promotion, real_array
from jaxmc.random.bits import Shape, check_key, random_bits
from jaxmc.random.counts import INVALID
from jaxmc.random.elementary import fine_uniform_from_bits
from jaxmc.random.series import log1p_remainder


def _scores(key: Array, logits: Array, shape: Sizes) -> Array:
    """Noisy logits with the categories first. Large logits are centred, or noise is lost."""
    logits = lax.expand_dims(logits, range(1, len(shape) + 2 - logits.ndim))
    bits = random_bits(key, (len(logits), *shape), 8 * logits.dtype.itemsize)
    # A rare category wins on a tiny waiting time, so that end gets the fine resolution.
    waiting = -log1p_remainder(-fine_uniform_from_bits(bits), 0)
    return logits - logits.max(0) - jnp.log(waiting)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _categorical(key: Array, logits: Array, axis: int, shape: Sizes, replace: bool) -> Array:
    logits = jnp.moveaxis(lax.stop_gradient(logits), axis, 0)
    usable = (logits < jnp.inf).all(0) & (logits > -jnp.inf).any(0)
    if replace:
        return jnp.where(usable, lax.argmax(_scores(key, logits, shape), 0, np.int32), INVALID)
    batch = shape[len(shape) + 1 - logits.ndim :]
    wanted = int(np.prod(shape[: len(shape) - len(batch)]))
    if wanted > len(logits):
        raise ValueError(
            f"shape={shape} asks for {wanted} draws without replacement, "
            f"but logits has only {len(logits)} categories."
        )
    best, chosen = lax.top_k(jnp.moveaxis(_scores(key, logits, batch), 0, -1), wanted)
    return jnp.moveaxis(
        jnp.where(usable[..., None] & (best > -jnp.inf), chosen, INVALID), -1, 0
    ).reshape(shape)


@promotion()
def categorical(
    key: Array,
    logits: ArrayLike,
    axis: int = -1,
    shape: Shape | None = None,
    replace: bool = True,
) -> Array:
    """Indices along `axis` with probabilities ∝ exp(logits), as int32.

    A logit of −∞ is never drawn. The draw is −1 if a logit is NaN or +∞, or if none is finite.
    With `replace=False`, draws along the leading axes of `shape` all differ.

    Args:
        key: a JAX key.
        logits: log probabilities, up to a constant.
        axis: the axis of `logits` that lists the categories.
        shape: of the result; by default that of `logits` without `axis`.
        replace: whether a category can be drawn again.

    >>> import jax, jaxmc
    >>> int(jaxmc.random.categorical(jax.random.key(0), [-float("inf"), 3.0]))
    1
    """
    check_key(key)
    logits = real_array("logits", logits, own_float_type(logits))
    if not -logits.ndim <= axis < logits.ndim or logits.shape[axis] == 0:
        raise ValueError(
            f"logits must have categories along axis={axis}, but it has shape {logits.shape}."
        )
    axis %= logits.ndim
    batch = logits.shape[:axis] + logits.shape[axis + 1 :]
    shape = joint_shape(shape, {"logits": batch}, "batch shape")
    return _categorical(key, logits, axis, shape, replace)
