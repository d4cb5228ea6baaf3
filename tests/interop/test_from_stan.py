"""Stan programs with exact answers."""

import json
import pickle

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmc
from jaxmc.interop import from_stan
from jaxmc.interop.stan.source import Source
from tests.sampling.chains import assert_same, interrupt_after
from tests.statistics import assert_mean

pytest.importorskip("stanli")
pytestmark = pytest.mark.filterwarnings("error:Explicitly requested dtype")

KEY = jax.random.key(0)
Y, COUNTS = np.array([0.3, -1.2, 0.8, 1.9, 0.1]), np.array([2, 0, 5])
CENTRES = np.arange(6.0).reshape(2, 3)
DATA = {"N": 5, "y": Y, "counts": COUNTS, "centres": CENTRES}
CONJUGATE = """
data { int<lower=0> N; vector[N] y; array[3] int<lower=0> counts; matrix[2, 3] centres; }
parameters { real mu; real<lower=0> rate; simplex[3] shares; matrix[2, 3] grid; }
transformed parameters { real twice = 2 * mu; }
model {
  mu ~ std_normal();
  for (n in 1:N) y[n] ~ normal(mu, 1);  // { a brace ~ in a comment
  rate ~ gamma(2, 1);
  counts ~ poisson(rate);
  target += multinomial_lpmf(counts | shares);
  to_vector(grid) ~ normal(to_vector(centres), 0.5);
}
generated quantities {
  int<lower=0> next = poisson_rng(rate);
  vector[N] log_lik;
  array[150] real many = normal_rng(rep_vector(mu, 150), 1);
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | mu, 1);
}
"""
NORMAL = (
    "data { vector[5] y; } parameters { real mu; } model { mu ~ std_normal(); y ~ normal(mu, 1); }"
)


@pytest.fixture(scope="module")
def target():
    return from_stan(CONJUGATE, DATA)


@pytest.fixture(scope="module")
def result(target):
    return jaxmc.fit(KEY, target)


def test_a_fit_has_the_exact_posterior_under_the_programs_names(result):
    draws, summary = result.draws, result.summary()
    assert summary.trustworthy, summary
    assert (
        summary.keys()
        == draws.keys() - {"many"}
        == {*("mu", "rate", "shares", "grid", "twice", "next", "log_lik")}
    )
    assert_mean(draws["mu"], Y.sum() / 6)
    assert_mean((draws["mu"] - Y.sum() / 6) ** 2, 1 / 6)
    assert_mean(draws["rate"], 9 / 4)
    assert_mean(draws["shares"], (COUNTS + 1) / 10)
    assert_mean(draws["grid"], CENTRES)
    assert_allclose(draws["twice"], 2 * draws["mu"])


def test_generated_quantities_have_their_law_and_follow_the_key(result):
    draws = result.draws
    assert draws["next"].dtype.kind == "i"
    assert_mean(draws["next"] == 0, stats.nbinom.pmf(0, 9, 0.8))
    assert_mean((draws["many"] - draws["mu"][..., None]).var(axis=-1, ddof=1), 1)
    first, again, other = (result.posterior_predictive(jax.random.key(x)) for x in (1, 1, 2))
    assert first.keys() == {"next", "many"}
    assert_same(first, again)
    assert not np.any(first["many"] == other["many"])


def test_arviz_gets_every_group_also_from_a_file(result, target, tmp_path):
    arviz = pytest.importorskip("arviz")
    result.save(tmp_path / "fit.npz")
    loaded = jaxmc.load(tmp_path / "fit.npz")
    for data in (result.to_arviz(), loaded.to_arviz()):
        assert set(data.posterior) == result.draws.keys() - {"log_lik"}
        assert set(data.observed_data) == {"y", "counts"}
        assert set(data.constant_data) == {"N", "centres"}
        expected = stats.norm.logpdf(Y, result.draws["mu"][..., None])
        assert_allclose(data.log_likelihood["log_lik"], expected)
        assert "diverging" in data.sample_stats
    assert arviz.loo(data) is not None
    assert_same(
        loaded.with_model(target).posterior_predictive(KEY), result.posterior_predictive(KEY)
    )


def test_other_data_and_a_pickle(result):
    found = pickle.loads(pickle.dumps(result)).thinned(20).log_likelihood(N=2, y=[4.0, 5.5])
    assert_allclose(
        found["log_lik"], stats.norm.logpdf([4, 5.5], result.draws["mu"][:, ::20, None])
    )


