import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter

import jaxmc
from jaxmc import plot
from jaxmc.adaptation.tuner import Tuning
from jaxmc.sampling.recorders.histogram import RecordedHistogram

pytest.importorskip("matplotlib").use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

RNG = np.random.default_rng(0)
NORMAL = lfilter([0.6], [1, -0.8], RNG.normal(size=(4096, 100)))[:, 40:]
HOSTILE = r"_$\frac{$"  # fails to parse as a formula, and a legend would skip it
DRAWS = {HOSTILE: NORMAL, "n": RNG.poisson(3, (4096, 60, 2))}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def heights(band, at):
    vertices = band.get_paths()[0].vertices
    return np.unique(vertices[vertices[:, 0] == at, 1])


def test_a_trace_shows_a_few_chains_over_the_band_of_all():
    _, given = pyplot.subplots()
    assert plot.trace(DRAWS, HOSTILE, chains=2, ax=given) is given
    assert len(given.lines) == 2 + 2  # the band's edges, and the chains
    assert_array_equal(given.lines[-1].get_ydata(), NORMAL[1])
    assert_allclose(heights(given.collections[0], 7), np.quantile(NORMAL[:, 7], [0.05, 0.95]))
    given.figure.canvas.draw()
    assert [panel.get_ylabel() for panel in plot.trace(DRAWS, "n")] == ["n[0]", "n[1]"]


def test_autocorrelation_is_the_pooled_curve_with_names_as_text():
    panel = plot.autocorrelation(DRAWS)
    assert_allclose(
        panel.lines[0].get_ydata()[:10], 0.8 ** np.arange(10), atol=4 * (5 / NORMAL.size) ** 0.5
    )
    assert [text.get_text() for text in panel.get_legend().get_texts()] == [HOSTILE, "n[0]", "n[1]"]
    panel.figure.canvas.draw()


@pytest.mark.parametrize(("chains", "method"), [(4096, "chains"), (4, "ess")])
def test_a_running_mean_ends_at_the_mean_and_two_errors(chains, method):
    x = NORMAL[:chains]
    panel = plot.running_mean(x, exact=0)
    error = jaxmc.diagnostics.mcse(x, method=method)
    assert_allclose(heights(panel.collections[0], 60), x.mean() + np.array([-2, 2]) * error)
    assert_allclose(panel.lines[0].get_ydata()[2], x[:, :3].mean())


def test_marginals_are_densities_with_a_bin_for_each_whole_number():
    smooth, counts = plot.marginals(DRAWS, [HOSTILE, "n[1]"], exact={"n[1]": stats.poisson(3).pmf})
    density, edges, _ = smooth.patches[0].get_data()
    assert_allclose(density, np.diff(stats.norm.cdf(edges)) / np.diff(edges), atol=0.02)
    density, edges, _ = counts.patches[0].get_data()
    assert_array_equal(edges, np.arange(len(edges)) - 0.5)
    assert_allclose(density, counts.lines[0].get_ydata(), atol=0.004)
    smooth.figure.canvas.draw()


def test_marginals_of_a_streamed_histogram_count_what_fell_outside():
    recorded = RecordedHistogram(np.array([5, 1, 3, 1]), np.array([0.0, 0.5, 1.0]))
    assert_allclose(plot.marginals(recorded).patches[0].get_data().values, [0.2, 0.6])


def test_pairs_put_the_first_scalar_across():
    panel = plot.pairs({"a": NORMAL + 100, "b": NORMAL})
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("a", "b")
    assert panel.get_xlim()[0] > 90 > panel.get_ylim()[1]
    grid = plot.pairs(DRAWS)
    assert (grid.shape, grid[2, 0].get_xlabel(), grid[2, 0].get_ylabel()) == (
        (3, 3),
        HOSTILE,
        "n[1]",
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "x", [np.full((30, 9), 0.1), np.full((30, 9), np.nan), NORMAL[:1, :1], NORMAL[:30] > 0]
)
def test_degenerate_draws_still_make_a_figure(x):
    _, axes = pyplot.subplots(5)
    figures = (plot.trace, plot.autocorrelation, plot.running_mean, plot.marginals)
    for figure, panel in zip(figures, axes, strict=False):
        assert figure(x, ax=panel).has_data()
    assert plot.pairs({"a": x, "b": x}, ax=axes[4]).has_data()


def test_reports_draw_their_own_numbers():
    path = np.geomspace(1, 9, 20)
    settings, signals = plot.warmup(Tuning({HOSTILE: path}, {HOSTILE: 1 / path}))
    assert_allclose([settings.lines[0].get_ydata(), 1 / signals.lines[0].get_ydata()], [path] * 2)
    settings.figure.canvas.draw()
    report = SimpleNamespace(betas=[1, 0.1, 0], swap_rates=[0.4, 0.5], barrier=1.1, round_trips=7)
    rungs, rates = plot.ladder(report)
    assert rungs.lines[0].get_ydata().tolist() == report.betas
    assert [bar.get_height() for bar in rates.patches] == report.swap_rates
    report = SimpleNamespace(bound=[1, 0.5], distance=[1, 0.4], noise_floor=[0, 0.01])
    assert [x.get_ydata().tolist() for x in plot.bound(report).lines] == [[1, 0.5], [1, 0.4]]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.trace(DRAWS, "m"), "no entry 'm'"),
        (lambda: plot.trace(np.zeros(5)), r"\(chains, draws, \.\.\.\)"),
        (lambda: plot.trace(np.zeros((2, 5, 100)), "x"), "picks 100"),
        (lambda: plot.trace(DRAWS, ax=pyplot.gca()), "3 panels, but ax holds 1"),
        (lambda: plot.pairs(NORMAL), "from 2 to 8"),
        (lambda: plot.warmup(None), "no tuning"),
    ],
)
def test_bad_requests_are_refused(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_without_matplotlib_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plot.trace(NORMAL)
