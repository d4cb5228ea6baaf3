"""`fit` gets the right answer with no settings, or says that it did not."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.automatic import attempts, preparation, probes
from jaxmc.automatic import chains as chain_counts
from jaxmc.automatic.diagnosis import MOST_ATTEMPTS
from jaxmc.automatic.model import as_model
from jaxmc.automatic.modes import weigh_modes
from jaxmc.automatic.monitor import Monitor
from jaxmc.backend.calls import one_call
from jaxmc.backend.executable import Program
from jaxmc.constraints import interval, positive, simplex
from jaxmc.probes.density import Probe
from jaxmc.probes.peaks import missed_peak
from jaxmc.results.summary import Records, summarise
from jaxmc.sampling.initialise import first_states
from tests import posteriors
from tests.sampling.chains import KEY, assert_same, interrupt_after
from tests.statistics import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

START = {"shape": 1.0, "x": np.zeros(2)}


def model(p):
    """shape ~ Gamma(5, 1), and x ~ N((30, −0.1), (10, 0.01))."""
    z = (p["x"] - np.array([30, -0.1])) / np.array([10, 0.01])
    return 4 * jnp.log(p["shape"]) - p["shape"] - 0.5 * z @ z


def fit(**options):
    return jaxmc.fit(KEY, model, START, {"shape": positive}, **options)


@pytest.fixture(scope="module")
def result():
    return fit()


def assert_row(row, mean, sd):
    assert np.all(np.abs(row.mean - mean) < LIMIT * row.mcse)
    # An ESS of 800 gives a deviation to 2.5% if the law is normal, and to 5% if it is exponential.
    assert np.all(np.abs(row.sd / sd - 1) < LIMIT * 0.05)


def test_it_reaches_the_target_and_says_what_it_chose(result):
    summary = result.summary()
    assert (result.stopped_by, summary.trustworthy) == ("ess", True)
    assert min(np.min(row.ess_bulk) for row in summary.values()) >= 1000
    assert max(np.max(row.rhat) for row in summary.values()) < 1.015
    assert_row(summary["shape"], 5, 5**0.5)
    assert_row(summary["x"], [30, -0.1], [10, 0.01])
    assert "chains of hmc" in str(summary)
    assert str(pickle.loads(pickle.dumps(result)).replace().summary()) == str(summary)


def test_the_same_key_gives_the_same_draws_and_run_continues_them(result):
    assert_same(fit().draws, result.draws)
    longer = fit(target_ess=20_000)
    rest = jaxmc.run(KEY, result.kernel, result.state, 10, first_step=result.steps)
    assert_same(rest.draws, jax.tree.map(lambda x: x[:, result.steps :][:, :10], longer.draws))


@pytest.mark.parametrize("chunks", [3, 17])
def test_it_resumes_from_a_checkpoint(result, chunks, tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    interrupt_after(chunks, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path)
    assert_same(fit(checkpoint=tmp_path).draws, result.draws)
    assert repr(jaxmc.load(tmp_path).summary()) == repr(result.summary())
    with pytest.raises(ValueError, match="holds other files"):
        fit(checkpoint=tmp_path / "attempt-1")


def test_ctrl_c_and_a_time_limit_hand_back_an_untrusted_result(monkeypatch, capsys):
    with pytest.warns(jaxmc.SamplingWarning, match="max_seconds stopped fit"):
        assert fit(max_seconds=1e-3).stopped_by == "seconds"
    interrupt_after(17, monkeypatch)
    stopped = fit(progress=True)
    assert "chains of hmc" in capsys.readouterr().err
    assert stopped.stopped_by == "interrupt"
    assert "Ctrl-C stopped fit" in " ".join(stopped.summary().warnings)


@pytest.mark.parametrize("step", ["following_attempt", "next_attempt"])
def test_ctrl_c_between_attempts_hands_back_the_last(monkeypatch, step):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "reason", lambda *args: "diverged")
    monkeypatch.setattr(attempts, step, interrupt)
    stopped = fit()
    assert (stopped.stopped_by, stopped.draws["x"].shape[1]) == ("interrupt", 8)


def test_ctrl_c_in_the_search_for_modes_keeps_the_draws(result, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(attempts, "from_prior", interrupt)
    with pytest.warns(jaxmc.SamplingWarning, match="Ctrl-C stopped fit"):
        assert_same(fit().draws, result.draws)


def test_a_costly_model_gets_few_chains_and_an_accelerator_many(monkeypatch):
    rows = np.ones(10**6, np.float32)
    monkeypatch.setattr(chain_counts, "cores", lambda: 2)

    @one_call()
    def counts(target=1000):
        models = (lambda x: -(x**2), lambda x: -jnp.sum((rows - x) ** 2))
        return [chain_counts.count_chains(as_model(each, 0.0, None), target) for each in models]

    assert counts() == [32, 4]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert (counts(), counts(10**6)) == ([64, 32], [4096, 32])


def test_two_modes_are_reported_and_neither_is_dropped():
    def logdensity(x):
        return jnp.logaddexp(
            -0.5 * (x + 1) ** 2 / 0.05**2 + jnp.log(2), -0.5 * (x - 1) ** 2 / 0.1**2
        )

    result = jaxmc.fit(KEY, logdensity, 1.0)
    assert 0 < (np.asarray(result.draws) > 0).mean() < 1
    assert "several modes" in " ".join(result.summary().warnings)


def wells(log_masses, widths):
    """Normal modes at ±1.5 along the first of three axes."""

    def logdensity(x):
        z = (x - np.array([[1.5, 0, 0], [-1.5, 0, 0]])) / np.array(widths)[:, None]
        return jax.nn.logsumexp(np.array(log_masses) - 3 * np.log(widths) - 0.5 * (z**2).sum(1))

    return logdensity


def test_chains_in_a_mode_of_negligible_mass_are_restarted_and_the_summary_says_so():
    summary = jaxmc.fit(KEY, wells([0, -18], [0.1, 0.1]), np.zeros(3) + 0.5).summary()
    assert summary.trustworthy
    assert "under 0.01% of the mass" in " ".join(str(summary).split())
    assert_row(summary["x"], np.array([1.5, 0, 0]), 0.1)


@pytest.mark.parametrize("first_width", [0.1, 1e-4])  # which makes it 21 nats higher
@pytest.mark.parametrize(("log_mass", "is_minor"), [(-18, True), (-7, False), (0, False)])
def test_a_mode_is_weighed_by_its_mass_and_not_its_height(log_mass, is_minor, first_width):
    widths, second = np.array([first_width, 0.1]), np.arange(8) >= 4
    noise = np.random.default_rng(0).normal(size=(8, 128, 3))
    draws = np.float32(noise * widths[1 * second, None, None])
    draws[..., 0] += np.where(second, -1.5, 1.5)[:, None]
    result = jaxmc.sample(KEY, lambda key, x: x, np.zeros(3), 8, 0, 128).replace(_draws=draws)
    with one_call():
        modes = weigh_modes(as_model(wells([0, log_mass], widths), draws[0, 0], None), result)
    assert (modes is not None) == is_minor
    if is_minor:
        assert modes.minor.tolist() == second.tolist()
        assert abs(modes.log_mass - 1.5 * np.log(2 * np.pi)) < 0.2


def test_nan_outside_the_support_ends_soon_with_the_right_draws_and_what_to_change():
    summary = jaxmc.fit(KEY, lambda x: jnp.log(x) / 4 - x, 1.0).summary()
    assert "make the log density -inf there" in " ".join(summary.warnings)
    assert " ".join(str(summary).split()).count("steps of warmup") < MOST_ATTEMPTS
    assert_row(summary["x"], 1.25, 1.25**0.5)


def test_an_improper_posterior_ends_flagged():
    result = jaxmc.fit(KEY, lambda x: -0.5 * x[0] ** 2, np.zeros(2))
    assert "improper" in " ".join(result.summary().warnings)


@pytest.mark.slow
def test_bounds_that_were_not_declared_get_a_slice_sampler():
    summary = jaxmc.fit(KEY, lambda x: jnp.where(x > 0, -x, -jnp.inf), 1.0).summary()
    assert summary.trustworthy
    assert "slice_sampler" in str(summary)
    assert_row(summary["x"], 1, 1)


@pytest.mark.slow
def test_integers_and_floats_together():
    def logdensity(p):
        return -0.5 * (p["x"] - p["k"]) ** 2

    summary = jaxmc.fit(KEY, logdensity, {"k": 1, "x": 0.0}, {"k": interval(1, 3)}).summary()
    assert summary.trustworthy
    assert_row(summary["k"], 2, (2 / 3) ** 0.5)
    assert_row(summary["x"], 2, (5 / 3) ** 0.5)


@pytest.mark.slow
def test_the_neck_of_a_funnel_has_its_mass(float64):
    funnel = posteriors.load("funnel")
    result = jaxmc.fit(KEY, funnel.logdensity, funnel.init())
    assert result.summary().trustworthy
    neck = np.asarray(result.draws["v"] < -6).mean(axis=1)
    assert abs(neck.mean() - stats.norm.cdf(-2)) < LIMIT * neck.std(ddof=1) / len(neck) ** 0.5


@pytest.mark.slow
def test_a_numpyro_funnel_is_non_centred_and_keeps_its_names():
    numpyro = pytest.importorskip("numpyro")
    normal = numpyro.distributions.Normal

    def funnel():
        v = numpyro.sample("v", normal(0, 3))
        numpyro.sample("x", normal(0, jnp.exp(v / 2)).expand([5]))

    target = jaxmc.interop.from_numpyro(funnel)
    summary = jaxmc.fit(KEY, target).summary()
    assert (summary.trustworthy, set(summary)) == (True, {"v", "x"})
    assert "non-centred" in str(summary)
    assert_row(summary["v"], 0, 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lynx_hare", "diamonds", "eight_schools_centred"])
def test_real_posteriors_are_right_and_trusted(name, float64):
    posterior = posteriors.load(name)
    result = jaxmc.fit(KEY, posterior.logdensity, posterior.init(), posterior.constraints)
    reported = jax.jit(jax.vmap(jax.vmap(posterior.report)))(result.draws)
    summary = summarise(Records(*jax.tree.leaves(reported)[0].shape[:2], reported), {}, [])
    mean, deviation = posteriors.errors(summary, posterior.reference)
    assert result.summary().trustworthy
    assert mean < LIMIT
    assert deviation < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, "key must be"),
        ({"init": None}, "fit needs init"),
        ({"logdensity": "model"}, "logdensity must be a function"),
        ({"target_ess": 0}, "target_ess must be positive"),
        ({"max_seconds": -1}, "max_seconds must be positive"),
        ({"chains": 0}, "chains must be"),
        ({"chains": 2**31 - 1, "init": {**START, "spare": np.zeros(1000)}}, "Ask for fewer"),
        ({"constraints": {"scale": positive}}, "names among"),
        ({"init": {**START, "shape": -1.0}}, "shape must be positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    call = {"key": KEY, "logdensity": model, "init": START, "constraints": {"shape": positive}}
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.fit(**call | arguments)


@pytest.mark.slow
def test_a_badly_scaled_regression_of_60_coefficients_ends_with_a_good_metric(float64):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(400, 60)) @ (np.eye(60) + rng.normal(0, 0.5, (60, 60)))
    design = design * rng.lognormal(0, 2, 60) + 5
    y, covariance = rng.normal(design @ rng.normal(size=60)), np.linalg.inv(design.T @ design)
    result = jaxmc.fit(KEY, lambda b: -0.5 * jnp.sum((y - design @ b) ** 2), np.zeros(60))
    summary = result.summary()
    assert summary.trustworthy
    assert " ".join(str(summary).split()).count("steps of warmup") <= 2
    assert result.events["leapfrogs"].mean() < 32 * result.steps
    assert_row(summary["x"], covariance @ design.T @ y, np.sqrt(np.diag(covariance)))


def assert_uniform(ranks):
    """The share of exact ranks under each of five levels, for an ESS of 800."""
    levels = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
    shares = np.mean(np.ravel(ranks)[:, None] < levels, axis=0)
    assert np.all(np.abs(shares - levels) < LIMIT * np.sqrt(levels * (1 - levels) / 800))


def ranks_on_a_grid(draws, grid, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return np.interp(draws, grid, (np.cumsum(weights) - weights / 2) / weights.sum())


def test_a_change_point_that_no_gradient_sees_gets_a_slice_sampler():
    times = np.arange(60)
    y = np.random.default_rng(0).normal(times > 35)

    def logdensity(p):
        return -0.5 * jnp.sum((y - jnp.where(times > p["at"], p["by"], 0)) ** 2) - p["by"] ** 2 / 8

    result = jaxmc.fit(KEY, logdensity, {"at": 10.0, "by": 0.0}, {"at": interval(0, 60)})
    assert result.summary().trustworthy
    assert "chains of slice_sampler" in str(result.summary())
    grid = np.linspace(0, 60, 6001)[1:-1]
    precision, total = (times > grid[:, None]).sum(1) + 0.25, (times > grid[:, None]) @ y
    log_weights = (total**2 / precision - np.log(precision)) / 2
    assert_uniform(ranks_on_a_grid(result.draws["at"], grid, log_weights))


@pytest.mark.parametrize(
    ("logdensity", "expected"),
    [
        (lambda x: -0.5 * x @ x + jnp.where(x[0] > 0.2, 1.0, 0.0), True),
        (lambda x: -5 * jnp.sum(jnp.abs(x)), False),
        (lambda x: -50 * jnp.sum(jnp.abs(x[0] - np.linspace(-3, 3, 200))), False),
        (lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - jnp.exp(3 * x[0]), False),
    ],
)
def test_a_jump_is_told_from_a_kink_and_from_a_steep_curve(logdensity, expected, float64):
    positions = np.random.default_rng(0).normal(size=(32, 2))
    with one_call():
        assert probes.has_jumps(as_model(logdensity, positions[0], None), positions) == expected


@pytest.mark.parametrize(("edge", "expected"), [(1.5, True), (7.0, False)])
def test_a_wall_matters_only_where_the_density_is_still_high(edge, expected, float64):
    def logdensity(x):
        return jnp.where(abs(x).max() < edge, -0.5 * x @ x, -jnp.inf)

    positions = np.random.default_rng(0).normal(size=(32, 6)).clip(-0.9 * edge, 0.9 * edge)
    with one_call():
        assert probes.has_walls(as_model(logdensity, positions[0], None), positions) == expected


def test_a_spike_that_no_chain_entered_is_reported_with_a_bound_on_its_mass():
    def logdensity(x):  # four fifths of the mass are ten times as narrow as the rest
        spike = np.log(4e10) - 50 * jnp.sum((x - 0.1) ** 2)
        return jnp.logaddexp(spike, -0.5 * x @ x)

    summary = jaxmc.fit(KEY, logdensity, np.ones(10)).summary()
    assert not summary.trustworthy
    (share,) = re.findall(r"missed a narrow peak.* at least (\d+)%", " ".join(summary.warnings))
    assert 5 <= int(share) <= 80


def test_a_sharp_peak_that_the_chains_cover_is_no_fault():
    draws = np.random.default_rng(0).standard_cauchy((32, 128, 12)).astype(np.float32)
    with one_call():
        density = as_model(lambda x: -jnp.sum(jnp.log1p(x**2)), draws[0, 0], None).density
        assert 0 < missed_peak(Probe(density, draws.reshape(-1, 12)), [np.arange(12)]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "scale"), [(60, 1.2), (200, 0.72)])
def test_a_mild_funnel_in_many_dimensions_has_the_exact_law(groups, scale, float64):
    y = stats.zscore(np.random.default_rng(groups).normal(size=groups)) * np.hypot(scale, 1)

    def logdensity(p):
        prior = -groups * jnp.log(p["tau"]) - 0.5 * jnp.sum(((p["a"] - p["mu"]) / p["tau"]) ** 2)
        return prior - p["tau"] ** 2 / 2 - 0.5 * jnp.sum((y - p["a"]) ** 2)

    start = {"tau": 1.0, "mu": 0.0, "a": np.zeros(groups)}
    result = jaxmc.fit(KEY, logdensity, start, {"tau": positive})
    assert result.summary().trustworthy
    grid = np.linspace(1e-4, 4, 8000)
    log_weights = -((groups - 1) * np.log1p(grid**2) + y @ y / (1 + grid**2) + grid**2) / 2
    assert_uniform(ranks_on_a_grid(result.draws["tau"], grid, log_weights))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_non_centred_scale_is_not_lost_on_the_way_in(seed, float64):
    """From poor starts the scale is driven towards 0, where the density has a plateau."""
    y = np.random.default_rng(0).normal(10, 2, 300)

    def logdensity(p):
        misfit = jnp.sum((y - p["mu"] - p["tau"] * p["z"]) ** 2) / 0.25
        return -0.5 * (misfit + jnp.sum(p["z"] ** 2) + (p["tau"] / 3) ** 2)

    start = {"tau": 1.0, "mu": 0.0, "z": np.zeros(300)}
    result = jaxmc.fit(jax.random.key(seed), logdensity, start, {"tau": positive})
    assert result.summary().trustworthy
    assert "multiscale" not in str(result.summary())
    grid = np.linspace(1, 3, 8000)
    variance = grid**2 + 0.25
    log_weights = -(299 * np.log(variance) + 300 * y.var() / variance + (grid / 3) ** 2) / 2
    assert_uniform(ranks_on_a_grid(result.draws["tau"], grid, log_weights))


def test_the_last_checks_take_flags_and_a_simplex_that_numpy_code_insists_on():
    def of_weights(weights):
        assert abs(weights.sum() - 1) < 1e-4
        return np.log(weights).sum()

    result = jaxmc.fit(KEY, jaxmc.interop.from_numpy(of_weights), np.ones(3) / 3, simplex)
    assert result.summary().trustworthy

    def logdensity(p):
        return -0.5 * jnp.sum((p["x"] - 0.3 * p["on"]) ** 2)

    result = jaxmc.fit(KEY, logdensity, {"x": np.zeros(6), "on": True})
    assert result.summary().trustworthy
    assert_row(result.summary()["on"], 0.5, 0.5)


def test_the_program_that_compiles_while_the_starts_are_drawn_is_the_one_that_runs(monkeypatch):
    ahead, called, call = [], set(), Program.__call__

    def watched(made, *args):
        if made.executable.name == "sampling_chunk":
            called.add(made.executable)
        return call(made, *args)

    monkeypatch.setattr(Program, "compile_ahead", lambda made: ahead.append(made.executable))
    monkeypatch.setattr(Program, "__call__", watched)
    monkeypatch.setattr(
        preparation, "first_states", lambda *x, **y: ahead and first_states(*x, **y)
    )
    fit()
    assert called == {ahead[0]}


def test_a_costly_model_gets_the_chains_that_teach_its_dense_metric(monkeypatch):
    rows = np.ones(10**6, np.float32)
    monkeypatch.setattr(chain_counts, "cores", lambda: 2)
    with one_call():
        models = [
            as_model(lambda x: -jnp.sum((rows - x[0]) ** 2), np.zeros(n), None)
            for n in (30, 90, 300)
        ]
        assert [chain_counts.count_chains(x, 1000) for x in models] == [4, 16, 4]
