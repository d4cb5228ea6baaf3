"""What a run says about itself: its warmup, its ladder, its distance from the target.

And what a calibration says about a model.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import bdtr

from jaxmc.core.checks import describe
from jaxmc.plot.panels import (
    BAND,
    EXACT,
    PLAIN,
    choose,
    named_legend,
    panels,
    returned,
    whole_ticks,
)
from jaxmc.results.result import Result
from jaxmc.testing import CalibrationReport
from jaxmc.testing.calibration.ranks import BINS

_MOST_LINES = 32
_MOST_LABELS = 8


def warmup(tuning: Any, *, ax: Any = None) -> Any:
    """Two panels: each scale or ladder during the warmup, and the signal that drove it.

    `tuning` is a result of `sample`, or the trace from `jaxmc.warmup(..., trace=True)`. The signal
    is the acceptance probability for a step size, and each pair's rejection rate for a ladder.
    """
    tuning = tuning.tuning if isinstance(tuning, Result) else tuning
    if not getattr(tuning, "signals", None):
        raise ValueError(
            "There is no tuning to plot. Pass the result of jaxmc.sample with a warmup and a "
            "kernel that has something to tune, or the trace of jaxmc.warmup(..., trace=True)."
        )
    axes = panels(ax, 2, 1, (6.5, 2.4))
    handles = []
    for number, name in enumerate(tuning.values):
        for panel, paths in zip(axes, (tuning.values, tuning.signals), strict=True):
            path = np.asarray(paths[name], float).reshape(len(paths[name]), -1)
            path = path[:, :: -(-path.shape[1] // _MOST_LINES) or 1]
            alone = path.shape[1] == 1
            style = {"color": f"C{number % 10}", "linewidth": 1.2 if alone else 0.6}
            lines = panel.plot(path, **style)
            handles += lines[:1] * (panel is axes[0])
    if axes[0].dataLim.y1 > 10 * axes[0].dataLim.minposy:
        axes[0].set_yscale("log", nonpositive="mask")
    axes[0].set_ylabel("setting")
    axes[1].set(xlabel="warmup step", ylabel="signal")
    for panel in axes:
        panel.margins(x=0)
    named_legend(axes[0], handles[:_MOST_LABELS], list(tuning.values))
    return axes


def ladder(report: Any, *, ax: Any = None) -> Any:
    """Two panels: each rung's β, and each neighbouring pair's swap rate, which should be even.

    `report` is `result.ladder()`, or the result itself.
    """
    report = report.ladder() if isinstance(report, Result) else report
    betas, rates = np.asarray(report.betas, float), np.asarray(report.swap_rates, float)
    rungs = np.arange(len(betas))
    left, right = axes = panels(ax, 2, 2, (4.0, 3.0))
    left.plot(rungs, betas, "o-", color=BAND, markersize=4, clip_on=False)
    if betas.min() > 0:
        left.set_yscale("log")
    else:  # logarithmic, but for the stretch down to the reference at 0
        left.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(betas[betas > 0].min())))
        left.set_ylim(0, 1.2)
    left.set(xlabel="rung", ylabel="β")
    right.bar(rungs[:-1] + 0.5, rates, width=0.85, color=BAND, alpha=0.6)
    right.set(xlabel="rung", ylabel="swap rate", ylim=(0, 1))
    trips = np.sum(report.round_trips)
    right.set_title(f"barrier {report.barrier:.2f}, {trips:,.0f} round trips", fontsize="medium")
    for panel in axes:
        whole_ticks(panel.xaxis)
    return axes


def bound(report: Any, *, ax: Any = None) -> Any:
    """The measured total variation distance by step, against its bound and the noise floor.

    `report` comes from `jaxmc.bounds.check_independence`.
    """
    limit, distance = np.asarray(report.bound, float), np.asarray(report.distance, float)
    steps = np.arange(len(limit))
    floor = np.broadcast_to(np.asarray(report.noise_floor, float), steps.shape)
    (panel,) = panels(ax, 1, 1, (5.0, 3.5))
    seen = np.concatenate([floor, distance])
    bottom = seen[seen > 0].min(initial=0.1) / 3
    panel.plot(steps, limit, color=EXACT, label="bound")
    panel.plot(steps, distance, "o", color=BAND, markersize=4, label="measured")
    panel.fill_between(steps, bottom, floor, color="grey", alpha=0.25, linewidth=0, label="noise")
    panel.set_yscale("log", nonpositive="mask")
    panel.set(xlabel="step", ylabel="total variation distance", ylim=(bottom, 1.5))
    whole_ticks(panel.xaxis)
    panel.legend(fontsize="small")
    return panel


def ranks(
    report: CalibrationReport, names: str | Sequence[str] | None = None, *, ax: Any = None
) -> Any:
    """Histograms of the true values' ranks, which should be flat: by default the six least so.

    `report` comes from `jaxmc.testing.check_calibration`. Uniform ranks keep all bars of a panel
    in the grey band with probability 99% or more. A ∪ shows posteriors that are too narrow, a ∩
    too wide, and a slope shows a bias.
    """
    if not isinstance(report, CalibrationReport):
        raise TypeError(
            f"ranks takes the report of jaxmc.testing.check_calibration, not {describe(report)}."
        )
    if names is not None:  # an entry's name stands for all its scalars
        names = [
            label
            for name in ([names] if isinstance(names, str) else names)
            for label in sorted(x for x in report.ranks if x.startswith(f"{name}[")) or [name]
        ]
    chosen = choose(dict.fromkeys(report.ranks, ()), names)
    axes = panels(ax, len(chosen), 3, (3.4, 2.4))
    for panel, name in zip(axes, chosen, strict=True):
        count, tail = len(report.ranks[name]), 0.005 / BINS
        low, high = np.searchsorted(bdtr(np.arange(count + 1), count, 1 / BINS), [tail, 1 - tail])
        panel.axhspan(low, high, color="grey", alpha=0.25, linewidth=0)
        panel.hist(report.ranks[name], BINS, range=(0, report.draws + 1), color=BAND, alpha=0.7)
        panel.set(xlabel="rank of the true value", ylabel="data sets", xlim=(0, report.draws + 1))
        panel.set_title(name, fontsize="medium", **PLAIN)
    return returned(axes)
