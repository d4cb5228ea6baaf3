"""NUTS builds the same trajectories in the form that accelerators get."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc


def test_merging_all_heights_at_once_changes_no_trajectory(float64, request):
    kernel = jaxmc.nuts(lambda x: -0.5 * jnp.sum((x / np.array([1, 3, 9])) ** 2), 0.6, max_depth=5)
    keys = jax.random.split(jax.random.key(0), 512)
    starts = np.random.default_rng(0).normal(size=(512, 3))

    def stepped():
        return jax.jit(jax.vmap(lambda key, x: kernel(key, kernel.init(x))))(keys, starts)

    usual = stepped()
    request.getfixturevalue("as_if_on_a_gpu")
    other = stepped()
    assert {3, 7, 15, 31} < set(usual.leapfrogs.tolist())
    assert np.array_equal(other.leapfrogs, usual.leapfrogs)
    assert np.allclose(other.position, usual.position, atol=1e-9)