def test_sample_takes_it_in_float32_with_any_kernel(target):
    call = target.kernel(jaxmc.nuts, quiet=True), target.init, 8, 200, 300
    result = jaxmc.sample(KEY, *call, record=target.record).with_model(target, KEY)
    assert_mean(result.draws["shares"], (COUNTS + 1) / 10)
    assert_mean(result.draws["next"], 9 / 4)


@pytest.mark.parametrize(
    "wall", ['if (x < 0) reject("below ", x);', "target += 0 * normal_lpdf(0 | 0, x);"]
)
def test_a_reject_or_a_domain_error_rejects_the_proposal(wall):
    target = from_stan(f"parameters {{ real x; }} model {{ {wall} x ~ normal(1, 1); }}")
    result = jaxmc.fit(KEY, target)
    assert result.summary().trustworthy, result.summary()
    assert_mean(result.draws["x"], stats.truncnorm.mean(-1, np.inf, 1))


def test_generated_quantities_that_fail_are_marked_and_warned_of():
    target = from_stan(
        """parameters { real x; } model { x ~ std_normal(); }
        generated quantities { int k = poisson_rng(x); real y = x; }"""
    )
    call = target.kernel(quiet=True), target.init, 4, 50, 50
    result = jaxmc.sample(KEY, *call, record=target.record).with_model(target, KEY)
    with pytest.warns(jaxmc.SamplingWarning, match="generated quantities.*poisson_rng"):
        draws = result.draws
    assert_array_equal(draws["k"] == -(2**31), draws["x"] < 0)
    assert_array_equal(np.isnan(draws["y"]), draws["x"] < 0)


def test_starting_values_by_name(target):
    start = target.starting_at({"rate": 7, "grid": CENTRES}).init(KEY)
    values = target.record(jaxmc.State(position=start))
    assert_allclose(values["rate"], 7, 1e-6)
    assert_allclose(values["grid"], CENTRES)
    for bad, message in [
        ({"rate": -1}, "rate"),
        ({"sigma": 1}, "among"),
        ({"grid": CENTRES.T}, "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxmc.fit(KEY, target, bad)


def test_a_program_that_rejects_every_start_says_why_and_runs_from_one_that_is_given():
    target = from_stan(
        'parameters { real x; } model { if (x < 50) reject("too low"); x ~ normal(99, 1); }'
    )
    with pytest.raises(ValueError, match="too low"):
        jaxmc.fit(KEY, target)
    assert_mean(jaxmc.fit(KEY, target, {"x": 95}).draws["x"], 99)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": None}, r"variable y"),
        ({"y": Y[:4]}, r"name=y.*declared=\(5\).*found=\(4\)"),
        ({"centres": CENTRES.T}, r"name=centres; dims declared=\(2, 3\); dims found=\(3, 2\)"),
        ({"centres": CENTRES.ravel()}, "name=centres"),
        ({"counts": [1, -1, 2]}, "counts is -1, but must be greater"),
        ({"counts": [1, 0.5, 2]}, "non-int values.*counts"),
        ({"counts": ["a", "b", "c"]}, "'counts' must be real numbers"),
        ({"centres": [[1, 2, 3], [4]]}, "'centres' must be real numbers"),
    ],
)
def test_bad_data_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        from_stan(CONJUGATE, {k: x for k, x in (DATA | changes).items() if x is not None})


def test_bad_programs_are_refused_with_stans_message(tmp_path):
    with pytest.raises(ValueError, match=r"(?s)line 1.*Expected \";\""):
        from_stan("parameters { real x } model { }")
    with pytest.raises(ValueError, match="no parameters"):
        from_stan("generated quantities { real x = normal_rng(0, 1); }")
    with pytest.raises(FileNotFoundError, match=r"absent\.stan"):
        from_stan(tmp_path / "absent.stan")
    (tmp_path / "wide.stan").write_text(NORMAL, "utf-16")
    with pytest.raises(ValueError, match="not UTF-8"):
        from_stan(tmp_path / "wide.stan")
    (tmp_path / "data.R").write_text("y <- c(1, 2)")
    with pytest.raises(ValueError, match="not Stan's JSON"):
        from_stan(NORMAL, tmp_path / "data.R")


