"""`fit` aligns modes that are copies of each other, and finishes and weighs those that differ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm

import jaxmc
from jaxmc.automatic import attempts
from jaxmc.constraints import interval, ordered, positive, simplex
from tests.sampling.chains import KEY
from tests.statistics import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

RNG = np.random.default_rng(0)
Y = RNG.normal(np.repeat([-4, 0, 5], [60, 90, 150]), np.repeat([0.7, 0.5, 1], [60, 90, 150]))


def is_aligned(summary):
    return summary.trustworthy and "relabel or reflect" in " ".join(str(summary).split())


def assert_same_means(first, second):
    assert np.all(abs(first[0] - second[0]) < LIMIT * np.hypot(first[1], second[1]))


def mixture(p):
    terms = jnp.log(p["weights"]) + norm.logpdf(Y[:, None], p["means"], p["sds"])
    prior = norm.logpdf(p["means"], 0, 5).sum() + norm.logpdf(jnp.log(p["sds"])).sum()
    return jax.nn.logsumexp(terms, axis=1).sum() + prior - jnp.log(p["sds"]).sum()


@pytest.mark.slow
def test_an_unordered_mixture_of_three_normals_is_the_ordered_one():
    start = {"means": np.zeros(3), "sds": np.ones(3), "weights": np.ones(3) / 3}
    constraints = {"sds": positive, "weights": simplex}
    result = jaxmc.fit(KEY, mixture, start, constraints)
    start["means"] = np.array([-4.0, 0, 5])
    starts = jaxmc.per_chain(jax.tree.map(lambda x: np.tile(x, (16, 1)), start))
    exact = jaxmc.fit(KEY, mixture, starts, constraints | {"means": ordered}).summary()
    summary = result.summary()
    assert is_aligned(summary), summary
    assert (result.modes, result.share) == ((result,), (1, 0))
    order = np.argsort(summary["means"].mean)
    for name, row in summary.items():
        assert_same_means((row.mean[order], row.mcse[order]), (exact[name].mean, exact[name].mcse))


def test_two_components_under_names_of_their_own():
    def logdensity(p):
        first, second = (norm.logpdf(Y[60:], p[name]) for name in "ab")
        terms = jnp.logaddexp(jnp.log(p["share"]) + first, jnp.log1p(-p["share"]) + second)
        return terms.sum() - (p["a"] ** 2 + p["b"] ** 2) / 50

    start = {"a": 2.0, "b": 2.0, "share": 0.5}
    summary = jaxmc.fit(KEY, logdensity, start, {"share": interval(0, 1)}).summary()
    assert is_aligned(summary), summary
    assert (summary["a"].mean > summary["b"].mean) == (summary["share"].mean > 0.5)


def test_two_components_in_one_flat_vector():
    def logdensity(x):
        first, second = (jax.nn.log_sigmoid(s * x[0]) + norm.logpdf(Y[60:], x[s]) for s in (1, -1))
        return jnp.logaddexp(first, second).sum() - jnp.sum(x**2) / 50

    summary = jaxmc.fit(KEY, logdensity, np.array([0.0, 2, 2])).summary()
    assert is_aligned(summary), summary


@pytest.mark.slow
def test_the_reflections_of_a_two_factor_model():
    true = np.array([[1.5, 0], [0.5, 1.2], [1, -0.8], [-0.7, 0.9], [0.9, 0.6]])
    y = RNG.normal(RNG.normal(size=(300, 2)) @ true.T, 0.5)

    def logdensity(p):
        loadings = jnp.tril(p["loadings"])
        covariance = loadings @ loadings.T + p["noise"] ** 2 * np.eye(5)
        prior = norm.logpdf(p["loadings"]).sum() - p["noise"]
        return multivariate_normal.logpdf(y, np.zeros(5), covariance).sum() + prior

    start = {"loadings": np.zeros((5, 2)), "noise": 1.0}
    summary = jaxmc.fit(KEY, logdensity, start, {"noise": positive}).summary()
    assert is_aligned(summary), summary
    row = summary["loadings"]
    assert np.all(abs(row.mean * np.sign(np.diag(row.mean)) - true) < LIMIT * row.sd)


def test_two_unequal_modes_are_finished_and_weighed(tmp_path):
    """They are mirror images but for their weights and widths, so they must not be aligned."""

    def logdensity(x):
        left, right = norm.logpdf(x, -1, 0.1).sum(), norm.logpdf(x, 1, 0.05).sum()
        return jnp.logaddexp(np.log(0.3) + left, np.log(0.7) + right)

    result = jaxmc.fit(KEY, logdensity, np.zeros(3))
    result.save(tmp_path / "modes.npz")
    for each in (result, jaxmc.load(tmp_path / "modes.npz")):
        assert "result.modes has 2" in each.summary().warnings[0]
        for mode, share, mean in zip(each.modes, (0.7, 0.3), (1, -1), strict=True):
            row = mode.summary()["x"]
            assert mode.summary().trustworthy
            assert abs(mode.share.value - share) < LIMIT * mode.share.error < 0.05
            assert_same_means((row.mean, row.mcse), (mean, 0))


@pytest.mark.parametrize(("found", "is_a_mode"), [(-12.0, False), (12.0, True)])
def test_a_place_that_a_search_found_counts_only_if_chains_stay_there(
    found, is_a_mode, monkeypatch
):
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, 12, 0.9).sum())

    monkeypatch.setattr(attempts.Attempts, "_unvisited", lambda *_: np.full((1, 2), found))
    summary = jaxmc.fit(KEY, logdensity, np.zeros(2)).summary()
    assert ("Before that" in str(summary)) == is_a_mode != summary.trustworthy


@pytest.mark.parametrize("has_peak", [False, True])
def test_stranded_chains_join_the_others_unless_they_were_on_a_peak(has_peak, monkeypatch):
    """The first attempt ends with two chains at 8, and every fit of a group ends around 0."""

    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, 8, 0.01) if has_peak else -np.inf)

    starts = jaxmc.per_chain(np.repeat([1.0, 8], [14, 2]))
    stranded = jaxmc.sample(
        KEY, lambda key, x: jnp.round(x) + jaxmc.random.normal(key) / 100, starts, 16, 0, 32
    )
    take, first_attempt = attempts.Attempts._take, attempts.first_attempt

    def taken(self, attempt):
        take(self, attempt)
        if len(self._history) == 1 and not self._is_one_mode:
            self._result = stranded
            self._history[0] = self._history[0]._replace(faults={"groups"})

    def around_zero(request, model, _):
        return first_attempt(request, model._replace(init=jaxmc.per_chain(np.zeros(16))), False)

    monkeypatch.setattr(attempts.Attempts, "_take", taken)
    monkeypatch.setattr(attempts, "first_attempt", around_zero)
    monkeypatch.setattr(attempts, "next_attempt", lambda *_: None)
    summary = jaxmc.fit(KEY, logdensity, 0.0, chains=16).summary()
    assert summary.trustworthy != has_peak, summary
    assert ("result.modes has 2" in " ".join(summary.warnings)) == has_peak
