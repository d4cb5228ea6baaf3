"""Re-space a ladder to equal rejection rates (Syed and others 2022)."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation.schedule import Schedule
from jaxmc.core.tunables import Mean

# A pair that never rejects still gets this much of the barrier, so that rungs stay distinct.
_LEAST_REJECTION = 1e-3


@partial(jnp.vectorize, signature="(k),(p),()->(k)")
def respaced(betas: Array, rejection: Array, gain: Array) -> Array:
    """Move the inner rungs `gain` of the way to equal shares of the cumulative rejection."""
    rejection = jnp.maximum(rejection, _LEAST_REJECTION)
    barrier = jnp.concatenate([jnp.zeros(1, betas.dtype), jnp.cumsum(rejection)])
    even = barrier[-1] * jnp.linspace(0, 1, len(betas), dtype=betas.dtype)
    wanted = (barrier + gain * (even - barrier))[1:-1]
    pair = jnp.sum(barrier[1:-1] <= wanted[:, None], axis=1)
    share = (wanted - barrier[pair]) / rejection[pair]
    cold, hot = betas[pair], betas[pair + 1]
    # The barrier is close to linear in log β, which does not reach the rung at 0.
    inner = jnp.where(hot > 0, cold * (hot / cold) ** share, cold * (1 - share))
    new = betas.at[1:-1].set(inner)
    return jnp.where(jnp.all(new[1:] < new[:-1]), new, betas)


def update(
    betas: Array, window: Mean, pooled: Mean, chains: int, schedule: Schedule
) -> tuple[Array, Mean]:
    window = Mean(window.total + pooled.total, window.count + pooled.count)
    length = np.int32(max(8, 32 // chains))
    ends = schedule.ends_window(length)
    rejection = window.total / jnp.maximum(window.count, 1)
    # Half steps: the chains need time to follow their rungs.
    new = respaced(betas, rejection, (0.5 * schedule.gain(length)).astype(betas.dtype))
    return jnp.where(ends, new, betas), Mean(*(jnp.where(ends, 0, x) for x in window))
