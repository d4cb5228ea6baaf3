import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmc
from jaxmc.diagnostics.batches import Batches
from jaxmc.diagnostics.table import describe
from jaxmc.results.summary import Records, from_batches, summarise
from tests.sampling.chains import KEY, autoregression, gaussian


def series(rng, chains, draws, correlation, start=None):
    """Standard normal autoregressions, at equilibrium unless `start` is given."""
    x = rng.standard_normal((draws, chains), np.float32)
    x[1:] *= np.sqrt(1 - correlation**2)
    x[0] = x[0] if start is None else start
    for step in range(1, draws):
        x[step] += np.float32(correlation) * x[step - 1]
    return np.ascontiguousarray(x.T)


class OnDisk:
    """Not an array, so it is summarised from batch moments, as `Moments` is."""

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, index):
        return self.array[index]


def summary_of(x, held=np.asarray, **options):
    draws = {name: held(leaf) for name, leaf in (x if isinstance(x, dict) else {"x": x}).items()}
    return summarise(Records(*next(iter(draws.values())).shape[:2], draws), {}, [], **options)


both_ways = pytest.mark.parametrize("held", [np.asarray, OnDisk])


@both_ways
def test_false_alarms_are_rare_on_many_short_stationary_chains(held):
    rng = np.random.default_rng(0)
    shapes = [(4096, 10, 0.5), (4096, 10, 0.94), (4096, 10, 0.993), (4096, 40, 0.993)]
    shapes += [(1024, 100, 0.94), (256, 200, 0.9)]
    alarms = [
        (shape, summary.warnings)
        for shape in shapes * 25
        if not (summary := summary_of(series(rng, *shape), held)).trustworthy
    ]
    assert len(alarms) <= 1, alarms  # at a rate of 0.1%, two in 150 have a chance of 1%


def test_a_chain_that_lingers_in_a_rare_event_is_no_group():
    rng = np.random.default_rng(0)
    runs = [series(rng, 4096, 10, 0.94) > 3 for _ in range(20)]
    assert any(x.all(axis=1).any() for x in runs)
    assert [summary_of(x).warnings for x in runs] == [[]] * 20


@pytest.mark.parametrize("size", [10, 100])
def test_well_mixed_random_walks_raise_no_alarm(size):
    kernel = jaxmc.random_walk(gaussian, 2.38 / size**0.5, metric="fixed")
    warmed = jaxmc.sample(KEY, kernel, lambda key: jaxmc.random.normal(key, (size,)), 4096, 400, 10)
    assert warmed.summary().warnings == []
    for steps in (10,) if size > 10 else (10, 100, 1000):
        summary = jaxmc.run(KEY, warmed.kernel, warmed.state, steps, first_step=10).summary()
        assert summary.warnings == []
        assert summary["x"].rhat.min() > 1.01


@pytest.mark.parametrize(
    ("chains", "draws", "correlation", "held"),
    [
        (512, 10, 0.95, np.asarray),
        (4, 1000, 0.7, np.asarray),
        (512, 10, 0.95, OnDisk),
        (4, 1000, 0.7, OnDisk),
    ],
)
def test_intervals_cover_95_percent(chains, draws, correlation, held):
    runs = 1500  # which makes 93% to 97% more than three standard errors either way
    x = series(np.random.default_rng(1), runs * chains, draws, correlation)
    x = np.moveaxis(x.reshape(runs, chains, draws), 0, -1)
    if held is OnDisk:
        (mean, error), _ = from_batches.batches_of_stored(x).moments()
    else:
        mean, _, error, *_ = summary_of(x)["x"]
    assert 0.93 < np.mean(np.abs(mean) < 1.96 * error) < 0.97


def stranded(rng):
    x = series(rng, 4096, 200, 0.8)
    x[1234] = 30 + 0.01 * x[1234]
    return x


