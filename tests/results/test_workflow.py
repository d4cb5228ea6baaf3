"""From a fitted model to likelihoods, predictions and ArviZ."""

import pickle

import arviz
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxmc
from jaxmc.interop import from_numpyro
from jaxmc.results import per_draw
from tests.statistics import LIMIT

KEY = jax.random.key(0)
X = np.linspace(-1, 1, 12, dtype=np.float32)
Y = np.random.default_rng(0).normal(1 + 2 * X).astype(np.float32)
plt.switch_backend("Agg")


def regression(x, y=None):
    with plate("power/係数", 2):
        beta = sample("β/all", dist.Normal(0, 3))
    with plate("row", len(x)):
        mean = numpyro.deterministic("mean", beta[0] + beta[1] * x)
        sample("y/観測", dist.Normal(mean, 1), obs=y)
    numpyro.factor("nudge", -0.01 * beta[0] ** 2)


@pytest.fixture(scope="module")
def result():
    return jaxmc.fit(KEY, from_numpyro(regression, X, Y), chains=4, target_ess=400)


@pytest.fixture(scope="module")
def data(result):
    return result.to_arviz(posterior_predictive=KEY, prior=KEY, coords={"row": X})


def assert_standard_normal(values):
    assert stats.kstest(np.ravel(values), "norm").pvalue > 2 * stats.norm.sf(LIMIT)


def with_draws(target, draws):
    """A result whose one chain has these draws, with no sampling."""
    states = jax.tree.map(lambda x: np.float32(x)[None], draws)
    count = len(jax.tree.leaves(draws)[0])
    start = jax.tree.map(lambda x: x[:, 0], states)
    return jaxmc.run(KEY, lambda key, x: x, start, count).replace(_draws=states).with_model(target)


def test_every_group_is_there_with_the_plates_as_axes(result, data):
    assert set(result.draws) == set(result.summary()) == {"β/all", "mean"}
    names = {"lp", "diverging", "energy", "acceptance_rate", "step_size", "n_steps"}
    assert {data.sample_stats[name].dims for name in names} == {("chain", "draw")}
    assert data.posterior["β%2Fall"].dims == ("chain", "draw", "power%2F係数")
    assert data.prior["mean"].dims == data.posterior["mean"].dims == ("chain", "draw", "row")
    for group in ("log_likelihood", "posterior_predictive", "prior_predictive", "observed_data"):
        assert list(data[group].data_vars) == ["y%2F観測"]
        assert_array_equal(data[group]["y%2F観測"].coords["row"], X)
    assert_array_equal(data.observed_data["y%2F観測"], Y)
    expected = stats.norm.logpdf(Y, result.draws["mean"])
    assert_allclose(data.log_likelihood["y%2F観測"], expected, rtol=1e-4)
    assert_standard_normal(data.posterior_predictive["y%2F観測"] - data.posterior["mean"])
    assert_standard_normal(data.prior_predictive["y%2F観測"] - data.prior["mean"])
    assert_standard_normal(data.prior["β%2Fall"] / 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_arviz_compares_and_plots_it(result, data):
    def without_slope(draw):
        return jax.scipy.stats.norm.logpdf(Y, draw["β/all"][0])

    worse = result.to_arviz(log_likelihood=without_slope)
    assert list(arviz.compare({"worse": worse, "line": data}).index) == ["line", "worse"]
    arviz.plot_energy(data)
    if arviz.__version__ < "1":
        arviz.plot_ppc(data, num_pp_samples=5)
        arviz.plot_pair(data, var_names="β%2Fall", divergences=True)
    else:
        arviz.plot_ppc_dist(data, num_samples=5)
        arviz.plot_pair(data, var_names="β%2Fall", visuals={"divergence": True})
    plt.close("all")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["netcdf", "zarr"])
def test_it_is_saved_and_loaded(data, kind, tmp_path):
    pytest.importorskip("h5netcdf" if kind == "netcdf" else kind)
    tree = data.to_datatree() if arviz.__version__ < "1" else data
    if kind == "netcdf":
        data.to_netcdf(tmp_path / "fit.nc")
        loaded = arviz.from_netcdf(tmp_path / "fit.nc")
    else:  # ArviZ 0.x's own methods need Zarr 2
        tree.to_zarr(tmp_path / "fit.zarr")
        loaded = xarray.open_datatree(tmp_path / "fit.zarr", engine="zarr")
    for group in tree.children:
        for name in tree[group].data_vars:
            xarray.testing.assert_equal(loaded[group][name], data[group][name])
    assert loaded["sample_stats"]["diverging"].dtype == bool


