"""`target.noncentred()` changes the coordinates, and not the law."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan

import jaxmc
from jaxmc.geometry import learning
from jaxmc.interop import from_numpyro
from tests.statistics import LIMIT, assert_mean

KEY = jax.random.key(0)

# The coaching effects of Rubin (1981), and their standard errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(y, errors):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(y)):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), errors), obs=y)


def exact_schools(y, errors, count):
    """Independent draws, with tau on a grid of its logarithm, and the exact means."""
    tau = np.exp(np.linspace(-9, 7, 4001))[:, None]
    variances = tau**2 + errors**2
    precision, weighted = 1 / 25 + (1 / variances).sum(1), (y / variances).sum(1)
    logs = weighted**2 / precision - (y**2 / variances + np.log(variances)).sum(1)
    weights = np.exp((logs - logs.max()) / 2) / np.sqrt(precision) * (tau / (25 + tau**2))[:, 0]
    weights /= weights.sum()
    mu, shrinkage = weighted / precision, errors**2 / variances
    means = {
        "mu": weights @ mu,
        "log_tau": weights @ np.log(tau[:, 0]),
        "theta": weights @ (y + shrinkage * (mu[:, None] - y)),
    }
    rng = np.random.default_rng(0)
    rows = rng.choice(len(tau), count, p=weights)
    mu = rng.normal(mu[rows], precision[rows] ** -0.5)
    theta = rng.normal(y + shrinkage[rows] * (mu[:, None] - y), tau[rows] * shrinkage[rows] ** 0.5)
    return {"mu": mu, "tau": tau[rows, 0], "theta": theta}, means


def draws_of(target):
    kernel = target.kernel(quiet=True)
    return jaxmc.sample(KEY, kernel, target.init, 64, 200, 400, record=target.record).draws


@pytest.mark.parametrize("learn", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_centred_eight_schools(learn):
    rough, means = exact_schools(EFFECTS, ERRORS, 100)
    draws = draws_of(from_numpyro(schools, EFFECTS, ERRORS).noncentred(rough if learn else None))
    assert draws.keys() == {"mu", "tau", "theta"}
    assert_mean(draws["mu"], means["mu"])
    assert_mean(draws["theta"], means["theta"])
    assert_mean(np.log(draws["tau"]), means["log_tau"])


@pytest.mark.slow
def test_the_neck_of_a_funnel():
    def funnel():
        sample("x", dist.Normal(0, jnp.exp(sample("v", dist.Normal(0, 3)) / 2)).expand([9]))

    draws = draws_of(from_numpyro(funnel).noncentred())
    assert_mean(draws["v"] < -6, 0.02275)
    assert_mean(draws["x"] ** 2 * np.exp(-draws["v"])[..., None], 1)


@pytest.mark.parametrize("unit", [1, 1e3])
def test_an_element_with_plenty_of_data_stays_centred_in_any_units(unit, quick_to_compile):
    errors = np.array([0.01] * 4 + [1000] * 4)
    draws = exact_schools(EFFECTS, errors, 400)[0]
    draws = {name: unit * values for name, values in draws.items()}
    target = from_numpyro(schools, EFFECTS, errors).noncentred(draws)

    def theta(tau):
        position = {"mu": 0.0, "tau": tau, "theta_noncentred": jnp.ones(8)}
        return target.record(jaxmc.State(position=position))["theta"]

    # The power of tau in theta is 1 − c.
    low, middle, high = jax.jit(jax.vmap(theta))(unit * jnp.array([5.0, 10, 20]))
    assert np.all(low[:4] == high[:4])
    assert np.all((high - middle)[4:] / (middle - low)[4:] > 2**0.7)


def test_nothing_to_change(quick_to_compile):
    def model():
        scale = sample("scale", dist.Exponential())
        sample("fixed", dist.Normal(scale, jnp.exp(jnp.ones(2))))
        sample("flat", dist.Normal(0, scale).mask(False))
        with handlers.scale(scale=0.5):
            sample("tempered", dist.Normal(0, scale))
        sample("y", dist.Normal(0, scale), obs=1.0)

    assert from_numpyro(model).noncentred() is None
    errors = np.full(8, 0.01)
    target = from_numpyro(schools, EFFECTS, errors)
    assert target.noncentred(exact_schools(EFFECTS, errors, 400)[0]) is None
    with pytest.raises(ValueError, match="none of 'tau'"):
        target.noncentred({"mu": np.zeros(50)})


def families():
    scale = sample("scale", dist.LogNormal())
    t = sample("t", dist.StudentT(4, 1.0, scale).expand([2]).to_event())
    with handlers.scope(prefix="a"):
        spread = sample("spread", dist.LogNormal(t[0] / 9, scale / 3))
    sample("f", dist.MultivariateNormal(t, spread * jnp.array([[2.0, 1], [1, 2]])))
    scan(lambda last, _: (sample("walk", dist.Laplace(last, scale)), None), 1.0, None, length=3)


@pytest.mark.parametrize("learn", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_family_is_changed_with_the_right_jacobian(learn, quick_to_compile, float64):
    centred = from_numpyro(families)
    draws = None
    if learn:  # a walk that the data half fix, so that its degree is neither 0 nor 1
        draws = jax.jit(jax.vmap(centred.draw_prior))(jax.random.split(KEY, 400))
        steps = np.sqrt(draws["scale"])[:, None] * np.random.default_rng(0).normal(size=(400, 3))
        draws["walk"] = 1 + steps.cumsum(axis=1)
    target = centred.noncentred(draws)
    assert target.example.keys() & centred.example.keys() == {"scale"}
    origin, unravel = ravel_pytree(target.example)

    def natural(x):
        return target.record(jaxmc.State(position=unravel(x)))

    def gap(x):
        jacobian = jnp.linalg.slogdet(jax.jacfwd(lambda x: ravel_pytree(natural(x))[0])(x))[1]
        return target.logdensity(unravel(x)) - centred.logdensity(natural(x)) - jacobian

    points = np.random.default_rng(1).uniform(0.2, 2, (10, len(origin)))
    np.testing.assert_allclose(jax.jit(jax.vmap(gap))(points), 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("by_terms", [True, False])
def test_with_plenty_of_data_fit_takes_a_map(by_terms, monkeypatch):
    if not by_terms:
        monkeypatch.setattr(learning, "_fitted_transport", lambda *args: None)
    errors = ERRORS / np.array([300, 300, 300, 300, 300, 300, 1, 1])
    result = jaxmc.fit(KEY, from_numpyro(schools, EFFECTS, errors))
    summary, exact = result.summary(), exact_schools(EFFECTS, errors, 1)[1]
    assert summary.trustworthy
    assert "under a transport map" + " with 1 scale" * by_terms in " ".join(str(summary).split())
    for name in ("mu", "theta"):
        assert np.all(np.abs(summary[name].mean - exact[name]) < LIMIT * summary[name].mcse)


def test_a_centring_that_suits_the_draws_is_kept():
    target = from_numpyro(schools, EFFECTS, 30 * ERRORS).noncentred()
    assert target.noncentred(exact_schools(EFFECTS, 30 * ERRORS, 400)[0]) is None
    assert target.noncentred(exact_schools(EFFECTS, ERRORS / 30, 400)[0]) is not None


def test_a_trajectory_needs_no_logarithm_of_the_likelihood():
    """The −inf of an impossible site must not make the gradient wait for the value."""

    def counts(y):
        sample("y", dist.StudentT(3.0, sample("mu", dist.Normal())), obs=y)

    target = from_numpyro(counts, np.linspace(-1, 1, 700))
    gradient = jax.jit(jax.grad(lambda x: target.logdensity(x))).lower(target.example)
    assert "log" not in gradient.as_text()
