"""No restart, summed label or choice of kernel hides mass that the chains did not visit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc.constraints import interval, positive
from jaxmc.interop import from_numpy, from_numpyro
from tests.sampling.chains import KEY
from tests.statistics import assert_estimates, assert_evidence, said

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


def switched(chance, shift, spread, noise, y):
    z = numpyro.sample("z", dist.Bernoulli(chance))
    x = numpyro.sample("x", dist.Normal(shift * z, spread))
    numpyro.sample("y", dist.Normal(x, noise), obs=y)


@pytest.mark.parametrize("chance", [0.5, 0.01])
def test_a_mode_that_only_the_prior_leads_to_is_found(chance):
    result = jaxmc.fit(KEY, from_numpyro(switched, chance, 20, 1, 5, 15.0))
    assert "several modes" in said(result)
    assert 0 < result.draws["z"].mean() < 1


def test_a_mode_under_the_prior_that_the_data_exclude_is_no_fault():
    assert_estimates(jaxmc.fit(KEY, from_numpyro(switched, 0.5, 20, 1, 1, 1.0)), x=0.5)


def test_a_rare_label_that_another_site_reads_counts_in_the_evidence():
    terms = np.log([0.998, 0.002]) + stats.norm.logpdf(9, [0, 12], np.hypot(0.5, 2))
    result = jaxmc.evidence(KEY, from_numpyro(switched, 0.002, 12, 0.5, 2, 9.0))
    assert_evidence(result, special.logsumexp(terms))
    assert_estimates(result, z=special.softmax(terms)[1])


def well_and_ridge(centre, thin=0.002, log_weight=0.0):
    """A narrow well at 0, and a disc that is as thin in one direction, which is no axis."""
    axes, widths = stats.ortho_group.rvs(6, random_state=0), np.array([thin, *[2] * 5])

    def logdensity(x):
        disc = norm.logpdf((x - centre) @ axes, 0, widths).sum()
        return jnp.logaddexp(norm.logpdf(x, 0, thin).sum(), log_weight + disc)

    return logdensity, axes[:, 1]


@pytest.mark.parametrize("thin", [0.002, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_fit_keeps_its_chains_on_a_thin_ridge(thin):
    result = jaxmc.fit(KEY, well_and_ridge(1.0, thin)[0], np.zeros(6))
    assert not result.summary().trustworthy
    assert np.any(abs(result.draws) > 0.5)


@pytest.mark.parametrize(
    ("centre", "log_weight", "is_kept"), [(1.0, 0, True), (0.0, 0, True), (1.0, -150, False)]
)
def test_warmup_restarts_a_chain_on_a_ridge_only_if_that_is_weightless(centre, log_weight, is_kept):
    logdensity, along = well_and_ridge(centre, log_weight=log_weight)
    starts = np.vstack([np.zeros((7, 6)), centre + 2 * along])
    result = jaxmc.sample(KEY, jaxmc.hmc(logdensity), jaxmc.per_chain(starts), draws=200)
    assert np.any(abs(result.draws) > 0.5) == is_kept
    assert result.summary().trustworthy != is_kept


@pytest.mark.parametrize("sizes", [[10], [5, 5]])
def test_a_spike_is_seen_beside_an_unrelated_hierarchy(sizes):
    def model():
        tau = numpyro.sample("tau", dist.HalfNormal(1.0))
        numpyro.sample("theta", dist.Normal(0, tau).expand([120]))
        parts = [numpyro.sample(f"x{i}", dist.Normal().expand([n])) for i, n in enumerate(sizes)]
        x = jnp.concatenate(parts)
        spike = norm.logpdf(x, 0, 0.05).sum() - norm.logpdf(x).sum()
        numpyro.factor("spike", jnp.logaddexp(0, spike))

    assert "missed a narrow peak" in said(jaxmc.fit(KEY, from_numpyro(model)))


def test_a_check_that_cannot_run_says_so():
    def refusing(x):
        if abs(x).max() < 0.3:
            raise ArithmeticError("too near the centre")
        return -0.5 * x @ x

    kernel = jaxmc.random_walk(from_numpy(refusing), 0.5)
    result = jaxmc.sample(KEY, kernel, np.ones(12), 16, 0, 1000)
    assert "could not run: the log density raised ArithmeticError" in said(result)
    result = jaxmc.sample(KEY, jaxmc.hmc(lambda x: -x @ x), np.ones(5), 4, record=jaxmc.Moments())
    assert "missed mass could not run" in said(result)


def table(p):
    has_margins = jnp.all(p["n"].sum(0) == 35) & jnp.all(p["n"].sum(1) == 35)
    counts = jax.scipy.stats.poisson.logpmf(p["n"], 7.0).sum()
    return jnp.where(has_margins, counts, -jnp.inf) - 0.5 * p["x"] ** 2


def test_a_table_that_no_single_change_can_leave_is_flagged():
    start = {"n": np.full((5, 5), 7), "x": 0.0}
    sampled = jaxmc.sample(KEY, jaxmc.auto_kernel(table, start), start, 16, 100, 100)
    for result in (sampled, jaxmc.fit(KEY, table, start, chains=4, target_ess=20)):
        assert "n[0,0], n[0,1]" in said(result)
        assert "did not move from a start" in " ".join(result.summary().warnings)


def test_an_indicator_that_the_data_fix_is_no_fault():
    seen = np.array([1, 0, 1, 0])

    def occupancy(p):
        found = special_log(p["z"] * jax.nn.sigmoid(p["x"]), seen)
        return found.sum() - 0.5 * p["x"] ** 2

    def special_log(chance, outcome):
        return jnp.log(jnp.where(outcome, chance, 1 - chance))

    start = {"z": np.ones(4, int), "x": 0.0}
    kernel = jaxmc.auto_kernel(occupancy, start, {"z": interval(0, 1)})
    result = jaxmc.sample(KEY, kernel, start, 16, 200, 500)
    assert result.summary().trustworthy
    assert "fixed by the model: z[0], z[2]" in said(result)


Y = np.float32(stats.zscore(np.random.default_rng(0).normal(size=30)) * 1.9**0.5)


def groups(y):
    def logdensity(p):
        prior = norm.logpdf(p["theta"], 0, p["tau"]).sum() - p["tau"] ** 2 / 8
        return prior + norm.logpdf(y, p["theta"]).sum()

    kernel = jaxmc.constrained(logdensity, jaxmc.hmc, {"tau": positive})
    return kernel, {"tau": 1.0, "theta": np.zeros(len(y))}


def test_sample_does_not_trust_a_run_that_missed_a_neck():
    """P(tau < 0.25) is 0.011."""
    for key in jax.random.split(KEY, 8):
        result = jaxmc.sample(key, *groups(Y), chains=16)
        assert np.mean(result.draws["tau"] < 0.25) > 0.005 or not result.summary().trustworthy


HEALTHY = {
    "strong data": lambda: groups(1.5 * Y),
    "Student": lambda: (jaxmc.hmc(lambda x: -3 * jnp.sum(jnp.log1p(x**2 / 5))), np.zeros(20)),
    "joint Student": lambda: (jaxmc.hmc(lambda x: -9 * jnp.log1p(x @ x / 8)), np.zeros(10)),
    "Laplace": lambda: (jaxmc.hmc(lambda x: -jnp.sum(jnp.hypot(x, 0.1))), np.zeros(20)),
    "Jeffreys": lambda: (
        jaxmc.constrained(lambda x: -jnp.sum(jnp.log(x) / 2 + x), jaxmc.hmc, positive),
        np.ones(8),
    ),
}


@pytest.mark.slow
def test_healthy_runs_are_seldom_flagged_by_the_probes():
    """At a rate of 2%, over 3 alarms in 50 runs would come less than twice in a hundred."""
    alarms = []
    for name, make in HEALTHY.items():
        for key in jax.random.split(KEY, 10):
            warnings = jaxmc.sample(key, *make(), chains=16).summary().warnings
            alarms += [(name, x) for x in warnings if "missed" in x or "round" in x]
    assert len(alarms) <= 3, alarms


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_the_few_chains_that_restarts_leave_do_not_vouch_for_their_mode():
    """Three quarters of the starts fall into a negligible mode, between two of equal mass, which
    are not mirror images."""

    def logdensity(x):
        terms = norm.logpdf(x, jnp.array([-10, 0, 10]), jnp.array([0.05, 0.3, 0.07]))
        return jax.nn.logsumexp(terms - jnp.array([0, 300, 0]))

    def start(key):
        return jaxmc.random.uniform(key, minval=-10.9, maxval=10.9)

    told = [said(jaxmc.fit(jax.random.key(x), logdensity, start, chains=8)) for x in range(4)]
    assert any("a search led to a mode" in text for text in told)
    assert not any("were restarted" in text and "No problem" in text for text in told)
