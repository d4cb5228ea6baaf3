import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import ortho_group

import jaxmc
from jaxmc.adaptation import rescue
from jaxmc.core.tunables import Move


def mode(rng, chains, widths, weight=1.0, radius=1.0, rotated=False):
    """Log densities, gradients and short moves of draws from a normal mode, `radius` times too far
    out."""
    z, moves = (
        radius * rng.normal(size=(chains, len(widths))),
        rng.normal(size=(chains, len(widths))),
    )
    vectors = np.array([-z / widths, moves, -moves / widths**2])
    if rotated and len(widths) > 1:
        vectors = vectors @ ortho_group.rvs(len(widths), random_state=rng)
    return np.log(weight) - np.log(widths).sum() - 0.5 * np.sum(z**2, axis=1), *vectors


def restarted(*modes, late):
    logdensities, gradients, *move = map(np.concatenate, zip(*modes, strict=False))
    known = [Move(*move)] if move else []
    donors = rescue.donors(logdensities, {"x": gradients}, gradients.shape[1], late, *known)
    return donors != np.arange(len(donors))


WIDE = {
    "five times": lambda d: {"widths": np.full(d, 5.0)},
    "a million times": lambda d: {"widths": np.full(d, 1e6)},
    "light": lambda d: {"widths": np.full(d, 50.0), "weight": 1e-3},
    "in half the coordinates": lambda d: {"widths": np.where(np.arange(d) % 2, 0.1, 1e4)},
    "correlated": lambda d: {"widths": np.geomspace(1, 300, d), "rotated": True},
    "a thin ridge": lambda d: {"widths": np.r_[1e-3, np.full(d - 1, 8.0)], "rotated": True},
    "a little, and not yet reached": lambda d: {"widths": np.full(d, 3.0), "radius": 1.5},
    "not yet reached": lambda d: {"widths": np.full(d, 100.0), "radius": 2.0},
}


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("shape", WIDE)
def test_a_wide_mode_with_real_mass_keeps_its_chains(shape, late):
    rng = np.random.default_rng(0)
    for dimension in (1, 2, 10, 50, 300):
        for narrow, wide in ((2, 2), (3, 1), (16, 16), (31, 1), (2048, 2048), (4095, 1)):
            modes = mode(rng, narrow, np.ones(dimension)), mode(rng, wide, **WIDE[shape](dimension))
            # A few of many may go, so long as the mode stays in sight.
            assert restarted(*modes, late=late).sum() <= wide // 10


@pytest.mark.parametrize("dimension", [1, 8, 50, 300])
@pytest.mark.parametrize("chains", [4, 32, 4096])
def test_far_tails_and_weightless_modes_are_restarted(dimension, chains):
    rng, widths, lost = np.random.default_rng(1), np.geomspace(1e-3, 1e3, dimension), chains // 4
    bulk, expected = mode(rng, chains - lost, widths), np.arange(chains) >= chains - lost
    logdensities, gradients, *_ = mode(rng, lost, 2 * widths)
    for others in (
        mode(rng, lost, widths, radius=1e6),
        (logdensities - 80 - 7 * dimension, gradients),
        (np.full(lost, np.nan), np.full((lost, dimension), np.nan)),
    ):
        assert_array_equal(restarted(bulk, others, late=False), expected)


def test_moves_show_that_a_plateau_of_independent_coordinates_is_weightless():
    rng = np.random.default_rng(3)
    modes = mode(rng, 6, np.ones(500)), mode(rng, 2, np.full(500, 2.5), weight=1e-200)
    assert not restarted(*(each[:2] for each in modes), late=False).any()
    assert_array_equal(restarted(*modes, late=False), np.arange(8) >= 6)


def test_a_coordinate_that_rounding_froze_does_not_hide_the_width_of_the_others():
    rng = np.random.default_rng(4)
    narrow, wide = mode(rng, 6, np.ones(500)), mode(rng, 2, np.full(500, 50.0))
    wide[2][:, 0] = 0
    assert not restarted(narrow, wide, late=True).any()


def test_a_minor_mode_not_far_below_is_given_time_to_empty():
    rng = np.random.default_rng(2)
    modes = mode(rng, 24, np.ones(8)), mode(rng, 8, np.ones(8), weight=np.exp(-45))
    assert not restarted(*modes, late=False).any()
    assert_array_equal(restarted(*modes, late=True), np.arange(32) >= 24)


def test_donors_are_spread_over_the_best_chains_and_flat_modes_stay():
    logdensities = np.array([0, -1e4, -1, -100, -2, -1e4, -1, 0])
    gradients = np.where(logdensities == -100, 0.0, 1.0)[:, None] * np.ones(5)
    assert rescue.donors(logdensities, gradients, 5).tolist() == [0, 0, 2, 3, 4, 4, 6, 7]
    assert rescue.donors(np.full(3, -np.inf), np.ones((3, 5)), 5).tolist() == [0, 1, 2]


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_warmup_does_not_hide_a_wide_mode_from_the_summary():
    def logdensity(x):
        narrow = jax.scipy.stats.norm.logpdf(x, 5, 0.2).sum()
        return jnp.logaddexp(narrow, jax.scipy.stats.norm.logpdf(x, -5, 1).sum())

    def init(key):
        return jnp.full(50, jnp.where(jaxmc.random.uniform(key) < 0.5, 5.0, -5.0))

    result = jaxmc.sample(jax.random.key(0), jaxmc.hmc(logdensity), init, 32, 300, 100)
    assert 0.2 < np.mean(result.draws < 0) < 0.8
    assert "2 separate groups" in " ".join(result.summary().warnings)
    assert "restarted" not in str(result.summary())