def test_new_data_gives_predictions_and_a_held_out_likelihood(result):
    x, beta = np.float32([3, 5]), np.asarray(result.draws["β/all"])
    new, mean = result.posterior_predictive(KEY, x=x), beta[..., :1] + beta[..., 1:] * x
    assert_allclose(new["mean"], mean, rtol=1e-4)
    assert_standard_normal(new["y/観測"] - mean)
    expected = stats.norm.logpdf(x, mean)
    assert_allclose(result.log_likelihood(x, x)["y/観測"], expected, rtol=1e-3)


def test_small_batches_give_the_same_and_a_large_group_waits_to_be_asked(result, monkeypatch):
    whole = result.posterior_predictive(KEY)["y/観測"]
    monkeypatch.setattr(per_draw, "_BATCH_BYTES", 2**17)
    assert_allclose(result.posterior_predictive(KEY)["y/観測"], whole, atol=1e-4)
    monkeypatch.setattr("jaxmc.results.export._MOST_UNASKED", 100)
    with pytest.warns(UserWarning, match="log_likelihood=True"):
        assert not hasattr(result.to_arviz(), "log_likelihood")
    assert hasattr(result.to_arviz(log_likelihood=True), "log_likelihood")


def test_a_fitted_model_pickles_and_is_a_pytree(result):
    for copy in (pickle.loads(pickle.dumps(result)), jax.tree.map(lambda x: x, result)):
        assert_array_equal(copy.log_likelihood()["y/観測"], result.log_likelihood()["y/観測"])
        assert_array_equal(copy.sample_stats["energy"], result.sample_stats["energy"])


def test_a_plain_density_takes_functions_of_a_draw():
    def pointwise(mean):
        return jax.scipy.stats.norm.logpdf(Y, mean)

    result = jaxmc.sample(KEY, jaxmc.random_walk(lambda x: pointwise(x).sum()), 1.0, 2, 0, 100)
    new = result.posterior_predictive(KEY, lambda key, x: x + jax.random.normal(key, Y.shape))
    data = result.to_arviz(
        log_likelihood=pointwise,
        observed_data={"height": list(Y)},
        posterior_predictive={"height": new},
        dims={"height": ["person"]},
    )
    assert data.log_likelihood["height"].dims == ("chain", "draw", "person")
    assert_allclose(data.log_likelihood["height"], pointwise(result.draws[..., None]), rtol=1e-5)
    assert_standard_normal(data.posterior_predictive["height"] - data.posterior["x"])
    for ask in (result.log_likelihood, lambda: result.to_arviz(prior=KEY)):
        with pytest.raises(TypeError, match="with_model"):
            ask()
    with pytest.raises(TypeError, match="JAX random key"):
        result.to_arviz(posterior_predictive=True)


def test_data_without_a_plate_and_a_likelihood_in_a_factor():
    def unplated(y):
        sample("y", dist.Normal(sample("m", dist.Normal()), 1), obs=y)

    def by_hand(y):
        numpyro.factor("y", dist.Normal(sample("m", dist.Normal()), 1).log_prob(y))

    draws = {"m": np.zeros(50)}
    first, second = (with_draws(from_numpyro(model, Y), draws) for model in (unplated, by_hand))
    assert first.posterior_predictive(KEY)["y"].shape == (1, 50, 12)
    assert_standard_normal(first.posterior_predictive(KEY)["y"])
    assert_allclose(first.log_likelihood()["y"], second.log_likelihood()["y"], rtol=1e-5)
    assert from_numpyro(unplated, Y).prior_predictive(KEY, 7)["y"].shape == (7, 12)


@pytest.mark.slow
def test_a_longer_series_goes_on_and_new_groups_come_from_the_prior():
    def walk(length, y=None):
        def step(level, y):
            level = sample("level", dist.Normal(level, 1))
            sample("y", dist.Normal(level, 0.5), obs=y)
            return level, None

        scan(step, 0.0, y, length=length)

    result = with_draws(from_numpyro(walk, 3, Y[:3]), {"level": np.tile([5, 6, 7], (500, 1))})
    assert_standard_normal((result.posterior_predictive(KEY)["y"] - [5, 6, 7]) / 0.5)
    ahead = result.posterior_predictive(KEY, 5)
    assert_array_equal(ahead["level"][..., :3], result.draws["level"])
    assert_standard_normal(np.diff(ahead["level"][..., 2:]))
    with pytest.raises(ValueError, match="'level' has another shape"):
        result.log_likelihood(5, Y[:5])

    def groups(y):
        sample("y", dist.Normal(sample("effect", dist.Normal().expand(jnp.shape(y))), 1), obs=y)

    result = with_draws(from_numpyro(groups, Y), {"effect": np.full((500, 12), 9)})
    with pytest.warns(UserWarning, match="'effect' has another shape"):
        assert_standard_normal(result.posterior_predictive(KEY, Y[:2])["effect"])
