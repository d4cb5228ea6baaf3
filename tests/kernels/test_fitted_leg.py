"""`tempering` with a second ladder, to a normal distribution that warmup fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc
from jaxmc.core.gaussian import Gaussian
from jaxmc.kernels.tempering.legs import FittedLeg, FittedReference
from tests.kernels.targets import altered, draw_linked, linked
from tests.kernels.test_tempering import WEIGHTS, WIDE, far_apart, weighed
from tests.statistics import assert_close, assert_mean
from tests.suite import Case, check

KEY = jax.random.key(0)
LOWER = np.float32([[1.5, 0, 0], [0.5, 1, 0], [1, -0.5, 2]])

pytestmark = pytest.mark.filterwarnings("error::jaxmc.SamplingWarning")


def with_narrow_draws(leg):
    def drawn(self, key, like):
        position = jax.tree.map(lambda x: x / 2, FittedLeg.drawn(self, key, like)[0])
        return position, self.density().terms(position)

    return altered(leg, drawn=drawn)


@pytest.mark.parametrize("plant", [None, with_narrow_draws])
def test_it_is_invariant_and_its_broken_twin_is_not(plant, quick_to_compile):
    kernel = jaxmc.tempering(linked(1.0), jaxmc.random_walk, betas=[1, 0.7], fitted_rungs=2)
    fixed, leg = kernel.parts
    normal = Gaussian(np.float32([0.3, 0, -0.3]), LOWER, np.linalg.inv(LOWER))
    leg = leg.replace(fitted=FittedReference(normal=normal))
    kernel = kernel.replace(parts=(fixed, plant(leg) if plant else leg))
    report = check(Case(None, draw_linked, None), kernel)
    assert not report.invariant if plant else report.passed, str(report)


@pytest.mark.slow
def test_it_gives_the_evidence_with_no_reference(quick_to_compile):
    kernel = jaxmc.tempering(far_apart, jaxmc.random_walk, 8, fitted_rungs=6)
    result = jaxmc.sample(KEY, kernel, 0.0, chains=64)
    assert_mean(result.draws > 25, 0.75)
    assert_close(result.log_evidence(), np.log(4))
    assert len(result.ladder().fitted.betas) == 6
    assert "Fitted leg: 6 rungs" in repr(result.ladder())
    assert result.state.rungs.shape == (64, 8)


@pytest.mark.slow
def test_a_draw_outside_the_inner_kernel_s_constraints_is_never_taken(quick_to_compile):
    def inner(density):
        return jaxmc.constrained(density, jaxmc.random_walk, jaxmc.constraints.positive)

    kernel = jaxmc.tempering(norm.logpdf, inner, 2, smallest_beta=0.5, fitted_rungs=3)
    result = jaxmc.sample(KEY, kernel, 1.0, chains=64, warmup=300)
    assert result.draws.min() > 0
    assert_mean(result.draws, np.sqrt(2 / np.pi))
    assert_close(result.log_evidence(), np.log(0.5))


@pytest.mark.slow
def test_modes_that_differ_twofold_in_width_settle_in_a_short_warmup():
    result = weighed([0.5, 1, 0.7], 8000, 2, fitted_rungs=8, **WIDE)
    assert_mean(result.draws, WEIGHTS)
    assert_close(result.log_evidence(), 7)
    with pytest.warns(jaxmc.SamplingWarning, match="by the fixed leg and .* by the fitted one"):
        weighed([0.5, 1, 0.7], 1000, 2, fitted_rungs=8, **WIDE)


def test_bad_arguments():
    with pytest.raises(ValueError, match="fitted_rungs"):
        jaxmc.tempering(far_apart, jaxmc.random_walk, fitted_rungs=1)
    with pytest.raises(TypeError, match="has type int32"):
        jaxmc.tempering(lambda n: -jnp.abs(1.0 * n), jaxmc.integer_walk, fitted_rungs=4).init(0)
