"""Checkpoints of `sample`, `fit` and `evidence` in the formats of commit 06694d4."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

from tests.sampling.released_2 import MEAN, Y, call
from tests.statistics import assert_mean

pytest.importorskip("zarr")
NAMES = ["sample", "fit", "evidence"]


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).with_name("format_2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("name", NAMES)
def test_the_same_call_returns_the_draws_of_a_finished_run(stored, name):
    result = call(name, stored / f"{name}-finished")
    np.testing.assert_array_equal(result.draws, np.load(stored / f"{name}.npy"))


@pytest.mark.parametrize("name", NAMES)
def test_the_same_call_finishes_a_run_that_was_cut_off(stored, name):
    result = call(name, stored / f"{name}-cut")
    assert result.summary().trustworthy
    assert_mean(result.draws, MEAN)


@pytest.mark.parametrize("name", NAMES)
def test_other_data_is_refused(stored, name):
    with pytest.raises(ValueError, match="another run"):
        call(name, stored / f"{name}-finished", Y + np.float32(0.5))


def test_evidence_notices_a_change_of_data_that_its_densities_hardly_show(tmp_path):
    call("evidence", tmp_path, max_seconds=1e-3)
    with pytest.raises(ValueError, match="the array y"):
        call("evidence", tmp_path, np.nextafter(Y, 9))
