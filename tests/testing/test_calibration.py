"""Simulation-based calibration passes right models, and says what is amiss with others."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxmc
from jaxmc import random
from jaxmc.constraints import interval, positive
from jaxmc.testing import check_calibration
from jaxmc.testing.calibration.posteriors import DRAWS
from jaxmc.testing.calibration.ranks import RANKS, ranks_of
from jaxmc.testing.calibration.report import judge

KEY = jax.random.key(0)
X = np.linspace(-1, 2, 5, dtype=np.float32)


def simulate(key):
    z = random.normal(key, (3 + len(X),))
    p = {"beta": z[:2], "$sigma": jnp.exp(z[2] / 2)}
    return p, p["beta"][0] + p["beta"][1] * X + p["$sigma"] * z[3:]


def regression(width, weight, p, y):
    sigma = p["$sigma"]
    prior = -0.5 * jnp.sum((p["beta"] / width) ** 2) - 2 * jnp.log(sigma) ** 2 - jnp.log(sigma)
    residuals = (y - p["beta"][0] - p["beta"][1] * X) / sigma
    return prior + weight * jnp.sum(-0.5 * residuals**2 - jnp.log(sigma))


def calibrate(width=1.0, weight=1.0, key=KEY, **options):
    """One program serves every width and weight."""
    density = Partial(regression, width, weight)
    return check_calibration(key, simulate, density, {"$sigma": positive}, **options)


def test_a_right_regression_passes():
    report = calibrate()
    assert report.passed
    assert str(report).startswith("Passed")
    assert {"beta[0]", "beta[1]", "$sigma", "log density"} < set(report.ranks)
    assert report.ranks["$sigma"].shape == (1000,)


@pytest.mark.parametrize(("width", "weight"), [(0.6, 1.0), (3.0, 1.0), (1.0, 2.0)])
def test_a_wrong_prior_or_likelihood_is_a_wrong_model(width, weight):
    # The data swamp a prior that is too wide, so 1,000 sets leave its p-value near the limit.
    report = calibrate(width, weight, datasets=3000 if width > 1 else 1000)
    assert not report
    assert report.verdict == "wrong model"


def test_a_density_that_ignores_the_data_is_caught_though_its_parameters_rank_uniformly():
    report = calibrate(weight=0.0)
    assert report.verdict == "wrong model"
    assert next(iter(report.ranks)) == "distance from what the data predict"


def test_the_plot_shows_the_ranks():
    report = calibrate(0.6)
    axes = jaxmc.plot.ranks(report, ["beta", "$sigma"])
    axes[0].figure.canvas.draw()
    assert [panel.get_title() for panel in axes] == ["beta[0]", "beta[1]", "$sigma"]
    heights = [bar.get_height() for bar in axes[0].containers[0]]
    assert heights == np.bincount(report.ranks["beta[0]"] // 10).tolist()
    assert jaxmc.plot.ranks(report)[0].get_title() == next(iter(report.ranks))
    with pytest.raises(ValueError, match="no entry 'gamma'"):
        jaxmc.plot.ranks(report, "gamma")
    plt.close("all")


def one_normal(key):
    mean, noise = random.normal(key, (2,))
    return mean, mean + noise


def walk(step, drift, logdensity):
    def propose(key, x):
        return x + step * (random.normal(key) + drift), 0.0

    return jaxmc.metropolis_hastings(logdensity, propose)


@pytest.mark.parametrize(
    ("step", "drift", "verdict"), [(0.01, 0.0, "poor mixing"), (1.5, 0.5, "wrong model")]
)
def test_a_slow_kernel_is_told_from_a_wrong_one(step, drift, verdict):
    report = check_calibration(
        KEY,
        one_normal,
        lambda mean, y: -0.5 * (mean**2 + (y - mean) ** 2),
        inner=Partial(walk, step, drift),
    )
    assert report.p_value < report.error_rate
    assert report.verdict == verdict


def test_integers_tie_and_still_pass():
    def draw(key):
        label_key, noise_key = random.split(key)
        label = random.randint(label_key, (), 0, 3)
        return label, label + random.normal(noise_key)

    report = check_calibration(
        KEY,
        draw,
        lambda label, y: -0.5 * (y - label) ** 2,
        interval(0, 2),
        statistics=lambda label, y: {"is zero": label == 0},
    )
    assert report.passed
    assert len(np.unique(report.ranks["is zero"])) > 150


def test_chains_that_agree_on_a_part_of_the_posterior_are_not_called_a_wrong_model():
    """Nothing in such chains looks slow. But the one from the true value stays elsewhere."""
    generator = np.random.default_rng(0)
    paths = generator.normal(size=(1000, 1 + DRAWS + RANKS, 1))
    paths[::5, : 1 + DRAWS] += 10
    ranks = ranks_of(generator, paths)
    assert ranks.autocorrelation_time.mean() < 1.1
    assert judge(["x"], ranks, [], 0, 1e-3).verdict == "poor mixing"


def test_the_error_rate_holds_over_all_quantities():
    generator, trials, rate = np.random.default_rng(1), 300, 0.2
    ranks = ranks_of(generator, np.zeros((200, 1 + DRAWS + RANKS, 8)))
    others = (ranks._replace(truth=x) for x in generator.integers(RANKS, size=(trials, 200, 8)))
    failed = sum(not judge(list("abcdefgh"), x, [], 0, rate) for x in others)
    assert 0 < failed <= stats.binom.isf(1e-4, trials, rate)


@pytest.mark.slow
def test_the_ranks_of_a_right_model_are_uniform_to_a_fine_degree():
    assert calibrate(datasets=4000).passed


def test_bad_input():
    with pytest.raises(TypeError, match="two functions"):
        check_calibration(KEY, simulate)
    with pytest.raises(TypeError, match=r"must return \(parameters, data\)"):
        check_calibration(KEY, random.normal, regression)
    with pytest.raises(ValueError, match="not finite"):
        check_calibration(KEY, lambda key: (jnp.exp(99 * random.normal(key)), 0.0), regression)
    with pytest.raises(ValueError, match="datasets"):
        calibrate(datasets=3)
    with pytest.raises((TypeError, ValueError), match="scalar"):
        check_calibration(KEY, one_normal, lambda mean, y: jnp.ones(2) * mean)


@pytest.mark.slow
def test_a_numpyro_model_needs_nothing_else_and_another_may_be_fitted():
    def model(rate, y):
        scale = numpyro.sample("scale", dist.Exponential(rate))

        def step(previous, value):
            return (numpyro.sample("y", dist.Normal(previous / 2, scale), obs=value),) * 2

        scan(step, 0.0, y)

    right, wrong = (jaxmc.interop.from_numpyro(model, x, np.zeros(4, "f")) for x in (1.0, 4.0))
    report = check_calibration(KEY, right, datasets=250)
    assert report.passed
    assert {"scale", "log likelihood"} < set(report.ranks)
    assert check_calibration(KEY, right, wrong, datasets=250).verdict == "wrong model"
