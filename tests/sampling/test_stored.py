"""The checkpoints that earlier releases wrote: `load` opens them, and their calls go on."""

import tarfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmc
from jaxmc.backend.pytree import named_leaves
from tests.sampling import released
from tests.sampling.chains import assert_same
from tests.sampling.released_2 import KEY, MEAN, Y, call, from_numpyro, with_groups
from tests.statistics import assert_mean

pytest.importorskip("zarr")
pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

OF_CHAINS = ["sample", "fit", "sample_angle", "fit_funnel", "fit_groups"]
NAMES = [*OF_CHAINS, "evidence", "evidence_angle", "smc"]
LOG_EVIDENCE = -2.5 * np.log(2 * np.pi) - np.log(6) / 2 - (Y @ Y - 6 * MEAN**2) / 2


def some_slow(names, *quick):
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in names]


def unpacked(format, name, folder):
    with tarfile.open(Path(__file__).with_name(f"format_{format}.tar.xz")) as archive:
        wanted = [x for x in archive if name in x.name]
        archive.extractall(folder, wanted, filter="data")
    return folder


@pytest.fixture
def stored(name, tmp_path):
    return unpacked(2, name, tmp_path)


def contents(path, pattern="**/*"):
    files = (x for x in path.glob(pattern) if x.is_file() and "lock" not in x.name)
    return {file: file.read_bytes() for file in files}


def assert_as_returned(result, stored, name):
    """A summed-out label is drawn back by the key, and was never stored."""
    draws = named_leaves(result.draws)
    with np.load(stored / f"{name}.npz") as returned:
        for entry in returned.keys() - {"label"}:
            assert_allclose(draws[entry][:, ::-16], returned[entry], 0, 1e-6 * ("evidence" in name))


@pytest.mark.parametrize("name", [*OF_CHAINS, "smc"])
def test_load_gives_the_draws_of_a_finished_run(stored, name):
    before = contents(stored)
    result = jaxmc.load(stored / f"{name}-finished")
    assert_as_returned(result, stored, name)
    assert result.summary().trustworthy
    assert "Repeat its call" in repr(result.summary()).replace("\n ", "")
    assert contents(stored) == before


@pytest.mark.parametrize("name", ["sample_angle"])
def test_load_gives_statistics_moments_and_tuning_too(stored, name):
    result = jaxmc.load(stored / f"{name}-cut")
    assert result.shape == (8, 260)
    assert_allclose(result.recorded.mean.value["x"], result.draws["x"].mean(), rtol=1e-5)
    assert result.tuning.values["scale"].shape == (200,)
    assert_array_equal(result.sample_stats["n_steps"].sum(axis=1), result.events["leapfrogs"])
    pytest.importorskip("arviz")
    assert result.to_arviz().sample_stats["diverging"].dtype == bool


@pytest.mark.parametrize("name", ["fit_groups"])
def test_a_model_brings_back_the_labels_and_predictions_of_a_loaded_fit(stored, name):
    model = from_numpyro(with_groups, Y).summed_out()
    result = jaxmc.load(stored / f"{name}-finished").with_model(model, KEY)
    assert_mean(result.draws["label"], 0.4)
    assert_mean(result.posterior_predictive(KEY)["y"][..., 0], MEAN)


@pytest.mark.parametrize("name", ["evidence", "evidence_angle"])
def test_load_gives_the_evidence_and_the_particles(stored, name):
    result = jaxmc.load(stored / f"{name}-finished")
    value, error = result.log_evidence()
    assert abs(value - LOG_EVIDENCE) < 4 * error < 0.02
    assert result.summary().trustworthy
    with np.load(stored / f"{name}.npz") as returned:
        assert_allclose(result.draws["free_coordinates"][:, ::-16, -1], returned["x"], 1e-6)


@pytest.mark.parametrize("name", ["sample", "fit", "fit_funnel", "evidence_angle", "smc"])
def test_a_run_that_was_cut_off_too_early_loads_untrusted(stored, name):
    assert not jaxmc.load(stored / f"{name}-cut").summary().trustworthy


@pytest.mark.parametrize("name", some_slow(NAMES, "sample", "fit", "fit_funnel", "evidence"))
def test_the_same_call_returns_the_draws_of_a_finished_run(stored, name):
    before = contents(stored)
    result = call(name, stored / f"{name}-finished")
    assert_as_returned(result, stored, name)
    assert result.summary().trustworthy, result.summary()
    assert contents(stored) == before


