"""What `fit` stores of a model with large derived quantities, and what ArviZ gets of its prior."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.sampling.chains import KEY

numpyro = pytest.importorskip("numpyro")
X = np.linspace(-1, 1, 2000)
Y = np.random.default_rng(0).normal(2 * X)


def model(x, y):
    slope = numpyro.sample("slope", numpyro.distributions.Normal(0, 3))
    sigma = numpyro.sample("sigma", numpyro.distributions.Exponential(1))
    numpyro.deterministic("double", 2 * slope)
    mean = numpyro.deterministic("mean", slope * x)
    numpyro.sample("y", numpyro.distributions.Normal(mean, sigma), obs=y)


TARGET = jaxmc.interop.from_numpyro(model, X, Y)


@pytest.fixture(scope="module")
def result():
    return jaxmc.fit(KEY, TARGET)


def test_a_value_for_each_observation_is_computed_when_it_is_first_read(result, tmp_path):
    assert list(result.summary()) == ["sigma", "slope", "double"]
    expected = result.draws["slope"][..., None] * X
    assert not result._info._derived
    for draws in (result.draws, dict(result.draws), jax.tree.map(np.asarray, result.draws)):
        np.testing.assert_allclose(draws["mean"], expected, 1e-6)
    pickled = pickle.dumps(result)
    assert len(pickled) < expected.nbytes / 10
    np.testing.assert_allclose(
        pickle.loads(pickled).thinned(5).draws["mean"], expected[:, ::5], 1e-6
    )
    result.thinned(20).save(tmp_path / "run.npz")
    assert set(jaxmc.load(tmp_path / "run.npz").draws) == set(result.draws)


def test_arviz_gets_the_log_prior_and_a_run_that_passes_its_rule(result):
    arviz = pytest.importorskip("arviz")
    data = result.to_arviz(log_likelihood=False)
    np.testing.assert_allclose(
        data.log_prior["slope"], stats.norm.logpdf(result.draws["slope"], 0, 3), 1e-5
    )
    assert "mean" in data.posterior
    table = arviz.summary(data, var_names=["slope", "sigma"]).astype(float)
    assert table["r_hat"].max().round(2) <= 1.01  # ArviZ 1 rounds only what it prints
    assert table[["ess_bulk", "ess_tail"]].min(axis=None) >= 400


def test_keep_chooses_what_is_stored_and_nothing_is_predicted_from_a_part(result):
    kept = jaxmc.fit(KEY, TARGET, keep=["slope", "mean"])
    assert set(kept.draws) == {"slope", "mean"}
    with pytest.raises(ValueError, match="keep= left out sigma"):
        kept.posterior_predictive(KEY)
    with pytest.raises(ValueError, match=r"keep must list .*'slope'"):
        jaxmc.fit(KEY, TARGET, keep=["beta"])


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_the_verdict_covers_what_was_not_kept():
    kept = jaxmc.fit(KEY, lambda p: -(p["a"] ** 2), {"a": 0.0, "b": 0.0}, keep="a")
    assert list(kept.draws) == ["a"]
    assert "b: the chains disagree" in " ".join(kept.summary().warnings)


def test_a_bare_numpyro_function_names_the_call_to_use():
    for init in (None, {"slope": 0.0}):
        with pytest.raises(TypeError, match="from_numpyro"):
            jaxmc.fit(KEY, model, init)
