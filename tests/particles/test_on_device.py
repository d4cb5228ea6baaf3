"""The compiled moves of a population preserve their target, by slices or by gradients."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.backend.calls import one_call
from jaxmc.core.function import hold
from jaxmc.particles import mixture as mixtures
from jaxmc.particles import on_device
from jaxmc.particles.model import FlatModel
from jaxmc.particles.path import Path
from jaxmc.sampling.deadline import Deadline


def prior(x):
    return jax.scipy.stats.expon.logpdf(x).sum()


@pytest.mark.parametrize("takes_gradients", [False, True])
@one_call()
def test_the_moves_are_invariant_and_their_broken_twin_is_not(takes_gradients, monkeypatch):
    """Two Gamma(2) variables, as the prior times the root of a likelihood."""
    monkeypatch.setattr(on_device, "decorrelate", lambda advance, start, *_: advance(start, 5))
    rng = np.random.default_rng(0)
    functions = lambda x: prior(x) + 2 * jax.numpy.log(x).sum(), prior
    draw = hold(lambda key: jaxmc.random.exponential(key, (2,)))
    rest = None, None, np.zeros(2, int), Deadline(None)
    model = FlatModel(jax.random.key(0), *map(hold, functions), draw, *rest)
    model = model.under(None) if takes_gradients else model
    poor = mixtures.fit(np.vstack([rng.normal(1, 0.3, (200, 2)), rng.normal(4, 1, (100, 2))]))
    start = model.evaluate(rng.gamma(2, size=(20_000, 2)))

    def moved(beta):
        with np.errstate(all="ignore"):
            points = on_device.move(rng, model, Path(beta), poor, start, 1, 1).points
        return np.mean(points != start.points), stats.kstest(points.sum(1), "gamma", (4,)).pvalue

    share, p = moved(0.5)
    assert share > 0.9
    assert p > 1e-5
    assert moved(0.6)[1] < 1e-5
