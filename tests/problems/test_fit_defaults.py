"""`fit` with no settings and JAX's default float type, against reference moments."""

import jax
import pytest

import jaxmc
from tests import more_posteriors, posteriors
from tests.statistics import assert_moments

pytestmark = pytest.mark.slow


def assert_right(result, draws, reference):
    assert result.summary().trustworthy, result.summary()
    assert_moments(draws, reference)


def fitted(model):
    result = jaxmc.fit(jax.random.key(0), model.logdensity, model.centre, model.constraints)
    draws = jax.tree.map(jax.numpy.asarray, result.draws)
    return result, jax.vmap(jax.vmap(model.report))(draws)


@pytest.mark.parametrize("name", posteriors.EASY)
def test_real_posteriors(name, shares_no_program):
    model = posteriors.load(name)
    assert_right(*fitted(model), model.reference)


@pytest.mark.parametrize("name", more_posteriors.NAMES)
def test_posteriors_of_other_shapes(name, shares_no_program):
    model = more_posteriors.load(name)
    if name in more_posteriors.PLAIN:
        assert_right(*fitted(model), model.reference)
    else:
        result = jaxmc.fit(jax.random.key(0), model.target())
        assert_right(result, result.draws, model.reference)
