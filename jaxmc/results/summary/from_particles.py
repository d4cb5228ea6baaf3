"""One entry's statistics and faults from independent runs of particles."""

import numpy as np

from jaxmc.diagnostics.table import describe
from jaxmc.results.summary.convergence import FEWEST_EFFECTIVE_DRAWS, Finding
from jaxmc.results.summary.table import Row


def sizes_between_runs(draws: np.ndarray) -> np.ndarray:
    """The effective sample sizes that the scatter of the runs' means implies."""
    means = draws.mean(axis=1, dtype=float)
    return len(means) * draws.var(axis=(0, 1), dtype=float) / means.var(axis=0, ddof=1)


def examine(draws: np.ndarray) -> tuple[Row, list[Finding]]:
    """Copies of a particle are neighbours, so the autocorrelation along a run counts them. An
    `mcse` is the larger of what that implies and what the scatter of the runs does."""
    columns, between = describe(draws), sizes_between_runs(draws)
    columns["mcse"] = np.fmax(columns["mcse"], columns["sd"] / np.sqrt(between))
    # The scatter of a few runs is itself noisy, so it is given a factor of 2.
    size = np.fmin(columns["ess_bulk"], 2 * between)
    varies = columns["sd"] > 1e-6 * np.abs(columns["mean"])
    flags = {
        "copies": varies & (size < FEWEST_EFFECTIVE_DRAWS),
        "non-finite": ~np.isfinite(columns["mean"]),
    }
    findings, nothing = [], np.zeros(0)
    for at in np.ndindex(draws.shape[2:]):
        row, faults = (
            Row(**{k: x[at] for k, x in columns.items()}),
            [k for k in flags if flags[k][at]],
        )
        findings.append(Finding(row, faults, nothing, nothing, nothing))
    return Row(**{k: x if x.ndim else float(x) for k, x in columns.items()}), findings
