"""The scoreboard, on a database of one posterior of our own."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("arviz")
pytest.importorskip("stanli")

from scripts.scoreboard.scoring import disagreement, examined, to_target


def test_draws_of_one_law_agree_and_a_shifted_or_narrowed_scalar_is_named():
    draws, other = np.random.default_rng(0).standard_cauchy((2, 4, 1000, 3))
    reference = examined(list("abc"), other)
    assert disagreement(examined(list("abc"), draws), reference)[1] < 1
    for wrong in (draws + np.array([0, 0.4, 0]), draws * np.array([1, 0.4, 1])):
        name, error = disagreement(examined(list("abc"), wrong), reference)
        assert (name, error > 1) == ("b", True)


def test_a_peer_is_credited_for_a_surplus_and_fit_is_not():
    assert to_target({"ess": 4000, "seconds": 10, "sampling_seconds": 8}, "seconds") == 4
    assert to_target({"ess": 4000, "seconds": 10}, "seconds") == 10
    assert to_target({"ess": 500, "seconds": 10}, "seconds") == 20
    assert to_target({"limit": 10}, "seconds") is None


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the scoreboard sets Linux's limits")
def test_it_runs_reports_and_resumes(tmp_path):
    for folder in ("posteriors", "models/stan", "data/data"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "posteriors/few-mean.json").write_text('{"model_name": "mean", "data_name": "few"}')
    (tmp_path / "models/stan/mean.stan").write_text(
        "data { vector[2] y; } parameters { vector[2] mu; } model { y ~ normal(mu, 1); }"
    )
    with zipfile.ZipFile(tmp_path / "data/data/few.json.zip", "w") as archive:
        archive.writestr("few.json", json.dumps({"y": [1, 5]}))
    command = [sys.executable, "-m", "scripts.scoreboard", tmp_path, "--results", tmp_path / "out"]
    command += ["--samplers", "fit", "stan-diagonal"]
    first, again = (
        subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    assert "k), agrees |" in first.stdout
    assert again.stdout == first.stdout
    assert ("few-mean, fit" in first.stderr, "few-mean, fit" in again.stderr) == (True, False)
