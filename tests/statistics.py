"""Comparisons with exact answers, at a stated error rate."""

import numpy as np
from scipy import stats

# Four standard errors: a correct sampler fails one comparison in 16,000.
LIMIT = 4


def assert_close(estimate, exact):
    """`estimate` is a `jaxmc.Estimate`, whose error must be small enough to test something."""
    value, error = map(np.asarray, estimate)
    assert np.all(error < 0.05 * np.maximum(np.abs(exact), 1)), f"{estimate} is too rough"
    assert np.all(np.abs(value - exact) <= LIMIT * error), f"{estimate} against {exact}"


def assert_mean(values, exact):
    """The mean of `values`, `(chains, draws, ...)`, with its error across chains."""
    means = np.asarray(values, float).mean(axis=1)
    assert_close((means.mean(axis=0), means.std(axis=0, ddof=1) / len(means) ** 0.5), exact)


def assert_counts(draws, probabilities):
    """Independent integer draws follow `probabilities`, by a chi-square test at the same rate."""
    probabilities = np.asarray(probabilities) / np.sum(probabilities)
    counts = np.bincount(np.asarray(draws), minlength=len(probabilities))
    assert not counts[probabilities == 0].any()
    possible = probabilities > 0
    p_value = stats.chisquare(counts[possible], counts.sum() * probabilities[possible]).pvalue
    assert p_value > 2 * stats.norm.sf(LIMIT)
