"""`fit` with no settings and JAX's default float type, against reference moments."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests import more_posteriors, posteriors
from tests.statistics import LIMIT

pytestmark = pytest.mark.slow


def assert_right(result, draws, reference):
    """The means and variances, at the error rate of one comparison for each of the two sets."""
    assert result.summary().trustworthy, result.summary()
    limit = stats.norm.isf(stats.norm.sf(LIMIT) / len(reference))
    for label, exact in reference.items():
        name, _, index = label.rstrip("]").partition("[")
        x = np.asarray(draws[name], float)[(..., *map(int, filter(None, index.split(","))))]
        for values, value, error in (
            (x, exact["mean"], exact["se"]),
            ((x - exact["mean"]) ** 2, exact["sd"] ** 2, 2 * exact["sd"] * exact["se"]),
        ):
            error = np.hypot(jaxmc.diagnostics.mcse(values), error)
            assert abs(values.mean() - value) < limit * error, label


def fitted(model):
    result = jaxmc.fit(jax.random.key(0), model.logdensity, model.centre, model.constraints)
    draws = jax.tree.map(jax.numpy.asarray, result.draws)
    return result, jax.vmap(jax.vmap(model.report))(draws)


@pytest.mark.parametrize("name", posteriors.EASY)
def test_real_posteriors(name):
    model = posteriors.load(name)
    assert_right(*fitted(model), model.reference)


@pytest.mark.parametrize("name", more_posteriors.NAMES)
def test_posteriors_of_other_shapes(name):
    model = more_posteriors.load(name)
    if name in more_posteriors.PLAIN:
        assert_right(*fitted(model), model.reference)
    else:
        result = jaxmc.fit(jax.random.key(0), model.target())
        assert_right(result, result.draws, model.reference)
