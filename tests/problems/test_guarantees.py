"""The independence bound and perfect sampling. The finite chains, error bars and plain Monte Carlo
problems are with the tests of their packages."""

import numpy as np
import pytest

from experiments import falling_leaves, independence_bound, perfect_sampling

Z = 4.5  # a right estimate is further off less than once in 100,000


def test_the_distance_is_on_the_bound_from_the_worst_start_and_under_it_from_others():
    findings = independence_bound.main()
    worst, exact = findings["reports"][0.0], 0.5 ** np.arange(9)
    assert abs(worst.constant - 2) < Z * worst.estimated_constant.error
    assert abs(worst.acceptance.value - 4 / np.pi * np.arctan(0.5)) < Z * worst.acceptance.error
    assert np.all(np.abs(worst.distance - exact) < worst.noise_floor)
    assert worst.noise_floor.max() < 0.01
    for start in (1.0, 3.0):
        report = findings["reports"][start]
        assert report.holds
        assert np.all((report.distance + report.noise_floor < exact)[1:4])
    assert worst.holds
    assert len(findings["false"].warnings) == 2  # by a weight, and by the measured distance
    assert (findings["light"].constant, findings["light"].holds) == (np.inf, False)


@pytest.mark.parametrize("experiment", [perfect_sampling, falling_leaves])
def test_exact_samplers_agree_and_their_shortcuts_do_not(experiment):
    for name, (estimate, exact) in experiment.main()["means"].items():
        assert (abs(estimate.value - exact) > Z * estimate.error) == ("biased" in name), name
