"""`smc` against exact answers. Each bound of 4.5 errors fails once in 150,000 times."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from jaxmc.particles import tempered

KEY = jax.random.key(0)
DATA, NOISE = np.array([2.0, -1.0, 0.5]), 0.2
EXACT = stats.norm.logpdf(DATA, 0, math.hypot(1, NOISE)).sum()


def prior(x):
    return norm.logpdf(x).sum()


def draw(key):
    return jaxmc.random.normal(key, (3,))


def logdensity(x):
    return prior(x) + norm.logpdf(DATA, x, NOISE).sum()


def exact_draw(density):
    precision = 1 + density.beta / NOISE**2
    return lambda key, x: density.beta * DATA / NOISE**2 / precision + draw(key) / precision**0.5


@pytest.mark.parametrize(
    "inner", [jaxmc.random_walk, exact_draw, pytest.param(jaxmc.hmc, marks=pytest.mark.slow)]
)
def test_any_kernel_gives_the_evidence_and_the_posterior(inner):
    result = jaxmc.smc(KEY, logdensity, inner, prior, draw, runs=16, particles=512)
    (value, error), summary = result.log_evidence(), result.summary()
    assert abs(value - EXACT) < 4.5 * error < 0.3
    assert np.all(np.abs(summary["x"].mean - DATA / (1 + NOISE**2)) < 4.5 * summary["x"].mcse)
    assert summary.trustworthy
    assert result.draws.shape == (16, 512, 3)


def test_a_kernel_that_does_not_move_is_flagged():
    result = jaxmc.smc(KEY, logdensity, lambda _: lambda key, x: x, prior, draw, runs=16)
    assert "hold many copies" in " ".join(result.summary().warnings)


def test_a_kernel_for_another_density_is_flagged():
    with pytest.warns(jaxmc.SamplingWarning, match="drifting"):
        jaxmc.smc(KEY, logdensity, lambda _: lambda key, x: draw(key) / 9, prior, draw, steps=1)


@pytest.mark.slow
def test_a_likelihood_that_is_zero_on_most_of_the_prior():
    def truncated(x):
        return jnp.where(x[0] > 2, prior(x), -jnp.inf)

    value, error = jaxmc.smc(KEY, truncated, jaxmc.random_walk, prior, draw).log_evidence()
    assert abs(value - stats.norm.logsf(2)) < 4.5 * error


@pytest.mark.slow
def test_it_resumes_with_its_tuned_kernel(tmp_path, monkeypatch):
    def call(**options):
        return jaxmc.smc(KEY, logdensity, jaxmc.random_walk, prior, draw, 512, 16, **options)

    def interrupted(*args):
        if args[-1].stage == 3:
            raise KeyboardInterrupt
        return advance(*args)

    advance = tempered.advance
    with monkeypatch.context() as patch:
        patch.setattr(tempered, "advance", interrupted)
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=tmp_path)
    np.testing.assert_array_equal(call(checkpoint=tmp_path).draws, call().draws)
    with pytest.warns(jaxmc.SamplingWarning) as caught:
        assert call(max_seconds=1e-6).stopped_by == "seconds"
    assert "max_seconds" in str(caught[0].message)


def test_bad_arguments():
    with pytest.raises(TypeError, match="not a kernel"):
        jaxmc.smc(KEY, logdensity, jaxmc.random_walk(logdensity), prior, draw)
    with pytest.raises(ValueError, match="runs"):
        jaxmc.smc(KEY, logdensity, jaxmc.random_walk, prior, draw, runs=1)


@pytest.mark.parametrize(("runs", "scatter"), [(4, 0.1), (16, 0.1), (16, 0.9)])
def test_the_interval_covers_for_few_runs_and_skewed_ones(runs, scatter):
    logs = np.random.default_rng(0).normal(-(scatter**2) / 2, scatter, (2000, runs))
    estimates = [tempered.Tempered(log_evidences=each).log_evidence() for each in logs]
    assert np.mean([abs(value) < 1.96 * error for value, error in estimates]) > 0.925
