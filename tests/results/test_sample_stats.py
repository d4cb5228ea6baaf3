"""What the sampler did at each draw."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmc
from tests.sampling.chains import KEY, gaussian
from tests.statistics import assert_mean

STATS = jaxmc.SampleStats()
pytestmark = pytest.mark.usefixtures("quick_to_compile")


@pytest.mark.parametrize(
    "method",
    [jaxmc.hmc, *(pytest.param(x, marks=pytest.mark.slow) for x in (jaxmc.nuts, jaxmc.mala))],
)
def test_the_energy_is_the_hamiltonian_of_the_trajectory(method):
    result = jaxmc.sample(KEY, method(gaussian, 0.3), jnp.ones(3), 64, 0, 400, record=STATS)
    stats, x = result.sample_stats, np.asarray(result.draws)
    assert_allclose(stats["lp"], -0.5 * (x**2).sum(-1), rtol=1e-4)
    assert_mean((stats["energy"] + stats["lp"])[:, 200:], 1.5)
    # It is nearly conserved, so it also exceeds the potential at which the trajectory began.
    assert np.min(stats["energy"][:, 1:] + stats["lp"][:, :-1]) > -0.3
    assert_array_equal(stats["n_steps"].sum(axis=1), result.events["leapfrogs"])
    assert_allclose(stats["step_size"], 0.3)


@pytest.mark.filterwarnings("ignore:.*diverged")
def test_statistics_change_neither_the_draws_nor_the_summary():
    kernel = jaxmc.hmc(lambda x: -(x**4), 1.0)
    plain, kept = (jaxmc.sample(KEY, kernel, 0.0, 4, 0, 200, record=x) for x in (None, STATS))
    assert_array_equal(plain.draws, kept.draws)
    assert str(plain.summary()) == str(kept.summary())
    diverging = kept.sample_stats["diverging"]
    assert (diverging.dtype, diverging.any()) == (bool, True)
    assert_array_equal(diverging.sum(axis=1), kept.events["diverged"])
    assert_array_equal(kept.thinned(7).sample_stats["lp"], kept.sample_stats["lp"][:, ::7])
    with pytest.raises(ValueError, match="SampleStats"):
        _ = plain.sample_stats


@pytest.mark.parametrize("combine", [jaxmc.cycle, jaxmc.mixture])
def test_a_combinator_has_its_gradient_kernels_statistics_under_the_plain_names(combine):
    kernel = combine(jaxmc.hmc(gaussian, 0.3, on="a"), jaxmc.random_walk(gaussian, on="b"))
    result = jaxmc.sample(KEY, kernel, {"a": 0.0, "b": 0.0}, 2, 0, 50, record=STATS)
    stats = result.sample_stats
    assert_array_equal(stats["n_steps"].sum(axis=1), result.events["parts"]["a"]["leapfrogs"])
    assert_array_equal(stats["energy"], stats["a.energy"])
    assert {"diverging", "step_size", "b.acceptance_rate"} <= stats.keys()
    assert ("lp" in stats) == (combine is jaxmc.cycle)
    if "lp" in stats:
        assert_allclose(stats["lp"], -0.5 * sum(x**2 for x in result.draws.values()), rtol=1e-4)


@pytest.mark.slow
def test_other_kernels_have_those_that_exist():
    def names(kernel):
        return set(jaxmc.sample(KEY, kernel, 0.0, 2, 0, 5, record=STATS).sample_stats)

    assert names(lambda key, x: jaxmc.random.normal(key)) == set()
    assert names(jaxmc.slice_sampler(gaussian)) == {"lp"}
    assert {"lp", "diverging"} <= names(jaxmc.tempering(gaussian, jaxmc.mala, 2))
