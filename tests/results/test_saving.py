"""`result.save` and `jaxmc.load`."""

import dataclasses
import datetime
import json
import zipfile
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from jax.scipy.stats import norm
from numpy.testing import assert_array_equal

import jaxmc
from jaxmc.backend.pytree import named_leaves
from jaxmc.results import saving
from jaxmc.storage import archive, trees
from tests.sampling.chains import KEY, WALK, assert_same, count_up, gaussian, interrupt_after
from tests.sampling.released_2 import Y, from_numpyro, with_groups

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(result):
        result.save(tmp_path / "résultat")
        loaded = jaxmc.load(str(tmp_path / "résultat"))
        assert repr(loaded.summary()) == repr(result.summary())
        return loaded

    return save_and_load


@pytest.fixture(scope="module")
def walked():
    return jaxmc.sample(KEY, WALK, np.zeros(3), 16, 60, 60, record=jaxmc.SampleStats())


def assert_same_export(loaded, result):
    pytest.importorskip("arviz")
    ours, theirs = loaded.to_arviz(), result.to_arviz(log_likelihood=False)
    for group in ("posterior", "sample_stats", "observed_data", "constant_data"):
        assert hasattr(ours, group) == hasattr(theirs, group)
        assert not hasattr(ours, group) or ours[group].identical(theirs[group])


def test_a_run_comes_back_whole_and_saves_again(walked, reloaded):
    loaded = reloaded(reloaded(walked))
    for name in ("draws", "events", "tuning", "acceptance", "sample_stats", "steps", "stopped_by"):
        assert_same(getattr(loaded, name), getattr(walked, name))
    assert_same(loaded.state.position, walked.state.position)
    assert_same_export(loaded.thinned(7), walked.thinned(7))
    with pytest.raises(ValueError, match="per_chain"):
        loaded.kernel  # noqa: B018


def test_the_kernel_s_warnings_and_reports_come_back(reloaded):
    kernel = jaxmc.tempering(gaussian, jaxmc.random_walk, betas=[1, 1e-6])
    result = jaxmc.sample(KEY, kernel, np.zeros(20), 4, 20, 40)
    loaded = reloaded(result)
    assert "too few rungs" in " ".join(loaded.summary().warnings)
    assert repr(loaded.ladder()) == repr(result.ladder())


def test_an_integer_that_was_never_tried_is_still_distrusted(reloaded):
    def logdensity(p):
        return gaussian(p["x"]) - 50 * (p["k"] % 2)

    kernel = jaxmc.cycle(
        jaxmc.random_walk(logdensity, on="x"), jaxmc.integer_walk(logdensity, on="k")
    )
    loaded = reloaded(jaxmc.sample(KEY, kernel, {"x": 0.0, "k": 0}, 16, 0, 50))
    assert "k did not move from a start" in " ".join(loaded.summary().warnings)


def test_recorders_come_back(reloaded):
    record = {"m": jaxmc.Moments(covariance=True), "h": jaxmc.Histogram(range=(-5, 5))}
    result = jaxmc.sample(KEY, WALK, np.zeros(3), 16, 60, 60, record=record)
    loaded = reloaded(result)
    assert_same(loaded.recorded["m"].covariance, result.recorded["m"].covariance)
    assert_same(loaded.recorded["h"].quantile(0.3), result.recorded["h"].quantile(0.3))
    with pytest.raises(ValueError, match="kept no draws"):
        loaded.draws  # noqa: B018


def test_what_a_recorder_of_the_user_s_returns_is_left_out_if_it_is_code(reloaded):
    class Counter:
        def init(self, state):
            return 0

        def update(self, memory, state, count):
            return memory + 1

        def finish(self, memory, count):
            return lambda: memory

    result = jaxmc.sample(KEY, count_up, 0, 2, 0, 5, record=(lambda x: x, Counter()))
    with pytest.warns(UserWarning, match="recorded is left out"):
        assert_same(reloaded(result).draws, result.draws)


class Pair(NamedTuple):
    left: jax.Array
    right: list


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    weights: jax.Array


def test_any_nesting_and_type_of_draws_comes_back_with_its_names(reloaded, tmp_path):
    def record(count):
        odd = {3: count.astype(jnp.bfloat16), 4: count > 2}
        return {"a/b": Pair(count, [odd, None]), "layer": Layer(jnp.ones(2) * count), "": count}

    pytest.importorskip("zarr")
    result = jaxmc.sample(KEY, count_up, 0, 2, 0, 5, record=record, checkpoint=tmp_path / "run")
    for loaded in (reloaded(result), jaxmc.load(tmp_path / "run")):
        assert_same(named_leaves(loaded.draws), named_leaves(result.draws))
        assert_array_equal(loaded.draws["a/b"].left, result.draws["a/b"].left)