@pytest.mark.parametrize("name", some_slow(NAMES, "sample", "fit", "sample_angle", "evidence"))
def test_the_same_call_finishes_a_run_that_was_cut_off(stored, name):
    path = stored / f"{name}-cut"
    before = contents(path, "**/saves/**/*")
    result = call(name, path)
    assert result.summary().trustworthy, result.summary()
    assert_mean(named_leaves(result.draws)["x"], MEAN)
    assert before.items() <= contents(path).items()
    assert repr(jaxmc.load(path).summary()) == repr(result.summary())
    assert_same(call(name, path).draws, result.draws)


@pytest.mark.parametrize("name", ["sample_angle"])
def test_a_changed_kernel_keeps_the_draws_and_sums_before_it(stored, name):
    """The angle was sampled on an interval, and now it is on the circle."""
    earlier = jaxmc.load(stored / f"{name}-cut")
    result = call(name, stored / f"{name}-cut")
    assert_array_equal(result.draws["angle"][:, :260], earlier.draws["angle"])
    assert_mean(np.sin(result.draws["angle"][:, 260:] - 0.5), 0)
    assert_allclose(result.recorded[1].mean.value["x"], result.draws["x"].mean(), rtol=1e-5)
    assert_array_equal(result.sample_stats["n_steps"].sum(axis=1), result.events["leapfrogs"])


@pytest.mark.parametrize("name", some_slow(NAMES, "sample", "fit", "evidence"))
def test_other_data_is_refused(stored, name):
    with pytest.raises(ValueError, match="another run"):
        call(name, stored / f"{name}-finished", Y + np.float32(0.5))


@pytest.mark.parametrize("name", ["fit_funnel"])
def test_other_code_on_the_same_data_is_refused(stored, name):
    start = {"x": 0.0, "v": 0.0, "w": np.zeros(4, np.float32)}
    with pytest.raises(ValueError, match="log density has other values"):
        jaxmc.fit(
            KEY,
            lambda p: -sum((x**2).sum() for x in p.values()),
            start,
            checkpoint=stored / f"{name}-finished",
        )


def test_evidence_notices_a_change_of_data_that_its_densities_hardly_show(tmp_path):
    call("evidence", tmp_path, max_seconds=1e-3)
    with pytest.raises(ValueError, match="the array y"):
        call("evidence", tmp_path, np.nextafter(Y, 9))


@pytest.mark.parametrize("name", released.CALLS)
def test_load_opens_format_1(name, tmp_path):
    folder = unpacked(1, name, tmp_path) / name
    finished, cut = (jaxmc.load(folder / x) for x in ("finished", "sampling"))
    assert 0 < cut.shape[1] < finished.shape[1] == 40
    assert_same(cut.draws, jax.tree.map(lambda x: x[:, : cut.shape[1]], finished.draws))
    assert finished.summary().keys() >= named_leaves(finished.draws).keys()
    assert not jaxmc.load(folder / "warmup").summary().trustworthy


@pytest.mark.parametrize("name", some_slow(released.CALLS, "hmc"))
def test_the_calls_of_format_1_return_their_draws_and_go_on(name, tmp_path):
    folder = unpacked(1, name, tmp_path) / name
    before = contents(folder / "finished")
    assert_same(
        released.sample(name, folder / "finished").draws, jaxmc.load(folder / "finished").draws
    )
    assert contents(folder / "finished") == before
    for phase in ("sampling", "warmup"):
        earlier, result = jaxmc.load(folder / phase), released.sample(name, folder / phase)
        assert result.shape[1] == 40
        for entry, draws in named_leaves(earlier.draws).items():
            assert_array_equal(named_leaves(result.draws)[entry][:, : earlier.shape[1]], draws)
        assert_same(released.sample(name, folder / phase).draws, result.draws)


@pytest.mark.parametrize("name", ["hmc", "numpyro"])
def test_format_1_is_refused_for_other_data(name, tmp_path, monkeypatch):
    monkeypatch.setattr(released, "Y", released.Y + np.float32(1e-6))
    with pytest.raises(ValueError, match=r"the data of kernel\.logdensity was"):
        released.sample(name, unpacked(1, name, tmp_path) / name / "finished")
