import errno
import json
import os
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jaxmc
from jaxmc.sampling.checkpoint import Checkpoint, identity
from jaxmc.sampling.checkpoint import draws as on_disk
from jaxmc.storage import files, zarr_files
from tests.sampling.chains import (
    KEY,
    WALK,
    assert_same,
    chunks_of,
    compilations,
    count_up,
    gaussian,
    interrupt_after,
)

pytest.importorskip("zarr")

STORED = Path(__file__).parent / "format_1.zarr"
CALL = {"key": KEY, "kernel": WALK, "init": [0.0] * 3, "chains": 16, "warmup": 60, "draws": 60}


def sample(path=None, **changes):
    return jaxmc.sample(**{**CALL, **changes}, checkpoint=path)


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def saves(path):
    return sorted((x.parent for x in path.glob("saves/*/zarr.json")), key=lambda x: int(x.name))


def place(path):
    facts = zarr_files.read_group(saves(path)[-1])
    return facts["phase"], facts["step"]


@pytest.fixture(scope="module")
def unbroken():
    return sample()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A run of 25 draws, in chunks of 10, extended to 45."""
    path = tmp_path_factory.mktemp("original")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(on_disk, "_CHUNK_BYTES", 10 * 16 * 12)
        sample(path, draws=25)
    sample(path, draws=45)
    return path


@pytest.fixture
def path(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "run"))


def test_more_draws_extend_a_run_and_the_same_call_only_reads_it(path, unbroken):
    with compilations() as compiled:
        assert_same(sample(path), unbroken)
    assert not any("chunk" in name for name in compiled)
    before = contents(path)
    assert_same(sample(path), unbroken)
    assert contents(path) == before
    assert len(saves(path)) == 2


@pytest.mark.parametrize(
    ("chunks", "saved"), [(2, ("warmup", 11)), (6, ("warmup", 50)), (10, ("sampling", 21))]
)
def test_ctrl_c_saves_and_the_same_call_resumes(tmp_path, unbroken, chunks, saved, monkeypatch):
    interrupt_after(chunks, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        sample(tmp_path)
    assert place(tmp_path) == saved
    assert_same(sample(tmp_path), unbroken)


def test_a_crash_at_any_write_loses_nothing(tmp_path, monkeypatch):
    """A copy made just before a rename is what `kill -9` would leave at that moment."""
    monkeypatch.setattr(on_disk, "_CHUNK_BYTES", 3 * 2 * 4)
    monkeypatch.setattr("jaxmc.sampling.checkpoint.saves._WRITERS", 1)  # or the copies would race
    chunks_of(4, monkeypatch)
    live, copies, rename = tmp_path / "live", [], os.replace

    def copy_then_rename(source, target):
        copies.append(shutil.copytree(live, tmp_path / str(len(copies))))
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copy_then_rename)
        jaxmc.sample(KEY, count_up, 0, 2, 0, 10, checkpoint=live, checkpoint_seconds=0)
    assert len(copies) > 20
    for copy in copies:
        result = jaxmc.sample(KEY, count_up, 0, 2, 0, 11, checkpoint=copy)
        assert result.draws.tolist() == [list(range(1, 12))] * 2


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint32", "float16", "float64", "complex64"])
def test_zarr_reads_what_was_written_in_ragged_chunks(dtype, tmp_path):
    array = (np.arange(5 * 7 * 2).reshape(5, 7, 2) % 11).astype(dtype)
    writer = zarr_files.ArrayWriter(tmp_path, array.dtype, (2, 4, 2))
    writer.write(array[:, :4], 0)
    writer.write(array[:, 4:], 1)
    writer.set_shape(array.shape)
    with zarr_files.reading(tmp_path) as stored:
        np.testing.assert_array_equal(stored[...], array, strict=True)


def test_zarrs_synchronous_pipeline_also_sees_a_lost_chunk(tmp_path):
    import zarr

    if not hasattr(zarr.core.codec_pipeline, "FusedCodecPipeline"):
        pytest.skip("this Zarr has only the asynchronous pipeline")
    zarr_files.ArrayWriter(tmp_path, np.dtype(np.float32), (2,)).set_shape((2,))
    fused = zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"})
    with (
        fused,
        pytest.raises(files.Damaged, match="is missing"),
        zarr_files.reading(tmp_path) as stored,
    ):
        stored[...]


def test_a_failing_write_says_so_and_keeps_the_last_save(path, unbroken):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))  # under a chunk of draws
    try:
        with pytest.raises(OSError, match="last save, at sampling step 45, is intact") as caught:
            sample(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert not list(path.rglob("*.partial"))
    assert_same(sample(path), unbroken)


def test_a_disk_that_fills_in_the_middle_of_a_save(path, unbroken, monkeypatch):
    write = zarr_files.write_atomically

    def full(file, content):
        if file.parent.name == "5":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):  # noqa: PT012
        patch.setattr(zarr_files, "write_atomically", full)
        sample(path)
    assert sorted(os.listdir(path / "saves")) == ["0", "1", "zarr.json"]
    assert_same(sample(path), unbroken)


def test_draws_that_the_disk_cannot_hold_are_refused(path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 10**9}))
    with pytest.raises(ValueError, match=r"192\.0 GB.*1\.0 GB free"):
        sample(path, draws=10**9)


def truncate(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def flip(file):
    content = bytearray(file.read_bytes())
    content[content.index(b'"step": ') + 8 if b'"step": ' in content else 40] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("file", "harm"),
    [("0/c.0", truncate), ("0/c.0", flip), ("0/c.0", Path.unlink), ("zarr.json", flip)],
)
def test_a_damaged_save_gives_way_to_the_one_before(path, unbroken, file, harm):
    harm(saves(path)[-1] / file)
    with pytest.warns(UserWarning, match="newest save .* is damaged"):
        assert_same(sample(path), unbroken)


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("zarr.json", truncate),
        ("zarr.json", Path.unlink),
        ("saves/*/0/c.0", flip),
        ("draws/x/zarr.json", truncate),
        ("draws/x/c.0.1.0", truncate),
        ("draws/x/c.0.1.0", flip),
        ("draws/x/c.0.4.0", Path.unlink),
    ],
)
def test_other_damage_is_refused_and_left_as_it_is(path, pattern, harm):
    for file in list(path.glob(pattern)):
        harm(file)
    before = contents(path)
    with pytest.raises(ValueError, match=f"damaged: .*{pattern.split('/')[0]}"):
        sample(path)
    assert contents(path) == before


def shifted(data, x):
    return gaussian(x - data)


ALMOST_ZERO = np.array([0, 0, 1e-7], np.float32)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": jax.random.key(1)}, r"the key was \[0, 0\] and is now \[0, 1\]"),
        ({"chains": 2}, "chains was 16 and is now 2"),
        ({"warmup": 61}, "warmup was 60 and is now 61"),
        ({"thin": 2}, "thin was 1 and is now 2"),
        ({"init": [0.0] * 4}, r"position was x: float32\[3\] and is now x: float32\[4\]"),
        ({"init": [0.0, 0.0, 0.5]}, "init starts x elsewhere"),
        ({"record": lambda state: state.logdensity}, "recorded draw was"),
        ({"record": (lambda state: state.position, jaxmc.Moments())}, "recorders was none"),
        ({"record": lambda state: 2 * state.position}, "constants of record changed"),
        ({"optimizer": optax.adam(0.05)}, "optimizer changed"),
        ({"kernel": jaxmc.random_walk(gaussian, 1.5)}, r"kernel\.scale was 1\.4 and is now 1\.5"),
        ({"kernel": jaxmc.random_walk(gaussian, 1.4, proposal="uniform")}, r"kernel\.proposal"),
        ({"kernel": jaxmc.random_walk(Partial(shifted, ALMOST_ZERO), 1.4)}, "data of kernel"),
        ({"kernel": jaxmc.random_walk(lambda x: shifted(ALMOST_ZERO, x), 1.4)}, "close over"),
        ({"kernel": jaxmc.random_walk(lambda x: jnp.abs(gaussian(x)), 1.4)}, "the code of"),
        ({"draws": 30}, "already past 30 draws. Ask for at least 45"),
    ],
)
def test_another_run_is_refused_by_name(path, changes, message):
    before = contents(path)
    with pytest.raises(ValueError, match=message):
        sample(path, **changes)
    assert contents(path) == before


def test_under_another_release_one_changed_observation_is_seen(tmp_path, monkeypatch):
    y = np.zeros(3)
    kernel = jaxmc.random_walk(lambda x: shifted(y, x))
    sample(tmp_path, kernel=kernel, warmup=0, draws=2)
    monkeypatch.setattr(identity, "releases", lambda: "later")
    y[0] = 1e-6
    with pytest.raises(ValueError, match="the array y changed"):
        sample(tmp_path, kernel=kernel, warmup=0, draws=4)


def test_under_another_release_the_density_still_shows_other_data(path, unbroken, monkeypatch):
    monkeypatch.setattr(identity, "releases", lambda: "later")
    data = np.array([0, 0, 0.01], np.float32)
    with pytest.raises(ValueError, match="log density has other values"):
        sample(path, kernel=jaxmc.random_walk(lambda x: shifted(data, x), 1.4))
    assert_same(sample(path), unbroken)


@pytest.mark.parametrize(
    "theirs",
    [
        {"thesis.tex": "my life's work"},
        {"zarr.json": json.dumps({"zarr_format": 3, "node_type": "group"})},
        {"zarr.json": "[1, 2]"},
    ],
)
def test_a_directory_of_other_files_is_refused_untouched(tmp_path, theirs):
    for name, text in theirs.items():
        (tmp_path / name).write_text(text)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="not a jaxmc checkpoint"):
        sample(tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        sample(tmp_path / name)
    assert contents(tmp_path) == before


def test_a_later_format_is_refused(path):
    zarr_files.write_group(path, {"format": 4})
    with pytest.raises(ValueError, match="has format 4, from a newer jaxmc"):
        sample(path)


def test_a_second_run_on_one_path_is_refused(path):
    with Checkpoint(path), pytest.raises(ValueError, match="Another run is using"):
        sample(path)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[checkpoint\]"'):
        sample(tmp_path / "run")
    assert not (tmp_path / "run").exists()


NAMES = ["a/b", "a.b", "../up", "β", "A", "a", "zarr.json", "draw", "", "__x", "long" * 99]


def many_kinds(count):
    odd = {"flag": count < 0, "half": count.astype(jnp.bfloat16), "none": jnp.zeros((0, 2))}
    return {**{name: count + number for number, name in enumerate(NAMES)}, **odd}


def test_any_names_and_types_come_back_and_xarray_opens_them(tmp_path):
    xarray = pytest.importorskip("xarray")
    path = tmp_path / "résultats 1"
    jaxmc.sample(KEY, count_up, 0, 2, 0, 3, record=many_kinds, checkpoint=path)
    result = jaxmc.sample(KEY, count_up, 0, 2, 0, 5, record=many_kinds, checkpoint=str(path))
    assert_same(result, jaxmc.sample(KEY, count_up, 0, 2, 0, 5, record=many_kinds))
    assert os.listdir(tmp_path) == [path.name]
    dataset = xarray.open_zarr(path, group="draws", consolidated=False)
    assert len(dataset) == len(result.draws)
    assert dataset["β"].dims == ("chain", "draw")
    assert dataset["a%2Fb"].attrs["long_name"] == "a/b"
    assert_array_equal(dataset["a%2Fb"], result.draws["a/b"])


@given(st.lists(st.text() | st.sampled_from(NAMES), unique=True))
def test_array_names_are_safe_and_distinct(entries):
    names = on_disk.array_names(entries)
    assert len({name.casefold() for name in names}) == len(entries)
    for name in names:
        assert 0 < len(name.encode()) < 255
        assert not set(name) & set('/\\:*?"<>|\0')
        assert not name.startswith((".", "__"))


def test_draws_beyond_memory_stay_on_disk(path, unbroken, monkeypatch):
    monkeypatch.setattr(on_disk, "_LOADED_SHARE", 0)
    result, draws = sample(path), np.asarray(unbroken.draws)
    sample(path, draws=70)
    assert isinstance(result.draws, on_disk.StoredDraws)
    for index in (np.s_[3], np.s_[:, -1], np.s_[..., 1], np.s_[2:5, 7:33:4, -1], np.s_[:, 60:]):
        assert_array_equal(result.draws[index], draws[index], strict=True)
    assert_array_equal(np.asarray(result.draws), draws)
    assert_allclose(result.summary()["x"].mean, draws.mean(axis=(0, 1), dtype=float))
    monkeypatch.setattr("jaxmc.backend.memory.memory_limit", lambda: 1000)
    with pytest.raises(ValueError, match="smaller slice"):
        np.asarray(result.draws)


def test_a_resumed_run_stops_at_the_same_target(path):
    options = {"draws": 10_000, "target_mcse": 0.07}
    monitored = sample(**options)
    assert monitored.stopped_by == "mcse"
    for _ in range(2):
        assert_same(sample(path, **options), monitored)


@pytest.mark.filterwarnings("ignore:The ladder has too few rungs")
@pytest.mark.slow
def test_a_ladder_with_thinning_resumes(tmp_path, monkeypatch):
    kernel = jaxmc.tempering(gaussian, jaxmc.random_walk, rungs=3)
    options = {"kernel": kernel, "init": 0.0, "chains": 2, "thin": 7}
    whole = sample(**options)
    for chunks in (3, 9):
        interrupt_after(chunks, monkeypatch)
        with pytest.raises(KeyboardInterrupt):
            sample(tmp_path, **options)
    assert place(tmp_path)[1] % 7
    assert_same(sample(tmp_path, **options), whole)


def test_the_stored_run_of_format_1_still_resumes(tmp_path, monkeypatch):
    """It was made by `sample(STORED, warmup=0, draws=5)`, and is never to be made again."""
    monkeypatch.setattr(identity, "releases", lambda: "later")
    path = Path(shutil.copytree(STORED, tmp_path / "run"))
    resumed, fresh = sample(path, warmup=0, draws=9), sample(warmup=0, draws=9)
    assert_allclose(resumed.draws, fresh.draws, atol=1e-5)
    assert [zarr_files.read_group(save)["step"] for save in saves(path)] == [5, 9]