@pytest.mark.slow
def test_a_fitted_model_keeps_its_labels_and_data_and_predicts_again(reloaded):
    model = from_numpyro(with_groups, Y)
    result = jaxmc.fit(KEY, model, target_ess=400)
    loaded = reloaded(result)
    assert_same(loaded.draws, result.draws)
    assert_same_export(loaded, result)
    with pytest.raises(TypeError, match="with_model"):
        loaded.posterior_predictive(KEY)
    assert_same(loaded.with_model(model.summed_out()).draws, result.draws)
    predicted = loaded.with_model(model).posterior_predictive(KEY)
    np.testing.assert_allclose(predicted["y"], result.posterior_predictive(KEY)["y"], atol=1e-5)


def test_evidence_comes_back_from_a_file_and_from_its_checkpoint(reloaded, tmp_path):
    def logdensity(x):
        return norm.logpdf(x) + norm.logpdf(2.0, x, 0.5)

    path = tmp_path / "run"
    result = jaxmc.evidence(KEY, logdensity, norm.logpdf, jaxmc.random.normal, checkpoint=path)
    for loaded in (reloaded(result), jaxmc.load(path)):
        assert_same(loaded.draws, result.draws)
        assert (loaded.log_evidence(), loaded.evaluations) == (
            result.log_evidence(),
            result.evaluations,
        )
        assert repr(loaded.summary()) == repr(result.summary())


def test_a_checkpoint_gives_its_verdict_or_else_the_draws_so_far(walked, tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    call = KEY, WALK, np.zeros(3), 16, 60, 60, 1, jaxmc.SampleStats()
    interrupt_after(10, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        jaxmc.sample(*call, checkpoint=tmp_path)
    cut = jaxmc.load(tmp_path)
    assert_same(cut.draws, walked.draws[:, :21])
    assert_same(cut.sample_stats["lp"], walked.sample_stats["lp"][:, :21])
    jaxmc.sample(*call, checkpoint=tmp_path)
    assert repr(jaxmc.load(tmp_path).summary()) == repr(walked.summary())
    assert_same_export(jaxmc.load(tmp_path), walked)


def test_a_result_with_no_draws_comes_back_untrusted(reloaded):
    result = jaxmc.sample(KEY, WALK, np.zeros(3), 16, max_seconds=1e-6)
    assert not reloaded(result).summary().trustworthy


def test_saving_replaces_nothing_but_a_saved_result(walked, tmp_path):
    (tmp_path / "data.csv").write_text("1,2")
    np.savez(tmp_path / "data.npz", y=Y)
    for name in ("data.csv", "data.npz"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match="not a saved result"):
            walked.save(tmp_path / name)
        with pytest.raises(ValueError, match="not a saved result"):
            jaxmc.load(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(ValueError, match="is a directory"):
        walked.save(tmp_path)
    with pytest.raises(ValueError, match="holds no jaxmc checkpoint"):
        jaxmc.load(tmp_path)
    with pytest.raises(FileNotFoundError, match="nothing at"):
        jaxmc.load(tmp_path / "absent")
    with pytest.raises(TypeError, match="must be a path"):
        jaxmc.load(walked)


def test_a_damaged_or_newer_file_says_so(walked, tmp_path):
    walked.save(path := tmp_path / "run.npz")
    whole = path.read_bytes()
    place = whole.index(np.asarray(walked.draws).tobytes()[:64])
    for content in (whole[: len(whole) // 2], whole[:place] + b"oops" + whole[place + 4 :], b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            jaxmc.load(path)
    archive.write(path, saving.FORMAT + 1, {}, {})
    with pytest.raises(ValueError, match="from a newer jaxmc"):
        jaxmc.load(path)


def test_stored_code_is_not_run(walked, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    walked.save(path := tmp_path / "run.npz")
    with zipfile.ZipFile(path, "a") as file, file.open("trap.npy", "w") as member:
        np.save(member, np.array([Trap()]))
    with pytest.raises(ValueError, match="damaged"):
        jaxmc.load(path)
    assert not (tmp_path / "ran").exists()


def round_trip(value):
    found = []
    return trees.decoded(json.loads(json.dumps(trees.encoded(value, found))), found)


LEAVES = st.integers() | st.floats() | st.text() | arrays.arrays(arrays.scalar_dtypes(), (2, 1))
TREES = st.recursive(
    LEAVES | st.none(),
    lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.text(), x),
    max_leaves=6,
)


@given(TREES)
def test_any_tree_comes_back(tree):
    assert_same(round_trip(tree), tree)


def test_labels_come_back_as_text_numbers_pairs_and_dates():
    labels = ["=1+1", "007", ("a", 2), 1.5, datetime.date(2020, 2, 29)]
    assert round_trip(np.fromiter(labels, object)).tolist() == labels
