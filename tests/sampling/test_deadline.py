"""`max_seconds` holds, by the work done after it; and what it cuts short has a summary."""

import time

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc
from tests.sampling.chains import KEY, WALK
from tests.statistics import said

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


def test_a_run_cut_in_its_first_warmup_has_a_summary():
    fitted = jaxmc.fit(KEY, lambda p: -(p["a"] ** 2).sum(), {"a": np.zeros(2)}, max_seconds=1e-6)
    for result in (fitted, jaxmc.sample(KEY, WALK, {"a": np.zeros(2)}, 4, max_seconds=1e-6)):
        assert not result.summary().trustworthy
        assert "before its first draw" in said(result)
        assert np.isnan(result.summary()["a[1]"].mean)
        assert "before its first draw" in result._repr_html_()


@pytest.mark.parametrize("evaluations", [100, 1500, 40_000])
def test_evidence_stops_within_a_few_evaluations_of_a_slow_likelihood(evaluations, monkeypatch):
    """On a clock that only the likelihood moves, by 2 ms a call."""
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: 0.002 * len(calls))

    def logdensity(x):
        calls.append(None)
        return -0.5 * (x @ x + (x - 1) @ (x - 1) / 0.01) - 2 * np.log(2 * np.pi * 0.1)

    result = jaxmc.evidence(
        KEY,
        jaxmc.interop.from_numpy(logdensity),
        lambda x: norm.logpdf(x).sum(),
        lambda key: jax.random.normal(key, (2,)),
        max_seconds=0.002 * evaluations,
    )
    assert evaluations <= len(calls) <= evaluations + 200
    assert "max_seconds" in said(result)
    value, error = result.log_evidence()
    assert abs(value - 2 * norm.logpdf(1, 0, 1.01**0.5)) < 4 * error
