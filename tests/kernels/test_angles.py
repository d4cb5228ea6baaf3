"""Angles are sampled on the circle."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.constraints import Circular, circular
from jaxmc.interop import from_numpy, from_numpyro
from tests.sampling.chains import KEY
from tests.statistics import assert_evidence, assert_mean, said

BEYOND = stats.vonmises.sf(np.pi - 3, 20)  # of VonMises(3, 20), past π


def phase(x):
    return 20 * jnp.cos(x - 3)


def von_mises():
    numpyro.sample("x", dist.VonMises(3.0, 20.0))


def uniform_phase():
    x = numpyro.sample("x", dist.Uniform(-np.pi, np.pi))
    numpyro.factor("seen", phase(x))


def assert_on_the_circle(result):
    draws = result.draws["x"] if isinstance(result.draws, dict) else result.draws
    assert result.summary().trustworthy, said(result)
    assert abs(draws).max() <= np.pi
    assert_mean(draws < 0, BEYOND)
    assert "circular mean" in said(result)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: (phase, 0.0, circular),
        lambda: (from_numpy(lambda x: 20 * np.cos(x - 3)), 0.0, circular),
        lambda: (from_numpyro(von_mises),),
        lambda: (from_numpyro(uniform_phase),),
    ],
    ids=["plain", "no gradient", "VonMises", "Uniform"],
)
def test_fit_crosses_the_seam(arguments):
    assert_on_the_circle(jaxmc.fit(KEY, *arguments()))


def test_evidence_counts_one_turn():
    def prior(x):
        return -np.log(2 * np.pi) + 0 * x

    def draw(key):
        return jax.random.uniform(key, maxval=2 * np.pi)

    plain = jaxmc.evidence(KEY, lambda x: prior(x) + phase(x), prior, draw, constraints=circular)
    for result, exact in (
        (plain, np.log(special.i0(20))),
        (jaxmc.evidence(KEY, from_numpyro(von_mises)), 0),
    ):
        assert_evidence(result, exact)
        assert_on_the_circle(result)


def test_an_angle_that_nothing_informs_is_uniform():
    result = jaxmc.fit(KEY, lambda p: -0.5 * p["x"] ** 2, {"x": 0.0, "a": 0.0}, {"a": circular})
    assert result.summary().trustworthy, said(result)
    assert_mean(result.draws["a"] ** 2, np.pi**2 / 3)


def fixed_proposal(logdensity):
    return jaxmc.independence(
        logdensity, lambda key: 1 + 3 * jaxmc.random.normal(key), lambda x: -((x - 1) ** 2) / 18
    )


def passes(inner):
    kernel = jaxmc.constrained(lambda x: 2 * jnp.cos(x - 3), inner, circular)
    exact = dist.VonMises(3.0, 2.0).sample
    return jaxmc.testing.check_invariance(KEY, kernel, exact).passed


@pytest.mark.parametrize("inner", [jaxmc.random_walk, jaxmc.mala, fixed_proposal])
def test_any_kernel_leaves_an_angle_invariant(inner):
    assert passes(inner)


def test_a_kernel_that_knows_the_origin_would_be_wrong_on_the_unrolled_circle(monkeypatch):
    monkeypatch.setattr("jaxmc.core.traits.is_shift_invariant", lambda kernel: True)
    assert not passes(lambda density: fixed_proposal(density))
    assert Circular(low=0, high=2 * np.pi).unconstrain(jnp.float32(-1)) == pytest.approx(
        2 * np.pi - 1
    )
