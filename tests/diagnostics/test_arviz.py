"""Agreement with ArviZ, to rounding."""

import numpy as np
import pytest

from jaxmc import diagnostics
from tests.diagnostics.chains import autoregression, normal_walk

arviz = pytest.importorskip("arviz")

CASES = {
    "autoregression": lambda: autoregression(0, (4, 1000)),
    "odd length": lambda: autoregression(1, (3, 101)),
    "one chain": lambda: autoregression(2, (1, 500)),
    "antithetic": lambda: autoregression(3, (4, 200), -0.9),
    "rejections": lambda: np.round(normal_walk(4, 64, 301) * 2**20) / 2**20,
    "integers": lambda: np.round(autoregression(5, (4, 300))).astype(int),
    "booleans": lambda: autoregression(6, (4, 300)) > 0,
    "apart": lambda: autoregression(7, (4, 100)) + 5 * np.arange(4)[:, None],
    **{f"{n} draws": lambda n=n: autoregression(n, (6, n), 0.3) for n in range(4, 15)},
}


@pytest.mark.parametrize("case", CASES)
def test_equal_to_arviz(case):
    draws = CASES[case]()
    floats = draws.astype(float)
    tail = {"prob": (0.05, 0.95)}
    pairs = [
        (diagnostics.ess(draws), arviz.ess(floats, method="bulk")),
        (diagnostics.ess(draws, method="tail"), arviz.ess(floats, method="tail", **tail)),
        (diagnostics.ess(draws, method="mean"), arviz.ess(floats, method="mean")),
        (diagnostics.rhat(draws), arviz.rhat(floats, method="rank")),
        (diagnostics.rhat(draws, method="split"), arviz.rhat(floats, method="split")),
        (diagnostics.mcse(draws), np.squeeze(arviz.mcse(floats, method="mean"))),
    ]
    if draws.shape[1] < 10:  # ArviZ's sum is then empty, so only the R-hats are comparable
        pairs = pairs[3:5]
    np.testing.assert_allclose(*np.transpose(pairs), rtol=1e-9)


@pytest.mark.parametrize(("ours", "theirs"), [("plain", "identity"), ("split",) * 2, ("rank",) * 2])
def test_nested_rhat_equal_to_arviz(ours, theirs):
    stats = pytest.importorskip("arviz_stats")
    labels = np.arange(12) % 3
    draws = autoregression(0, (12, 51)) + labels[:, None]
    expected = stats.rhat_nested(draws, superchain_ids=labels, method=theirs)
    assert diagnostics.nested_rhat(draws, labels, method=ours) == pytest.approx(expected, rel=1e-9)
