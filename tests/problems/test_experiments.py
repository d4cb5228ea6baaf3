"""Each experiment agrees with its exact answer, shows what it claims to, and saves a figure."""

import importlib

import matplotlib
import numpy as np
import pytest

from tests.statistics import LIMIT, assert_close

matplotlib.use("Agg")


@pytest.fixture
def run(tmp_path):
    def run(name):
        experiment = importlib.import_module(f"experiments.{name}")
        findings = experiment.main()
        experiment.figure(findings).savefig(tmp_path / "figure.png")
        assert (tmp_path / "figure.png").stat().st_size > 5000
        for part in [findings, *(part for part in findings.values() if isinstance(part, dict))]:
            for estimate, exact in part.get("means", {}).values():
                assert_close(estimate, exact)
        return findings

    return run


def test_their_data_and_answers_are_those_of_the_reference(reference):
    from experiments import (
        blood_groups,
        change_point,
        oring,
        proposals_matter,
        pumps,
        robust_location,
        two_modes,
    )

    rings, rates, change, darwin = (
        reference[name] for name in ("oring", "pumps", "change_point", "student_t")
    )
    pairs = [
        (
            [oring.TEMPERATURE, oring.FAILED],
            [rings["data"]["temperature"], rings["data"]["failure"]],
        ),
        (
            list(oring.EXACT.values()),
            [rings["alpha"]["mean"], rings["beta"]["mean"], rings["p_failure"]["31"]],
        ),
        (
            list(pumps.EXACT.values()),
            [rates["beta"]["mean"], rates["alpha_over_beta"], *rates["rate_mean"]],
        ),
        (change_point.COUNTS, change["data"]["count"]),
        (
            list(change_point.EXACT.values()),
            [change["m"]["mean"], change["p_mode"], change["rate_before"], change["rate_after"]],
        ),
        (blood_groups.EXACT, reference["abo"]["mean_pqr"]),
        (list(robust_location.EXACT.values()), [darwin["mu"]["mean"], darwin["log_sigma"]["mean"]]),
        (
            list(proposals_matter.QUANTILES.values()),
            reference["inverse_chi_square"]["quantiles_10_50_90"],
        ),
        (two_modes.LOG_Z, reference["two_modes"]["log_z"]),
    ]
    for ours, theirs in pairs:
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", ["oring", "pumps"])
def test_a_trusted_summary(run, name):
    findings = run(name)
    assert findings["means"]
    assert findings["summary"].trustworthy


def test_oring_proposals(run):
    findings = run("oring_proposals")
    assert (np.diff(findings["acceptance"]) < 0).all()
    assert 0.05 < findings["acceptance"][findings["efficiency"].argmax()] < 0.5


@pytest.mark.slow
def test_proposals_matter(run):
    findings = run("proposals_matter")
    for level, share in findings["truncated step"]["below"].items():
        assert_close(share, level)
    assert_close(findings["truncated step"]["tail"], 0.0021023413)
    assert findings["uniform"]["tail"].value == findings["chi-square"]["tail"].value == 0
    assert_close(findings["uniform"]["below"][0.9], 0.9 / (1 - 0.0021023413))


def test_change_point(run):
    findings = run("change_point")
    assert (
        findings["collapsed"]["summary"]["m"].ess_bulk > findings["plain"]["summary"]["m"].ess_bulk
    )


def test_blood_groups(run):
    assert (run("blood_groups")["gain"] > 2).all()


def test_two_discs(run):
    summaries = run("two_discs")["summaries"]
    assert [summary.trustworthy for summary in summaries.values()] == [
        True,
        False,
        True,
        False,
        True,
    ]
    assert "2 separate groups" in summaries["many chains, axes"].warnings[0]
    bridged = summaries["table with a bridge"]["x"]
    assert_close((bridged.mean, bridged.mcse), [12.5 / 8.5, 13 / 8.5])


@pytest.mark.slow
def test_robust_location(run):
    efficiency = [found["efficiency"] for found in run("robust_location").values()]
    assert efficiency == sorted(efficiency)


@pytest.mark.slow
def test_two_modes(run):
    findings = run("two_modes")
    assert findings["stuck"] < 2 / 3 - LIMIT * 0.5 / 256**0.5
    assert set(findings["means"]) == {"far", "log Z"}


@pytest.mark.slow
def test_planets(run):
    findings = run("planets")
    assert findings["factor"].value > LIMIT * findings["factor"].error
    assert all(result.summary().trustworthy for result in findings["results"].values())


@pytest.mark.parametrize("name", ["reversible_jump", "polynomial_degree"])
@pytest.mark.slow
def test_model_choice(run, name):
    assert len(run(name)["means"]) >= 4


@pytest.mark.slow
def test_many_genes(run):
    findings = run("many_genes")
    assert_close(findings["coverage"], 0.9)
    assert findings["trusted"].mean() >= 0.99
