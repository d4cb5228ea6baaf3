import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmc
from jaxmc.diagnostics.batches import jackknife
from jaxmc.sampling.recorders import sums
from tests.sampling.chains import KEY, autoregression, count_up


def entries(x):
    return {"far": 1000 + x[:2], "positive": x[2] > 0, "still": 0.1}


class Largest:
    def init(self, state):
        return -np.inf

    def update(self, memory, state, count):
        return jax.numpy.maximum(memory, state.max())

    def finish(self, memory, count):
        return float(memory.max()), count


RECORD = {
    "draws": entries,
    "moments": jaxmc.Moments(entries, covariance=True),
    "histogram": jaxmc.Histogram(lambda x: 1000 + x[:2], range=([997, 999], [1003, 1001]), bins=64),
    "own": Largest(),
}


def recorded(chains, steps, thin=1):
    start = np.zeros((chains, 3), np.float32)
    result = jaxmc.run(KEY, autoregression, start, steps, thin, RECORD)
    return result.recorded, jax.tree.map(lambda x: np.asarray(x, float), result.draws)


@pytest.mark.parametrize(
    ("chains", "steps", "thin"),
    [(40, 1, 1), (40, 8, 1), (40, 37, 3), (40, 5000, 1), (1, 300, 1), (1, 70_001, 1)],
)
def test_moments_equal_those_of_the_draws(chains, steps, thin):
    found, draws = recorded(chains, steps, thin)
    moments = found["moments"]
    for name, x in draws.items():
        assert_allclose(moments.mean.value[name], x.mean(axis=(0, 1)), atol=1e-6, rtol=0)
        assert_allclose(moments.variance.value[name], x.var(axis=(0, 1)), rtol=1e-5, atol=1e-20)
        assert_allclose(moments.chain_means[name], x.mean(axis=1), atol=1e-6, rtol=0)
    assert moments.variance.value["still"] == 0
    assert np.isnan(moments.rhat["still"])
    columns = np.concatenate([x.reshape(chains * moments.count, -1) for x in draws.values()], 1)
    assert_allclose(moments.covariance.value, np.cov(columns.T, ddof=0), atol=1e-5)
    assert found["own"][1] == steps // thin


def test_errors_batches_and_rhat_equal_those_of_the_draws():
    found, draws = recorded(40, 1024)
    moments, far = found["moments"], draws["far"]
    assert_allclose(moments.mean.error["far"], jaxmc.diagnostics.mcse(far, method="chains"), 1e-4)
    assert_allclose(moments.rhat["far"], jaxmc.diagnostics.rhat(far, method="split"), 1e-6)
    assert_allclose(moments.batch_means["far"], far.reshape(40, 4, 256, 2).mean(2), 0, 1e-6)
    linear = moments.estimate(lambda mean: {"twice": 2 * mean["far"]})
    assert_allclose(linear.error["twice"], 2 * moments.mean.error["far"], 1e-6)


def test_one_chain_gets_its_error_from_batches():
    found, _ = recorded(1, 70_001)
    # An error from 32 batches is itself uncertain by 1 / √62; allow four times that.
    assert_allclose(found["moments"].mean.error["far"], np.sqrt(9 / 70_001), rtol=4 / 62**0.5)


def test_jackknife_intervals_cover_a_ratio_with_unequal_pieces():
    rng, lengths = np.random.default_rng(0), np.resize([100.0, 200.0], 32)
    covered = 0
    for _ in range(600):
        means = rng.normal([2, 3], 1 / np.sqrt(lengths)[:, None])
        ratio = jackknife(lambda mean: mean[0] / mean[1], lengths / lengths.sum(), means)
        covered += abs(ratio.value - 2 / 3) < 2.04 * ratio.error  # Student's t at 95%
    assert abs(covered / 600 - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 600)


def test_histogram_counts_and_quantiles():
    found, draws = recorded(40, 5003)
    histogram, far = found["histogram"], draws["far"].reshape(-1, 2)
    for column, edges in enumerate(histogram.edges):
        places = np.searchsorted(edges, far[:, column], side="right")
        below, *counts, above = np.bincount(places, minlength=66)
        assert (histogram.below[column], histogram.above[column]) == (below, above)
        assert histogram.counts[column].tolist() == counts
    assert_allclose(histogram.quantile(0.3), np.quantile(far, 0.3, axis=0), 0, 6 / 64 / 10)
    assert np.isnan(histogram.quantile(0.95)).tolist() == [False, True]
    assert found["own"][0] >= far.max() - 1000.001


def test_a_histogram_of_many_bins_counts_each_draw_once():
    record = jaxmc.Histogram(range=(0, 1024), bins=1024)
    found = jaxmc.run(KEY, count_up, np.array([0, 1000]), 37, record=record).recorded
    assert np.flatnonzero(found.counts).tolist() == [*range(1, 38), *range(1001, 1024)]
    assert (found.counts.max(), found.below, found.above) == (1, 0, 14)


def test_float32_sums_are_accurate_over_a_hundred_million_steps():
    # A plain float32 sum of these stops growing after about 2²⁴ of them.
    values = np.array([1000.1, 1000.4], np.float32)
    recorder = jaxmc.Moments(lambda value: value)._for_chains(4096)

    def update(count, memory):
        return recorder.update(memory, jax.numpy.where(count & 1, *values), count)

    def block(number, memory):
        # The first 255 draws of a block only add, which a bare loop does faster than the driver.
        def add(offset, kept):
            return sums.add(kept, jax.numpy.where(offset & 1, *values))

        kept = jax.lax.fori_loop(0, 255, add, memory.entries)
        return update(256 * number + 255, memory._replace(entries=kept))

    @jax.jit
    def stream():
        memory = jax.lax.fori_loop(0, 2048, update, recorder.init(np.float32(0)))
        memory = jax.lax.fori_loop(8, 10**8 // 256, block, memory)
        return jax.tree.map(lambda x: x[None], memory)

    found, values = recorder.finish(stream(), 10**8), values.astype(float)
    assert_allclose(found.mean.value, values.mean(), rtol=0, atol=1e-6)
    assert_allclose(found.variance.value, values.var(), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxmc.Moments("x"), "must be a function"),
        (lambda: jaxmc.Moments, r"write Moments\(\)"),
        (lambda: jaxmc.Moments(lambda x: None), "must return numbers"),
        (lambda: jaxmc.Moments(lambda x: 1j * x), "real numbers"),
        (lambda: jaxmc.Histogram(range=3), "pair"),
        (lambda: jaxmc.Histogram(range=(1, 0)), "low below high"),
        (lambda: jaxmc.Histogram(range=(0, np.inf)), "finite"),
        (lambda: jaxmc.Histogram(range=(0, [1, 2])), "shaped like"),
        (lambda: jaxmc.Histogram(range=(0, 1), bins=0), "bins"),
        (lambda: (abs, abs), "one function"),
    ],
)
def test_bad_recorders_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.run(KEY, count_up, np.zeros((2, 3), np.float32), 2, record=make())
