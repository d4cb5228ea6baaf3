"""`evidence` against exact answers. Each bound of 4.5 errors fails once in 150,000 times."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc.automatic import evidence as module
from jaxmc.backend.versions import enable_x64
from jaxmc.particles import bridge, nested
from scripts.benchmarks import large_evidence
from scripts.benchmarks.evidence_targets import PROBLEMS, mixture
from scripts.benchmarks.evidence_trial import in_jax

KEY = jax.random.key(0)
UNIT = jaxmc.constraints.interval(0, 1)


def assert_right(result, exact):
    value, error = result.log_evidence()
    assert abs(value - exact) < 4.5 * error <= 0.45
    assert result.summary().warnings == []


def assert_mean(result, name, exact):
    row = result.summary()[name]
    assert np.all(np.abs(row.mean - exact) < 4.5 * row.mcse)


def measured(x):
    return norm.logpdf(x) + norm.logpdf(2.0, x, 0.5)


MEASURED = stats.norm.logpdf(2.0, 0, math.hypot(1, 0.5))


def simple(logdensity=measured, key=KEY, **options):
    return jaxmc.evidence(key, logdensity, norm.logpdf, jaxmc.random.normal, **options)


def flat(x):
    return 0.0


def square(key):
    return jaxmc.random.uniform(key, (2,))


@pytest.mark.parametrize(
    "name",
    [
        name if name == "mixture-2" else pytest.param(name, marks=pytest.mark.slow)
        for name in PROBLEMS
        if name not in ("mixture-30", "twofold-30", "hidden-30")
    ],
)
def test_exact_targets(name):
    problem = PROBLEMS[name]()
    result = jaxmc.evidence(KEY, *in_jax(problem))
    assert_right(result, problem.log_evidence)
    assert problem.weight_error(result.draws.reshape(-1, problem.size)) < 0.03


@pytest.mark.slow
def test_a_large_hierarchy_is_weighed_under_a_map_and_its_checkpoint_is_read(tmp_path, monkeypatch):
    functions, constraints, exact = large_evidence.hierarchy(60)
    result = jaxmc.evidence(KEY, *functions, constraints=constraints, checkpoint=tmp_path)
    assert_right(result, exact)
    monkeypatch.setattr(module, "fit", None)
    again = jaxmc.evidence(KEY, *functions, constraints=constraints, checkpoint=tmp_path)
    assert again.log_evidence() == result.log_evidence() == jaxmc.load(tmp_path).log_evidence()


def test_a_spike_too_narrow_for_nested_sampling_is_found_by_climbing():
    problem = mixture([0.5, 0.5], np.zeros((2, 6)), [0.1, 0.0002], 0.5)
    result = jaxmc.evidence(KEY, *in_jax(problem))
    assert_right(result, problem.log_evidence)
    assert problem.weight_error(result.draws.reshape(-1, 6)) < 0.03
    assert "lost 1 narrow mode" in " ".join(repr(result.summary()).split())


@pytest.mark.slow
def test_a_needle_is_weighed_if_it_is_guessed():
    problem = mixture([0.5, 0.5], [[0, 1, 0], [3, -4, 5]], [1, 0.001])
    result = jaxmc.evidence(KEY, *in_jax(problem), guesses=[[3.001, -4, 5]])
    assert_right(result, problem.log_evidence)


@pytest.mark.parametrize(
    ("loglikelihood", "exact"),
    [
        (lambda x: jnp.where(jnp.all(x < 0.02), 0.0, -jnp.inf), math.log(0.02**2)),
        (lambda x: jnp.where(x[0] < 0.01, 5.0, 0.0), math.log(0.99 + 0.01 * math.e**5)),
        (lambda x: jnp.floor(4 * x[0]), math.log(np.mean(np.exp(np.arange(4))))),
        (flat, 0.0),
    ],
    ids=["mostly impossible", "mostly flat", "stairs", "flat"],
)
def test_plateaus(loglikelihood, exact):
    result = jaxmc.evidence(KEY, loglikelihood, flat, square, constraints=UNIT)
    assert_right(result, exact)


def test_a_dict_of_floats_integers_and_booleans():
    def prior(p):
        return -p["rate"] + jax.scipy.stats.poisson.logpmf(p["count"], 3.0) + math.log(0.5)

    def draw(key):
        keys = jaxmc.random.split(key, 3)
        return {
            "rate": jaxmc.random.exponential(keys[0]),
            "count": jaxmc.random.poisson(keys[1], 3.0),
            "on": jaxmc.random.uniform(keys[2]) < 0.5,
        }

    def logdensity(p):
        return prior(p) - 2 * p["rate"] + p["count"] * math.log(2) + p["on"] * math.log(3)

    constraints = {"rate": jaxmc.constraints.positive}
    result = jaxmc.evidence(KEY, logdensity, prior, draw, constraints=constraints)
    assert_right(result, -math.log(3) + 3 + math.log(2))
    assert [result.draws[name].dtype.kind for name in ("rate", "count", "on")] == ["f", "i", "b"]
    for name, exact in {"rate": 1 / 3, "count": 6, "on": 0.75}.items():
        assert_mean(result, name, exact)


@pytest.mark.slow
def test_a_numpyro_model_with_a_simplex():
    numpyro = pytest.importorskip("numpyro")
    dist, counts = numpyro.distributions, np.array([3, 9, 1])

    def model(counts):
        p = numpyro.sample("p", dist.Dirichlet(jnp.ones(3)))
        numpyro.deterministic("first", p[0])
        numpyro.sample("counts", dist.Multinomial(13, p), obs=counts)

    result = jaxmc.evidence(KEY, jaxmc.interop.from_numpyro(model, counts))
    assert_right(result, -math.log(math.comb(15, 2)))
    assert_mean(result, "first", 4 / 16)
    pytest.importorskip("arviz")
    assert result.to_arviz().posterior["p"].shape == (*result.draws["first"].shape, 3)


def test_a_numpy_likelihood_on_the_unit_cube_is_evaluated_only_where_needed():
    seen = []

    def transform(u):
        return special.ndtri(u)

    def loglikelihood(u):
        seen.append(u)
        return stats.norm.logpdf(2.0, transform(u), 0.5).sum(axis=-1)

    def inside(u):
        return jnp.where(jnp.all((u > 0) & (u < 1)), 0.0, -jnp.inf)

    logdensity = jaxmc.interop.from_numpy(loglikelihood, vectorized=True)
    result = jaxmc.evidence(
        KEY, logdensity, inside, square, record=lambda state: transform(state.position)
    )
    assert_right(result, 2 * MEASURED)
    assert_mean(result, "x", 1.6)
    points = np.concatenate(seen)
    assert result.evaluations == len(points) < 80_000
    assert 0 < points.min() < points.max() < 1
    assert len(np.unique(points, axis=0)) > 0.97 * len(points)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_a_large_constant_is_resolved_whatever_jax_is_set_to(wide):
    with enable_x64(wide):
        result = simple(lambda x: measured(x) - 1e7)
        assert result.draws.dtype == np.float64
        assert_right(result, MEASURED - 1e7)


def test_a_smaller_target_error_is_met_and_the_result_pickles():
    result = pickle.loads(pickle.dumps(simple(target_error=0.002)))
    assert result.log_evidence().error <= 0.002
    assert result.stopped_by == "mcse"
    assert_right(result, MEASURED)


@pytest.mark.parametrize(
    ("reference", "draw", "message"),
    [
        (lambda x: -0.5 * x**2, jaxmc.random.normal, "integrate to 1.* 0.9"),
        (flat, jaxmc.random.uniform, "improper"),
        (lambda x: norm.logpdf(x, 0, 1.3), jaxmc.random.normal, "does not draw from"),
        (jax.scipy.stats.expon.logpdf, jaxmc.random.normal, "where the reference is not finite"),
        (norm.logpdf, lambda key: 0.5, "same value"),
    ],
)
def test_a_wrong_reference_is_refused(reference, draw, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.evidence(KEY, measured, reference, draw)


def test_bad_arguments():
    with pytest.raises(TypeError, match="needs reference="):
        jaxmc.evidence(KEY, measured)
    with pytest.raises(ValueError, match="target_error"):
        simple(target_error=0)
    with pytest.raises(ValueError, match="guesses must be a position"):
        simple(guesses=[{"y": 1.0}])
    with pytest.raises(ValueError, match="-inf at all of"):
        simple(lambda x: -jnp.inf * jnp.ones_like(x))


def test_nan_is_flagged():
    with pytest.warns(jaxmc.SamplingWarning, match="NaN or \\+inf at"):
        result = simple(lambda x: measured(x) + 0 * jnp.log(x))
    assert not result.summary().trustworthy


@pytest.mark.slow
def test_methods_that_disagree_are_flagged(monkeypatch):
    right = nested.Nested.log_evidence
    monkeypatch.setattr(nested.Nested, "log_evidence", lambda x: right(x)._replace(value=-2.0))
    monkeypatch.setattr(module, "_EXPLORATIONS", 2)
    with pytest.warns(jaxmc.SamplingWarning, match="disagree on the log evidence"):
        assert not simple().summary().trustworthy


def test_the_time_limit_gives_a_flagged_result():
    with pytest.warns(jaxmc.SamplingWarning, match="max_seconds"):
        result = simple(max_seconds=1e-6)
    assert result.stopped_by == "seconds"
    assert abs(result.log_evidence().value - MEASURED) < 4.5 * result.log_evidence().error


@pytest.mark.parametrize("algorithm", [nested, pytest.param(bridge, marks=pytest.mark.slow)])
def test_an_interrupted_run_resumes_to_the_same_draws(algorithm, tmp_path, monkeypatch, capsys):
    advance, whole = algorithm.advance, simple()

    def interrupted(*args):
        if args[-1].stage == (5 if algorithm is nested else 1):
            raise KeyboardInterrupt
        return advance(*args)

    def continued(*args):
        assert args[-1].stage > 0
        return advance(*args)

    monkeypatch.setattr(algorithm, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        simple(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="the key was"):
        simple(key=jax.random.key(1), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="log density has other values"):
        simple(lambda x: measured(x) + 0.01 * x, checkpoint=tmp_path)
    monkeypatch.setattr(algorithm, "advance", continued)
    resumed = simple(checkpoint=tmp_path, progress=True)
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    assert resumed.log_evidence() == whole.log_evidence()
    assert "tempered SMC" in capsys.readouterr().err


def test_a_directory_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        simple(checkpoint=tmp_path)
    assert [x.name for x in tmp_path.iterdir()] == ["notes.txt"]


def test_devices():
    if jax.device_count() < 2:
        pytest.skip("needs two devices")
    assert_right(simple(devices=jax.devices()[:2]), MEASURED)


@pytest.mark.slow
def test_labels_are_summed_out_even_if_a_prior_reads_them():
    numpyro = pytest.importorskip("numpyro")
    dist, y = numpyro.distributions, np.random.default_rng(0).normal(np.r_[[0] * 25, [3] * 15])

    def mixture():
        shift = numpyro.sample("shift", dist.Normal(0, 4))
        label = numpyro.sample("label", dist.Bernoulli(0.5).expand([len(y)]))
        numpyro.sample("y", dist.Normal(shift * label, 1), obs=y)

    def spike_and_slab():
        wide = numpyro.sample("wide", dist.Bernoulli(0.5))
        shift = numpyro.sample("shift", dist.Normal(0, jnp.where(wide, 4, 0.01)))
        numpyro.sample("y", dist.Normal(shift, 1), obs=y[-1])

    grid = np.linspace(-8, 8, 1601)
    logs = np.log(stats.norm.pdf(y) / 2 + stats.norm.pdf(y, grid[:, None]) / 2).sum(axis=1)
    result = jaxmc.evidence(KEY, jaxmc.interop.from_numpyro(mixture))
    assert_right(result, special.logsumexp(logs + stats.norm.logpdf(grid, 0, 4), b=0.01))
    assert list(result.state.position) == ["shift"]
    assert result.draws["label"].shape[2:] == y.shape
    result = jaxmc.evidence(KEY, jaxmc.interop.from_numpyro(spike_and_slab))
    assert_right(result, np.log(stats.norm.pdf(y[-1], 0, np.hypot(1, [4, 0.01])).mean()))
    assert sorted(result.state.position) == ["shift"]
