"""`fit_many` gives each data set its own posterior and its own verdict."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.automatic.many import batch, groups
from jaxmc.constraints import positive
from tests.sampling.chains import KEY, compilations
from tests.statistics import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

START, CONSTRAINTS = {"mean": 0.0, "sd": 1.0}, {"sd": positive}
COUNT, BROKEN = 70, 0


def simulated():
    """Of 20 to 50 values each, on scales from 0.01 to 100."""
    rng = np.random.default_rng(0)
    y = rng.normal(3, 1, (COUNT, 50)) * np.geomspace(0.01, 100, COUNT)[:, None]
    y[BROKEN, 3] = np.nan
    return {"y": y, "mask": np.arange(50) < rng.integers(20, 51, (COUNT, 1))}


def normal(data):
    def logdensity(p):
        terms = -0.5 * ((data["y"] - p["mean"]) / p["sd"]) ** 2 - jnp.log(p["sd"])
        return jnp.sum(terms, where=data["mask"]) - jnp.log(p["sd"])

    return logdensity


def fit_many(data=None, **options):
    return jaxmc.fit_many(KEY, normal, data or simulated(), START, CONSTRAINTS, 400, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("many")


@pytest.fixture(scope="module")
def results(folder):
    with compilations() as compiled, pytest.warns(jaxmc.SamplingWarning, match="1 of 70 .*: 0"):
        found = fit_many(checkpoint=folder)
    assert sum("rounds" in name for name in compiled) == 1
    return found


def test_each_posterior_is_exact_and_a_nan_spoils_only_its_own(results):
    data, row = simulated(), results.summary()["mean"]
    y, count = np.ma.array(data["y"], mask=~data["mask"]), data["mask"].sum(axis=1)
    mean, sd = y.mean(axis=1), y.std(axis=1, ddof=1) / np.sqrt(count * (count - 3) / (count - 1))
    assert results.trustworthy.tolist() == [number != BROKEN for number in range(COUNT)]
    assert np.all((abs(row.mean - mean) < LIMIT * row.mcse)[1:])
    ratios = (row.sd / sd)[1:]
    assert abs(ratios.mean() - 1) < LIMIT * stats.sem(ratios)
    assert row.ess_bulk[1:].min() >= 400
    assert np.isnan(results.draws["sd"][BROKEN]).all()
    assert "Data set 0 could not be fitted" in results[BROKEN].summary().warnings[0]


def test_each_is_a_result_with_the_same_verdict_and_a_kernel_of_its_own(results):
    small, large = results[1], results[-1]
    assert all(result.summary().trustworthy for result in results[1::10])
    assert small.summary()["sd"].mean == pytest.approx(results.summary()["sd"].mean[1])
    for result in (small, large):
        more = jaxmc.run(KEY, result.kernel, result.state, 50)
        assert 0.6 < more.acceptance.mean() < 0.99
    with pytest.raises(IndexError, match="70 data sets"):
        results[70]


def test_one_table_and_one_export(results):
    arviz = pytest.importorskip("arviz")
    frame, data = results.to_pandas(), results.to_arviz()
    assert frame.loc[(5, "sd"), "mean"] == results.summary()["sd"].mean[5]
    assert data.posterior["sd"].dims == ("chain", "draw", "dataset")
    assert data.constant_data["trustworthy"].values.tolist() == results.trustworthy.tolist()
    assert float(arviz.ess(data)["sd"][5]) == pytest.approx(frame.loc[(5, "sd"), "ess_bulk"], 0.01)


def test_it_is_stored_whole_and_another_call_is_refused(results, folder):
    for stored in (jaxmc.load(folder), pickle.loads(pickle.dumps(results))):
        np.testing.assert_equal(stored.draws, results.draws)
        assert stored.warnings == results.warnings
        assert stored[4].summary()["sd"] == results[4].summary()["sd"]
    changed = simulated()
    changed["y"][40, 0] += 1
    with pytest.raises(ValueError, match="the array y changed"):
        fit_many(changed, checkpoint=folder)


@pytest.mark.slow
def test_ctrl_c_keeps_what_is_done_and_a_checkpoint_goes_on(results, tmp_path, monkeypatch):
    each = groups.Groups.each
    monkeypatch.setattr(groups, "_GROUP_ON_CPU", (8, 32))  # so that there are several on one core

    def interrupted(*args):
        yield next(each(*args))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(groups.Groups, "each", interrupted)
        with pytest.raises(KeyboardInterrupt):
            fit_many(checkpoint=tmp_path)
        cut = fit_many()
    assert 0 < cut.trustworthy.sum() == jaxmc.load(tmp_path).trustworthy.sum() < COUNT - 1
    assert "stopped before this data set" in cut[-1].summary().warnings[0]
    resumed = fit_many(checkpoint=tmp_path)
    np.testing.assert_allclose(resumed.draws["sd"], results.draws["sd"], rtol=1e-3)


@pytest.mark.slow
def test_hard_data_sets_get_fit_and_none_is_trusted_wrongly(monkeypatch):
    """A normal law, two modes of which the start is in one, and a spike amid the draws."""
    monkeypatch.setattr(batch, "_ROUNDS", batch._ROUNDS[:2])

    def make_model(data):
        def logdensity(x):
            other = -0.5 * jnp.sum(((x - data["at"]) / data["width"]) ** 2) - 6 * jnp.log(
                data["width"]
            )
            return jnp.logaddexp(
                -0.5 * jnp.sum(((x - 1) / 0.1) ** 2) - 6 * np.log(0.1), other + np.log(4)
            )

        return logdensity

    data = {"at": np.array([1.0, -1, 1.01]), "width": np.array([0.1, 0.1, 0.01])}
    results = jaxmc.fit_many(KEY, make_model, data, np.full(6, 0.3), target_ess=400)
    assert results.trustworthy.tolist() == [True, False, False]
    assert "fit_many chose" in str(results[0].summary())
    assert results.draws.shape == (3, 4, 250, 6)


def test_a_numpyro_hierarchy_keeps_its_names_and_predicts():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model(y):
        scale = numpyro.sample("scale", dist.HalfNormal(1))
        with numpyro.plate("group", len(y)):
            effects = numpyro.sample("effects", dist.Normal(0, scale))
            numpyro.sample("y", dist.Normal(effects, 2), obs=y)

    y = np.random.default_rng(0).normal(0, 2, (6, 3))
    results = jaxmc.fit_many(KEY, lambda y: jaxmc.interop.from_numpyro(model, y), y, target_ess=400)
    grid = np.linspace(0, 6, 2001)
    weights = stats.norm.pdf(y[..., None], 0, np.hypot(grid, 2)).prod(axis=1) * stats.norm.pdf(grid)
    row = results.summary()["scale"]
    assert results.trustworthy.all()
    assert "one by one" not in str(results.summary())
    assert np.all(abs(row.mean - weights @ grid / weights.sum(axis=1)) < LIMIT * row.mcse)
    assert results[2].log_likelihood()["y"].shape == (*results[2].shape, 3)
    pytest.importorskip("arviz")
    assert results.to_arviz().posterior["effects"].dims[2:] == ("dataset", "group")


def test_a_model_that_reads_its_data_with_numpy_is_fitted_one_by_one():
    def make_model(y):
        centre = float(np.median(y))
        return lambda x: -0.5 * (x - centre) ** 2

    results = jaxmc.fit_many(KEY, make_model, np.array([[1.0, 2, 9], [4, 5, 6]]), 0.0)
    row = results.summary()["x"]
    assert np.all(abs(row.mean - [2, 5]) < LIMIT * row.mcse)
    assert "one by one, since JAX cannot trace make_model" in str(results.summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": {"y": np.zeros((3, 2)), "mask": np.ones((4, 2))}}, "one leading axis"),
        ({"data": [np.zeros(2), np.zeros(2)]}, "np.stack"),
        ({"data": np.zeros((0, 2))}, "one leading axis"),
        ({"data": np.array(["a"])}, "arrays of numbers"),
        ({"make_model": lambda data: 3}, "must return a log density"),
        ({"make_model": 3}, "make_model must be a function"),
        ({"init": None}, "needs init"),
        ({"init": jaxmc.per_chain(np.zeros(4))}, "chooses its chains"),
        ({"target_ess": 0}, "target_ess must be positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    call = {"key": jax.random.key(0), "make_model": normal, "data": simulated(), "init": START}
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.fit_many(**call | arguments)
