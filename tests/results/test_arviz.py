import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmc
from tests.sampling.chains import KEY, gaussian

arviz = pytest.importorskip("arviz")


@pytest.fixture(scope="module")
def result():
    def record(state):
        return {"w": state.position, "a/b": state.position[0] > 0, "lp": state.logdensity}

    return jaxmc.sample(KEY, jaxmc.random_walk(gaussian), [0.0, 0.0], 4, 0, 300, record=record)


def test_draws_statistics_dimensions_and_coordinates_arrive(result):
    data = result.to_arviz(dims={"w": ["side"]}, coords={"side": ["left", "right"]}, stats=["lp"])
    assert type(data).__name__ == ("InferenceData" if arviz.__version__ < "1" else "DataTree")
    assert set(data.posterior.data_vars) == {"w", "a%2Fb"}
    assert_array_equal(data.posterior["w"].sel(side="right"), np.asarray(result.draws["w"])[..., 1])
    assert_array_equal(data.sample_stats["lp"], result.draws["lp"])
    assert_array_equal(data.sample_stats["mean_acceptance_rate"], result.acceptance)
    assert data.sample_stats["total_proposed"].values.tolist() == [300] * 4
    assert result.to_arviz().posterior["w"].dims == ("chain", "draw", "w_dim_0")


def test_arviz_summarises_it_as_we_do(result):
    theirs = arviz.summary(result.to_arviz(), var_names=["w"], round_to="none")
    ours = result.summary().to_pandas()
    assert list(ours.index) == ["a/b", "lp", "w[0]", "w[1]"]
    assert ours.attrs["warnings"] == result.summary().warnings
    assert_allclose(
        ours.loc[list(theirs.index), ["mean", "sd", "mcse", "ess_bulk", "rhat"]],
        theirs[["mean", "sd", "mcse_mean", "ess_bulk", "r_hat"]].astype(float),
        rtol=1e-4,
    )


def test_the_parts_of_a_combinator_report_by_name():
    parts = (jaxmc.random_walk(gaussian, on=name) for name in "ab")
    result = jaxmc.sample(KEY, jaxmc.cycle(*parts), {"a": 0.0, "b": 0.0}, 2, 0, 10)
    stats = result.to_arviz().sample_stats
    assert_array_equal(stats["b.mean_acceptance_rate"], result.acceptance["b"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dims": {"v": ["i"]}}, "dims names 'v'"),
        ({"dims": {"w": ["i", "j"]}}, r"shape \(2,\)"),
        ({"dims": {"w": ["lp"]}}, "both an entry and an axis called 'lp'"),
        ({"coords": {"side": [1, 2]}}, "coords names 'side'"),
        ({"coords": {"w_dim_0": [1, 2, 3]}}, "3 labels"),
        ({"stats": ["energy"]}, "stats names 'energy'"),
    ],
)
def test_wrong_names_are_refused(result, options, message):
    with pytest.raises(ValueError, match=message):
        result.to_arviz(**options)


def test_missing_extras_say_what_to_install(result, monkeypatch):
    for module, use in (("arviz", result.to_arviz), ("pandas", result.summary().to_pandas)):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=rf'needs {module}.*pip install "\.\[arviz\]"'):
            use()
