import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc import groups
from tests.statistics import assert_mean


def test_a_scaling_keeps_its_target_far_along_the_orbit():
    def logdensity(x):  # log x is N(4, 1), which at the power 0.1 is 40 ± 10 along the orbit
        return -0.5 * (jnp.log(x) - 4) ** 2 - jnp.log(x)

    kernel = jaxmc.group_move(logdensity, groups.scaling(0.1), lambda f: jaxmc.random_walk(f, 20.0))

    def logs(key, start):
        return jnp.log(kernel(key, kernel.init(jnp.exp(start))).position)

    before = np.random.default_rng(0).normal(4, 1, 4096).astype(np.float32)
    keys = jax.random.split(jax.random.key(0), len(before))
    after = np.asarray(jax.jit(jax.vmap(logs))(keys, before))
    assert_mean(after[:, None], 4.0)
    assert np.mean(np.abs(after - before) > 0.01) > 0.3  # the acceptance rate is ½


def test_only_an_orbit_through_a_zero_is_cut_short():
    covers = jax.jit(groups.scaling([1, 0]).covers)
    assert covers(-50.0, np.float32([1e-20, 0]))
    assert not covers(50.0, np.float32([0, 1]))
