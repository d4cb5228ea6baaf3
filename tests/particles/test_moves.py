"""The moves of a population preserve their target, whatever the mixture that proposes them."""

import numpy as np
import pytest
from scipy import stats

from jaxmc.particles import mixture as mixtures
from jaxmc.particles import moves
from jaxmc.particles.population import Particles

STEPS = {
    "jump": lambda mover: mover.jump(),
    "redraw": lambda mover: mover.redraw(),
    "slice": lambda mover: mover.slice(2),
}


def evaluate(points):
    return Particles(points, stats.gamma.logpdf(points, 2).sum(axis=1), np.zeros(len(points)))


def moved(step, level):
    """The share of exact draws that five steps move, and the p-value of the law that results."""
    rng = np.random.default_rng(0)
    poor = mixtures.fit(np.vstack([rng.normal(1, 0.3, (200, 2)), rng.normal(4, 1, (100, 2))]))
    assert len(poor.means) > 1
    start = evaluate(rng.gamma(2, size=(20_000, 2)))
    with np.errstate(all="ignore"):
        mover = moves._Mover(rng, evaluate, level, poor, start)
        for _ in range(5):
            step(mover)
    points = mover.particles.points
    return np.mean(points != start.points), stats.kstest(points.sum(axis=1), "gamma", (4,)).pvalue


@pytest.mark.parametrize("name", STEPS)
def test_a_move_is_invariant_and_its_broken_twin_is_not(name):
    share, p = moved(STEPS[name], lambda x: x.base)
    assert share > 0.4
    assert p > 1e-5
    assert moved(STEPS[name], lambda x: 1.2 * x.base)[1] < 1e-5


def test_the_fit_finds_a_grid_of_modes_and_leaves_one_gaussian_whole():
    rng = np.random.default_rng(0)
    grid = rng.integers(4, size=(2000, 2)) + 0.05 * rng.normal(size=(2000, 2))
    assert len(np.unique(np.rint(mixtures.fit(grid).means) + 0.0, axis=0)) == 16
    assert len(mixtures.fit(rng.normal(size=(2000, 10)) @ rng.normal(size=(10, 10))).means) == 1