FAULTS = {
    "drifting mean": (lambda rng: series(rng, 4096, 100, 0.95, 1.0), "still changing"),
    "drifting spread": (lambda rng: series(rng, 4096, 100, 0.98, 0.0), "still changing"),
    "two modes": (
        lambda rng: series(rng, 4096, 100, 0.5) + 12 * (np.arange(4096) < 1000)[:, None],
        "2 separate groups, of 3096, 1000 chains, which differ in x",
    ),
    "overlapping places": (
        lambda rng: series(rng, 4096, 100, 0.5) + rng.normal(size=(4096, 1)),
        "have not mixed",
    ),
    "steps too small": (lambda rng: series(rng, 4096, 100, 0.99999), "have not mixed"),
    "one stranded chain": (stranded, "smallest holds chain 1234"),
    "few chains apart": (
        lambda rng: series(rng, 4, 1000, 0.5) + np.arange(4)[:, None] / 3,
        "have not mixed",
    ),
    "one chain drifting": (lambda rng: series(rng, 1, 4000, 0) + np.arange(4000) / 4000, "mixed"),
    "few effective draws": (lambda rng: series(rng, 4, 1000, 0.97), "below 400"),
    "three draws": (lambda rng: series(rng, 4, 3, 0), "too few draws"),
    "constant": (lambda rng: np.full((100, 50), 0.1), "did not move in any chain"),
    "infinite": (lambda rng: np.where(series(rng, 100, 50, 0) > 3, np.inf, 0), "NaN or infinite"),
    "coarse": (lambda rng: 2**22 + series(rng, 100, 500, 0), "rounding distorts"),
}


@both_ways
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_flagged(fault, held):
    make, message = FAULTS[fault]
    with np.errstate(invalid="ignore"):
        summary = summary_of(make(np.random.default_rng(2)), held)
    assert message in " ".join(summary.warnings)
    assert "do not trust" in str(summary)


def test_chains_too_short_to_forget_their_start_get_a_caveat():
    summary = summary_of(series(np.random.default_rng(3), 4096, 10, 0.993))
    assert summary.trustworthy
    assert "too short to forget where x started" in str(summary)


def test_a_warmup_that_the_chains_still_remember_is_flagged():
    x = series(np.random.default_rng(3), 4096, 30, 0.993)
    summary = summarise(Records(4096, 10, x[:, 20:], earlier=x[:, 0]), {}, [])
    assert "have not mixed" in summary.warnings[0]


def test_a_large_run_has_exact_estimates_and_sampled_efficiencies():
    x = 5 + series(np.random.default_rng(4), 2048, 400, 0.5)
    quick, exact, columns = summary_of(x), summary_of(x, exact=True), describe(x)
    assert "estimated from 655 of the chains" in str(quick)
    assert "estimated" not in str(exact)
    for name in ("mean", "sd", "q5", "median", "q95"):
        assert_allclose(quick["x"][name], columns[name], rtol=1e-6)
    for name in ("ess_bulk", "ess_tail", "rhat"):
        assert exact["x"][name] == columns[name]
        assert_allclose(quick["x"][name], columns[name], rtol=0.002 if name == "rhat" else 0.2)
    assert_allclose(quick["x"].mcse, jaxmc.diagnostics.mcse(x, method="chains"), rtol=1e-4)


def test_streaming_recorders_alone_give_the_summary_of_the_draws():
    start = series(np.random.default_rng(5), 64, 1, 0)[:, 0]
    record = (jaxmc.Moments(), jaxmc.Histogram(range=(-4, 4), bins=400))
    result = jaxmc.run(KEY, autoregression, start, 2048, record=record)
    streamed, kept = result.summary(), jaxmc.run(KEY, autoregression, start, 2048).summary()
    assert result.summary() is streamed
    assert streamed.trustworthy
    assert "ess_tail" not in str(streamed)
    assert_allclose(streamed["x"][:3], kept["x"][:3], rtol=1e-4, atol=1e-6)
    assert_allclose(streamed["x"][3:6], kept["x"][3:6], atol=8 / 400)


def test_merged_batches_keep_the_sum_of_squares():
    x = np.random.default_rng(6).normal(size=(2, 37))
    lengths, means, squares = Batches(np.ones(37), x, np.zeros_like(x)).merged(2)
    assert lengths.tolist() == [18, 19]
    assert_allclose([means[:, 0], squares[:, 0]], [x[:, :18].mean(1), 18 * x[:, :18].var(1)])


def test_rows_are_found_by_name_and_names_stay_text():
    x = np.random.default_rng(7).normal(size=(4, 200, 2, 40))
    summary = summary_of({"<b>&\x1b[2J": np.zeros((4, 200)), "w": x, "empty": x[..., :0]})
    assert (
        summary["w[1, 3]"].mean == summary["w"]["mean"][1, 3] == pytest.approx(x[..., 1, 3].mean())
    )
    with pytest.raises(KeyError, match="no entry 'v'"):
        summary["v"]
    assert "and 66 more rows" in str(summary)
    assert "\x1b" not in str(summary)
    page = summary._repr_html_()
    assert "<b>" not in page
    assert page.count("&lt;b&gt;&amp;") == 2  # in its row and in its warning
