import jax
import jax.numpy as jnp

from jaxmc.kernels.slice.line import MOST_SHRINKS, slice_along


def test_stepping_out_does_not_resume_once_shrinking_leaves_a_bound():
    def update(key):
        # Every evaluation is invalid, so that field counts them. Both ends start past the bounds.
        return slice_along(key, lambda t: jnp.nan * t, jnp.zeros(()), jnp.asarray(1e4), 32, (-1, 1))

    effort = jax.jit(update)(jax.random.key(0))[2]
    assert effort.invalid == effort.shrinks == MOST_SHRINKS
