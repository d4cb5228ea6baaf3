"""The comparisons that the other tests rely on can fail."""

import numpy as np
import pytest

from tests.statistics import VARIANCE_ERROR, assert_counts, assert_mean, assert_variance

TRIALS = 100


def passes(check, *args):
    try:
        check(*args)
    except AssertionError:
        return False
    return True


@pytest.mark.parametrize("variance", [1e-4, 1.0, 100.0])
@pytest.mark.parametrize("factor", [0.95, 1.0, 1.05])
def test_a_variance_5_percent_off_is_rejected_by_the_shortest_run_allowed(variance, factor):
    generator, draws = np.random.default_rng(0), int(2 / (0.85 * VARIANCE_ERROR) ** 2 / 512)
    samples = generator.normal(3, (factor * variance) ** 0.5, (TRIALS, 512, draws))
    passed = sum(passes(assert_variance, x, 3, variance) for x in samples)
    # Each trial errs less than once in 100, and six errors in 100 trials less than once in 1,000.
    assert passed > TRIALS - 6 if factor == 1 else passed < 6


def test_a_run_too_short_to_tell_is_refused():
    with pytest.raises(AssertionError, match="too rough"):
        assert_variance(np.random.default_rng(0).normal(size=(64, 100)), 0, 1)


def test_a_wrong_mean_and_wrong_counts_are_rejected():
    generator = np.random.default_rng(0)
    x, faces = generator.normal(size=(256, 200)), generator.integers(4, size=100_000)
    assert passes(assert_mean, x, 0)
    assert not passes(assert_mean, x + 0.05, 0)
    assert passes(assert_counts, faces, [1, 1, 1, 1])
    assert not passes(assert_counts, faces, [1, 1, 1, 1.05])
