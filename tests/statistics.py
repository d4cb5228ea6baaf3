"""Comparisons with exact answers, at a stated error rate."""

import numpy as np
from scipy import stats

from jaxmc.diagnostics import mcse

# Four standard errors: a correct sampler fails one comparison in 16,000.
LIMIT = 4

# A variance that is 5% off must fail 99 times in 100, which takes this relative standard error.
VARIANCE_ERROR = 0.05 / (LIMIT + stats.norm.isf(0.01)) / 1.05


def assert_close(estimate, exact):
    """`estimate` is a `jaxmc.Estimate`, whose error must be small enough to test something.

    It may still be 20% off and pass, so a test of a law's spread uses `assert_variance`.
    """
    value, error = map(np.asarray, estimate)
    assert np.all(error < 0.05 * np.maximum(np.abs(exact), 1)), f"{estimate} is too rough"
    assert np.all(np.abs(value - exact) <= LIMIT * error), f"{estimate} against {exact}"


def assert_mean(values, exact):
    """The mean of `values`, `(chains, draws, ...)`, with its error across chains."""
    means = np.asarray(values, float).mean(axis=1)
    assert_close((means.mean(axis=0), means.std(axis=0, ddof=1) / len(means) ** 0.5), exact)


def assert_variance(values, mean, exact):
    """The variance of `values`, `(chains, draws, ...)`, about their exact `mean`, to within 5%."""
    ratios = ((np.asarray(values, float) - mean) ** 2).mean(axis=1) / exact
    value, error = ratios.mean(axis=0), ratios.std(axis=0, ddof=1) / len(ratios) ** 0.5
    assert np.all(error < VARIANCE_ERROR * value), f"An error of {error} is too rough"
    assert_close((value, error), 1)


def assert_counts(draws, probabilities):
    """Independent integer draws follow `probabilities`, by a chi-square test at the same rate."""
    probabilities = np.asarray(probabilities) / np.sum(probabilities)
    counts = np.bincount(np.asarray(draws), minlength=len(probabilities))
    assert not counts[probabilities == 0].any()
    possible = probabilities > 0
    p_value = stats.chisquare(counts[possible], counts.sum() * probabilities[possible]).pvalue
    assert p_value > 2 * stats.norm.sf(LIMIT)


def said(result):
    """A result's summary as one line."""
    return " ".join(str(result.summary()).split())


def assert_estimates(result, **exact):
    """The run is trusted, and these means are right."""
    assert result.summary().trustworthy, said(result)
    for name, mean in exact.items():
        row = result.summary()[name]
        assert np.all(np.abs(row.mean - np.asarray(mean, float)) < LIMIT * row.mcse), said(result)


def assert_evidence(result, exact):
    value, error = result.log_evidence()
    assert result.summary().trustworthy, said(result)
    assert abs(value - exact) < LIMIT * error, f"{result.log_evidence()} against {exact}"


def assert_moments(draws, reference):
    """The means and variances, at the error rate of one comparison for each of the two sets.

    Draws that happen to lack a tail understate a variance and its error alike, so that error is
    taken at the exact variance.
    """
    limit = stats.norm.isf(stats.norm.sf(LIMIT) / len(reference))
    for label, exact in reference.items():
        name, _, index = label.rstrip("]").partition("[")
        x = np.asarray(draws[name], float)[(..., *map(int, filter(None, index.split(","))))]
        squares, variance = (x - exact["mean"]) ** 2, exact["sd"] ** 2
        error = np.hypot(mcse(x), exact["se"])
        assert abs(x.mean() - exact["mean"]) < limit * error, label
        error = np.hypot(mcse(squares) * variance / squares.mean(), 2 * exact["sd"] * exact["se"])
        assert abs(squares.mean() - variance) < limit * error, label