def value_at_one(target):
    return float(target.logdensity({"unconstrained__": np.ones(1, np.float32)}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_users_save_them_and_includes(tmp_path, encoding):
    folder = tmp_path / "modèles 1"
    folder.mkdir()
    (folder / "data.stan").write_text("data { vector[5] y; } // µ\n", "utf-8")
    text = '// à vérifier\n#include "data.stan"\n' + NORMAL[NORMAL.index("parameters") :]
    (folder / "model.stan").write_text(text, encoding.replace("16", "8"), newline="\r\n")
    (folder / "y.json").write_text(json.dumps({"y": Y.tolist(), "note": "unused"}), encoding)
    target = from_stan(str(folder / "model.stan"), folder / "y.json")
    assert value_at_one(target) == pytest.approx(-0.5 - 0.5 * np.sum((Y - 1) ** 2))
    assert list(target.observed_data) == ["y"]
    assert value_at_one(from_stan(text, {"y": Y}, include_paths=[folder])) == value_at_one(target)


def test_pandas_booleans_and_infinities_are_data():
    pandas = pytest.importorskip("pandas")
    program = """data { array[3] int k; array[3] int flag; matrix[3, 2] X; real top; }
    parameters { real<upper=top> x; } model { target += x * (sum(k) + sum(flag) + X[3, 1]); }"""
    frame = pandas.DataFrame({"k": [1.0, 2.0, 3.0], "flag": [True, False, True]}, index=[7, 8, 9])
    data = {**frame, "X": frame, "top": np.inf}
    assert value_at_one(from_stan(program, data)) == 6 + 2 + 3


def test_a_checkpoint_resumes_and_refuses_other_data_or_code(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    target = from_stan(NORMAL, {"y": Y})
    whole = jaxmc.fit(KEY, target)
    interrupt_after(15, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        jaxmc.fit(KEY, target, checkpoint=tmp_path)
    assert_array_equal(jaxmc.fit(KEY, target, checkpoint=tmp_path).draws["mu"], whole.draws["mu"])
    assert_same(jaxmc.load(tmp_path).draws, whole.draws)
    with pytest.raises(ValueError, match="the data y was"):
        jaxmc.fit(KEY, from_stan(NORMAL, {"y": np.nextafter(Y, 9)}), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="Stan program was"):
        jaxmc.fit(
            KEY, from_stan(NORMAL.replace(", 1)", ", 1.000001)"), {"y": Y}), checkpoint=tmp_path
        )


def test_evidence_needs_every_constant_and_a_reference():
    def reference(p):
        return norm.logpdf(p["unconstrained__"]).sum()

    def draw(key):
        return {"unconstrained__": jaxmc.random.normal(key, (1,))}

    dropped = from_stan(NORMAL, {"y": Y})
    with pytest.raises(ValueError, match=r"no prior to draw from.*drops those of its `~`"):
        jaxmc.evidence(KEY, dropped)
    with pytest.raises(ValueError, match="needs every constant"):
        jaxmc.evidence(KEY, dropped.logdensity, reference, draw)
    whole = (
        NORMAL.partition("model")[0]
        + "model { target += std_normal_lpdf(mu) + normal_lpdf(y | mu, 1); }"
    )
    target = from_stan(whole, {"y": Y})
    result = jaxmc.evidence(KEY, target.logdensity, reference, draw, record=target.record)
    value, error = result.log_evidence()
    assert abs(value - stats.multivariate_normal.logpdf(Y, cov=np.eye(5) + 1)) < 4.5 * error < 0.1
    assert_mean(result.draws["mu"], Y.sum() / 6)


def test_declarations_are_read_whatever_their_form():
    source = Source(
        """data { int<lower=(1 > 0), upper=5> K, J; array[K, max({1, J})] int<lower=0> y;
        /* int hidden; */ vector<lower=0>[K] x; cov_matrix[K]S; real interest; }
        model { if (K > 1) y[1] ~ poisson(2); else log(x) ~ normal(interest, 1); }
        generated quantities { array[2] int z = {1, 2}; { int local; } real w = z[1] < 2; }""",
        [],
    )
    assert list(source.declared("data")) == ["K", "J", "y", "x", "S", "interest"]
    assert source.declared("generated quantities") == {"z": "int", "w": "real"}
    assert source.outcomes() == ["y", "x"]


def test_a_draw_is_recorded_although_a_transformed_parameter_fails_there():
    """A solver can pass its check with gradients, in the density, and fail it without."""
    target = from_stan(
        "parameters { real<lower=0> s; } transformed parameters { real<lower=2> t = s; } "
        "model { s ~ normal(0, 5); }",
        {},
    )
    state = jaxmc.State(position={"unconstrained__": np.zeros(1, np.float32)})
    assert target.record(state)["s"] == 1


@pytest.mark.slow
def test_a_parameter_that_outnumbers_the_position_is_in_the_summary():
    program = "parameters { cholesky_factor_corr[11] L; } model { L ~ lkj_corr_cholesky(20); }"
    result = jaxmc.fit(KEY, jaxmc.interop.from_stan(program))
    assert result.summary()["L"].mean.shape == (11, 11)
