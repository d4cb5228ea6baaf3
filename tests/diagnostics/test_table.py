"""The summary columns equal the public functions, and the ranks equal SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxmc.diagnostics import ess, layout, mcse, rhat
from jaxmc.diagnostics.ranks import Ranking
from jaxmc.diagnostics.table import COLUMNS, describe, describe_scalar
from tests.diagnostics.chains import autoregression, normal_walk

pytestmark = pytest.mark.filterwarnings("error")

CASES = {
    "rejections": lambda: normal_walk(0, 256, 400).astype(np.float32),
    "odd length": lambda: normal_walk(1, 128, 301),
    "offset": lambda: (1e6 + autoregression(2, (8, 4000))).astype(np.float32),
    "huge": lambda: (1e30 * (9 + autoregression(3, (8, 4000)))).astype(np.float32),
    "tiny": lambda: 1e-100 * (9 + autoregression(3, (8, 4000))),
    "heavy": lambda: np.exp(3 * autoregression(4, (8, 4000))).astype(np.float32),
    "one long chain": lambda: autoregression(5, (1, 200_001), 0.999).astype(np.float32),
    "short": lambda: autoregression(6, (4096, 5)),
    "booleans": lambda: autoregression(7, (8, 4000, 2, 2)) > 1,
}


@pytest.mark.parametrize("case", CASES)
def test_equal_to_the_public_functions(case):
    draws = CASES[case]()
    flat = draws.reshape(-1, *draws.shape[2:]).astype(float)
    expected = [flat.mean(0), flat.std(0, ddof=1), mcse(draws)]
    expected += [*np.quantile(flat, [0.05, 0.5, 0.95], axis=0)]
    expected += [ess(draws), ess(draws, method="tail"), rhat(draws)]
    table = describe(draws)
    for name, value in zip(COLUMNS, expected, strict=True):
        assert table[name].shape == draws.shape[2:]
        np.testing.assert_allclose(table[name], value, rtol=1e-4, err_msg=name)


def test_batches_and_threads_keep_scalars_in_order(monkeypatch):
    draws = autoregression(0, (40, 20, 3, 5))
    expected = describe(draws)
    monkeypatch.setattr(layout, "BATCH_DRAWS", 3200)
    monkeypatch.setattr(layout, "THREADED_DRAWS", 1)
    np.testing.assert_equal(describe(draws), expected)
    np.testing.assert_equal(describe(draws.reshape(40, 20, 15))["sd"], expected["sd"].ravel())


def test_odd_input_gives_nan_quietly():
    def known(draws):
        return {name for name, value in describe(draws).items() if np.isfinite(value).all()}

    location = {"mean", "q5", "median", "q95"}
    assert known(np.ones((1, 1))) == location
    assert known(np.arange(6).reshape(2, 3)) == known(np.full((4, 9), 0.1)) == location | {"sd"}
    assert known(np.full((4, 9), np.inf)) == known(np.zeros((4, 0))) == set()
    assert describe(np.full((4, 9), 0.1))["sd"] == 0
    assert describe(np.zeros((4, 9, 0)))["rhat"].shape == (0,)


@pytest.mark.parametrize("shape", [(1, 40), (3, 4), (3, 5), (4, 101), (8, 64)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scalars_described_together_are_as_if_alone(shape, dtype):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(*shape, 3))
    odd = [
        np.ones(shape),
        np.broadcast_to(normal[:, :1, 0], shape),
        np.where(normal[..., 0] > 1, np.nan, 0),
        normal[..., 1] > 1.5,
        normal[..., 2].round(),
        normal[..., 0].cumsum(axis=1),
        normal[..., 1] * (np.finfo(dtype).max / 100),
        normal[..., 1] * np.finfo(dtype).tiny * 100,
        normal[..., 2] + 1e5,
    ]
    draws = np.concatenate([normal, np.stack(odd, axis=-1)], axis=-1).astype(dtype)
    with np.errstate(all="ignore"):
        alone = [describe_scalar(draws[..., i].copy()) for i in range(draws.shape[-1])]
    np.testing.assert_allclose(np.transpose(list(describe(draws).values())), alone, rtol=1e-7)


@given(
    st.lists(st.floats(-(2.0**100), 2.0**100, width=32) | st.sampled_from([0.0, -0.0, 1.0])),
    st.sampled_from([np.float32, np.float64]),
)
def test_scores_follow_scipy_ranks(values, dtype):
    def scores(x):
        return stats.norm.ppf((stats.rankdata(x) - 0.375) / (len(x) + 0.25))

    draws = np.array([*values, np.nextafter(1, 2), 1.0], dtype)
    ranking, exact = Ranking(draws, np.float64), draws.astype(float)
    np.testing.assert_allclose(ranking.scores(), scores(exact), atol=1e-12)
    folded = scores(np.abs(exact - np.median(exact)))
    np.testing.assert_allclose(ranking.folded_scores(), folded, atol=1e-12)
