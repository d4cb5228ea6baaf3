"""The public diagnostics against exact answers, and on bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc.diagnostics import autocorrelation, autocorrelation_time, ess, mcse, nested_rhat, rhat
from tests.diagnostics.chains import autoregression

pytestmark = pytest.mark.filterwarnings("error")

ERROR_METHODS = ["ess", "batch_means", "overlapping_batch_means", "chains"]
STATISTICS = [
    autocorrelation_time,
    *[lambda x, m=m: ess(x, method=m) for m in ("bulk", "tail", "mean")],
    *[lambda x, m=m: rhat(x, method=m) for m in ("rank", "split")],
    *[lambda x, m=m: nested_rhat(x, 2, method=m) for m in ("plain", "split", "rank")],
    *[lambda x, m=m: mcse(x, method=m) for m in ERROR_METHODS],
]


def test_error_bars_cover_on_the_autoregression():
    runs, n = 600, 10_000
    series = autoregression(0, (runs, n))
    draws, errors = series.T[None], np.abs(series.mean(axis=1))
    low, high = stats.binom.interval(1 - 1e-3, runs, 0.95)
    for method in ERROR_METHODS[:3]:
        assert low <= np.sum(errors < 1.96 * mcse(draws, method=method)) <= high, method
    naive = np.sum(errors < 1.96 * series.std(axis=1) / np.sqrt(n))
    low, high = stats.binom.interval(1 - 1e-3, runs, 2 * stats.norm.cdf(1.96 / np.sqrt(19)) - 1)
    assert low <= naive <= high


def test_asymptotic_variance_and_effective_size_of_the_autoregression():
    draws = autoregression(1, (200, 10_000))
    # Four standard errors: √(2 · window / N) for a sum over ±100 lags, √(2 / chains) for the rest.
    spectral, across = 4 * np.sqrt(400 / draws.size), 4 * np.sqrt(2 / 200)
    assert autocorrelation_time(draws) == pytest.approx(19, rel=spectral)
    assert ess(draws) == pytest.approx(draws.size / 19, rel=spectral)
    for method in ERROR_METHODS:
        assert draws.size * mcse(draws, method=method) ** 2 == pytest.approx(100, rel=across)
    pooled = autocorrelation(draws, max_lag=20, pooled=True)
    np.testing.assert_allclose(pooled, 0.9 ** np.arange(21), atol=4 * np.sqrt(19 / draws.size))


def test_autocorrelation_is_the_direct_sum():
    draws = autoregression(2, (3, 37, 2))
    centred = draws[1, :, 1] - draws[1, :, 1].mean()
    direct = np.correlate(centred, centred, "full")[36:] / (centred @ centred)
    np.testing.assert_allclose(autocorrelation(draws)[1, :, 1], direct, atol=1e-12)
    np.testing.assert_allclose(autocorrelation(draws, max_lag=3)[1, :, 1], direct[:4], atol=1e-12)
    assert np.isnan(autocorrelation(np.full((2, 9), 0.1))).all()


def test_batch_means_by_hand():
    draws = [[1, 3, 2, 6, 4, 8]]
    assert mcse(draws, method="batch_means", batch_size=2) == pytest.approx(np.sqrt(2 * 4 / 6))
    variance = 2 * np.mean((np.array([2, 2.5, 4, 5, 6]) - 4) ** 2) * 6 / 4
    overlapping = mcse(draws, method="overlapping_batch_means", batch_size=2)
    assert overlapping == pytest.approx(np.sqrt(variance / 6))


def test_nested_rhat_accepts_short_chains_that_rhat_rejects():
    draws = autoregression(3, (4096, 20))
    assert nested_rhat(draws, 16) < 1.01 < rhat(draws)
    assert nested_rhat([[0], [2], [4], [6]], 2) == pytest.approx(np.sqrt(1 + 8 / 2))


@pytest.mark.parametrize("statistic", STATISTICS)
def test_nan_where_the_draws_cannot_tell(statistic):
    draws = autoregression(4, (4, 50, 5))
    draws[..., 1] = 0.1
    draws[..., 2] = draws[:, :1, 2]
    draws[1, 7, 3], draws[2, 9, 4] = np.nan, np.inf
    assert np.isnan(statistic(draws)).tolist() == [False, True, True, True, True]
    assert np.isnan(statistic(np.zeros((4, 0))))
    assert np.isnan(statistic(np.ones((4, 1))))


@pytest.mark.parametrize("statistic", STATISTICS)
def test_pytrees_types_and_scales(statistic):
    draws = np.round(4 * autoregression(5, (4, 30, 2, 3)))
    tree = {"jax": jax.device_put(draws.astype(jnp.bfloat16)), "list": draws.astype(int).tolist()}
    expected = statistic(draws)
    assert (expected.shape, expected.dtype) == ((2, 3), np.float64)
    assert statistic(draws[:, :, 1, 2]) == pytest.approx(expected[1, 2])
    for name in tree:
        np.testing.assert_allclose(statistic(tree)[name], expected)
    for shift, scale in [(0, 2.0**-600), (0, 2.0**600), (1, 2.0**-45)]:
        ratio = statistic(shift + draws * scale) / expected
        assert np.allclose(ratio, 1, atol=0) or np.allclose(ratio, scale, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ess({"mu": x[0]}), r"x\['mu'\] has shape \(10,\).*\(chains, draws, ...\)"),
        (lambda x: rhat([1.0, 2.0]), "single chain"),
        (lambda x: ess([[1, 2], [3]]), "ragged"),
        (lambda x: ess(x * 1j), "complex"),
        (lambda x: ess(None), "None"),
        (lambda x: jax.eval_shape(ess, x), "outside jit"),
        (lambda x: ess(x, method="median"), "'bulk', 'tail', 'mean'"),
        (lambda x: mcse(x, batch_size=2), "batch-means"),
        (lambda x: mcse(x, method="batch_means", batch_size=11), "from 1 to 10"),
        (lambda x: autocorrelation(x, max_lag=10), "from 0 to 9"),
        (lambda x: nested_rhat(x, 3), "divide the 4 chains"),
        (lambda x: nested_rhat(x, [0, 0, 0, 1]), "equal sets"),
        (lambda x: nested_rhat(x, [0, 1]), "one label for each"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(autoregression(0, (4, 10)))


@pytest.mark.parametrize("length", range(4, 10))
def test_short_chains_that_barely_move_are_worth_about_one_draw_a_half(length):
    noise = np.random.default_rng(0).normal(size=(1000, length + 1))
    draws = noise[:, :1] + 1e-6 * noise[:, 1:]
    # Every correlation is 1, so τ counts the lags in the sum: −1, 0 and 1.
    assert autocorrelation_time(draws) == pytest.approx(3)
    for method in ("bulk", "tail", "mean"):
        assert ess(draws, method=method) < 3 * len(draws)
