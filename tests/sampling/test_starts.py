"""A start that we drew is drawn again if it is of no use; one that was given is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.sampling.chains import KEY, WALK
from tests.statistics import assert_estimates


def patchy(x):
    """N(0, 0.1²), whose gradient is NaN below −1, from the branch that is not taken."""
    return -50 * x**2 + jnp.where(x > 9, jnp.sqrt(x + 1), 0)


@pytest.mark.parametrize(
    "init", [0.0, jaxmc.dispersed(0.0), lambda key: 2 * jax.random.normal(key)]
)
def test_fit_draws_again_where_the_gradient_is_not_finite(init):
    assert_estimates(jaxmc.fit(KEY, patchy, init), x=0)


def test_sample_draws_dispersed_starts_again_and_keeps_them_dispersed():
    starts = jaxmc.sample(KEY, jaxmc.hmc(patchy), jaxmc.dispersed(0.0), 256, 0, 0).state.position
    assert -1 <= starts.min() < -0.9
    assert len(np.unique(starts)) == 256
    with pytest.raises(ValueError, match="gradient with respect to x is nan"):
        jaxmc.fit(KEY, patchy, -1.5)


def test_the_default_count_of_chains_is_no_wild_card():
    with pytest.raises(ValueError, match="chains is 4,096, but init has starts for 3"):
        jaxmc.sample(KEY, WALK, jaxmc.per_chain(np.zeros((3, 2))), chains=4096)


def test_a_chain_at_rest_gets_a_direction_in_float32():
    kernel = jaxmc.microcanonical(lambda x: -0.5 * x @ x)
    result = jaxmc.sample(KEY, kernel, np.zeros(10), 4096, 50, 20)
    assert np.all(np.ptp(result.draws, axis=1) > 0)
