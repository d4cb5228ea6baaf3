"""Several devices, several processes, and `kill -9`, each against one process on one device."""

import contextlib
import socket
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc.storage import zarr_files
from tests.sampling import elsewhere
from tests.sampling.chains import assert_same, interrupt_after

pytest.importorskip("zarr")


@pytest.fixture
def start():
    """Starts processes that do not outlive the test."""
    with contextlib.ExitStack() as stack:

        def started(*arguments, **options):
            process = stack.enter_context(elsewhere.start(*arguments, **options))
            stack.callback(process.kill)
            return process

        yield started


def assert_agree(found, expected):
    """Two devices add up the warmup's sums in another order, so the tuning differs by rounding."""
    for name in expected:
        assert_allclose(found[name], expected[name], atol=1e-4, strict=True)


@pytest.mark.slow
def test_two_devices_resume_one_device_s_warmup_and_agree_with_it(start, tmp_path, monkeypatch):
    interrupt_after(2, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        elsewhere.sample(30, tmp_path / "run")
    assert start("devices", tmp_path, devices=2).wait(300) == 0
    found = np.load(tmp_path / "0.npz")
    assert_agree(found, elsewhere.sample(30))
    assert (found["devices"], found["collectives"]) == (2, 0)
    assert_agree(found, elsewhere.uneven(on_host=True))
    assert_agree(found, elsewhere.uneven(on_host=False))


@pytest.mark.slow
def test_two_processes_agree_with_one_and_share_a_checkpoint(start, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (tmp_path / "occupied").mkdir()
    (tmp_path / "occupied" / "notes.txt").write_text("mine")
    processes = [start("hosts", tmp_path, "--port", port, "--process", number) for number in (0, 1)]
    assert [process.wait(300) for process in processes] == [0, 0]
    first, second = (np.load(tmp_path / f"{number}.npz") for number in (0, 1))
    expected = elsewhere.sample(30) | elsewhere.uneven(on_host=True)
    assert_agree(first, expected)
    assert_same(*([each[name] for name in expected] for each in (first, second)))
    assert "not a jaxmc checkpoint" in str(first["refusal"])
    assert "Process 0 could not" in str(second["refusal"])
    extended = elsewhere.sample(50, tmp_path / "run")
    assert_same(extended["draws"][:, :30], first["draws"])
    assert_agree(extended, elsewhere.sample(50))


@pytest.mark.slow
def test_a_run_killed_at_random_moments_ends_like_an_unbroken_one(start, tmp_path):
    def newest():
        saves = (tmp_path / "run" / "saves").glob("*/zarr.json")
        return max((int(path.parent.name) for path in saves), default=-1)

    # It saves after every chunk, so it is nearly always in the middle of a save.
    for delay in np.random.default_rng(0).uniform(0, 0.5, 2):
        before, process = newest(), start("endless", tmp_path)
        while newest() < before + 2:  # ends at the latest with the process, which has a time limit
            assert process.poll() is None
            time.sleep(0.02)
        with pytest.raises(ValueError, match="Another run is using"):
            elsewhere.sample(30, tmp_path / "run")
        time.sleep(delay)
        process.kill()
        process.wait()
    saved = zarr_files.read_group(tmp_path / "run" / "saves" / str(newest()))["draws"]
    assert_same(elsewhere.sample(saved + 9, tmp_path / "run"), elsewhere.sample(saved + 9))
