"""`from_pymc` against PyMC's own densities and draws, and against exact posteriors."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.transforms import ordered
from pytensor.graph import Apply, Op
from scipy import stats

import jaxmc
from jaxmc.core.kernel import State
from jaxmc.interop import from_pymc
from jaxmc.kernels.space import as_space
from tests import test_docs
from tests.pymc import models
from tests.pymc.models import X, Y

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

KEY = jax.random.key(0)
DESIGN = np.column_stack([np.ones(8), X])
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(2) / 4)
MEAN = COVARIANCE @ DESIGN.T @ Y
ERRORS = 4.5  # a right answer is further off once in 150,000 times


def assert_mean(draws, expected):
    draws = np.asarray(draws, float)
    assert np.all(abs(draws.mean((0, 1)) - expected) < ERRORS * jaxmc.diagnostics.mcse(draws))


@pytest.mark.parametrize(
    "make",
    [models.transforms, models.matrices, models.discrete, models.composite, models.processes],
)
def test_densities_transforms_and_deterministics_are_pymcs(make):
    model, generator = make(), np.random.default_rng(1)
    target = from_pymc(model)
    point = {
        name: np.nan_to_num(x, neginf=0) + generator.normal(0, 0.3, x.shape).astype(x.dtype)
        for name, x in model.initial_point().items()
    }
    free = {x.name: point[model.rvs_to_values[x].name] for x in model.free_RVs}
    space = as_space({k: x for k, x in target.constraints.items() if free[k].dtype.kind == "f"})

    @jax.jit
    def ours(free):
        position, log_jacobian = space.constrain(free)
        draw = target.record(State(position=position))
        total = target.logdensity(position) + log_jacobian
        given = target.logdensity_given(position, target.observed_data) + log_jacobian
        return [total, given], draw, target.pointwise(draw), space.unconstrain(position)

    totals, draw, pointwise, back = ours(free)
    outputs = model.replace_rvs_by_values(model.unobserved_RVs)
    outputs += [*model.logp(model.observed_RVs, sum=False), model.logp()]
    function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    *expected, total = function(point)
    assert np.isfinite(total)
    assert_allclose(totals, total, rtol=1e-6)
    for variable, value in zip(model.unobserved_RVs + model.observed_RVs, expected, strict=True):
        assert_allclose((draw | pointwise)[variable.name], value, rtol=1e-6, atol=1e-9)
    for name, value in free.items():
        assert_allclose(back[name], value, atol=1e-9)
    assert np.isfinite(jax.jit(target.logdensity)(target.example))


def test_prior_draws_are_pymcs_also_from_the_host():
    with pm.Model() as model:
        a = pm.Uniform("a", 1, 2)
        pm.TruncatedNormal("host", a, 1, lower=1, shape=2)
        pm.ZeroSumNormal("z", sigma=a, shape=3)
        pm.Laplace("broadcast", a * pm.Data("x", X[:2]), 1)
        pm.DiscreteUniform("k", 0, 3, shape=2)
        pm.NormalMixture("y", [0.3, 0.7], [-a, a], observed=Y[:2])
    ours = from_pymc(model).prior_predictive(KEY, 1000)
    theirs = pm.draw(model.basic_RVs, 1000, random_seed=0)
    for variable, expected in zip(model.basic_RVs, theirs, strict=True):
        pair = [x.reshape(1000, -1) for x in (ours[variable.name], expected)]
        # The second finds elements that share their random numbers.
        for feature in (lambda x: x[:, 0], lambda x: x[:, 0] - x[:, -1]):
            assert stats.ks_2samp(*map(feature, pair), method="asymp").pvalue > 1e-5


@pytest.fixture(scope="module")
def fitted():
    model = models.regression()
    with model:
        target = from_pymc()
        pm.set_data({"x": 0 * X})  # too late to matter
    return model, jaxmc.fit(KEY, target)


def test_a_fit_has_the_exact_posterior_and_its_names_in_arviz(fitted):
    result = fitted[1]
    assert result.summary().trustworthy
    assert_mean(result.draws["beta"], MEAN)
    assert_mean((result.draws["beta"] - MEAN) ** 2, np.diag(COVARIANCE))
    idata = result.to_arviz(posterior_predictive=KEY, prior=KEY)
    assert idata.posterior["beta"].coords["term"].values.tolist() == ["intercept", "slope"]
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "row")
    assert_allclose(idata.log_likelihood["y"], stats.norm.logpdf(Y, result.draws["mean"]))
    assert_mean(idata.posterior_predictive["y"], DESIGN @ MEAN)
    assert_allclose(idata.observed_data["y"], Y)
    assert list(idata.constant_data) == ["x"]
    assert_allclose(idata.constant_data["x"], X)


def test_new_data_leaves_the_model_alone_and_a_result_pickles(fitted):
    model, result = fitted[0], pickle.loads(pickle.dumps(fitted[1]))
    new = result.posterior_predictive(KEY, x=[0, 5, 10])
    assert_mean(new["y"], MEAN[0] + MEAN[1] * np.array([0, 5, 10]))
    assert_allclose(new["mean"][..., 0], result.draws["beta"][..., 0])
    held_out = result.log_likelihood(x=[0.0], outcome=[3.0])["y"]
    assert_allclose(held_out, stats.norm.logpdf(3, result.draws["beta"][..., :1]))
    assert model["x"].get_value().shape == (8,)
    with pytest.raises(ValueError, match=r"no pm\.Data called 'z'"):
        result.posterior_predictive(KEY, z=[1])
    with pytest.raises(ValueError, match="1 axes"):
        result.posterior_predictive(KEY, x=[[1]])
    with pytest.raises(ValueError, match="along 'row'"):
        result.posterior_predictive(KEY, x=[1, 2], coords={"row": ["only"]})


def test_a_variable_that_new_data_resizes_is_drawn_from_its_prior():
    with pm.Model():
        outcomes = pm.Data("outcomes", [0.0, 1.0], dims="row")
        effect = pm.Normal("effect", pm.Normal("mean"), 1e-3, dims="row")
        pm.Normal("y", effect, 1e-3, observed=outcomes, dims="row")
        new = from_pymc().with_data(outcomes=np.zeros(3))
    with pytest.warns(UserWarning, match="'effect' has another shape"):
        drawn = new.draw_predictive(KEY, {"mean": np.array(7.0), "effect": np.zeros(2)})
    assert_allclose(drawn["y"], [7, 7, 7], atol=0.01)


def test_discrete_variables_missing_data_and_moving_bounds():
    with pm.Model():
        wide = pm.Bernoulli("wide", 0.5)
        pm.Normal("y", pm.Uniform("u", 0, 1 + 2 * wide), 1, observed=[2.0, np.nan])
        result = jaxmc.fit(KEY, from_pymc())
    masses = [(stats.norm.cdf(2) - stats.norm.cdf(2 - end)) / end for end in (1, 3)]
    weights = np.divide(masses, sum(masses))
    mean = weights @ [stats.truncnorm.mean(-2, end - 2, 2) for end in (1, 3)]
    assert_mean(result.draws["wide"], weights[1])
    assert_mean(result.draws["u"], mean)
    assert_mean(result.draws["y"][..., 1], mean)
    assert np.all(result.draws["y"][..., 0] == 2)


def test_starts_are_around_the_initial_values():
    with pm.Model():
        pm.Normal("x", 0, 100, initval=50)
        pm.Exponential("rate", 1, initval=3)
        pm.Normal("drawn", initval="prior")
        first, second = from_pymc(), from_pymc()
    assert_allclose([first.example["x"], first.example["rate"]], [50, 3])
    assert first.example["drawn"] == second.example["drawn"] != 0
    start = jax.jit(first.init)(KEY)
    assert 0 < abs(start["x"] - 50) < 2


def test_invalid_parameters_have_no_density():
    with pm.Model():
        pm.Binomial("y", 3, pm.Normal("p"), observed=3)
        assert from_pymc().logdensity({"p": 1.5}) == -np.inf


@pytest.mark.parametrize("means", [0.0, [0.5, 0.0]], ids=["sorted", "rejected"])
def test_an_ordered_prior_is_drawn_in_order_and_normalised(means):
    with pm.Model():
        pm.Normal("x", means, shape=2, transform=ordered)
        target = from_pymc()
    gap = np.diff(np.broadcast_to(means, 2))[0]
    exact = stats.truncnorm(-gap / 2**0.5, np.inf, gap, 2**0.5)
    gaps = np.diff(target.prior_predictive(KEY)["x"])[:, 0]
    assert stats.kstest(gaps, exact.cdf).pvalue > 1e-5
    x, normalised = {"x": np.array([0.0, 1.0])}, target.normalised()
    expected = stats.norm.logpdf(x["x"], means).sum() - stats.norm.logcdf(gap / 2**0.5)
    assert_allclose([normalised.prior(x), normalised.logdensity(x)], expected, atol=ERRORS * 0.005)


def squared():
    """x² was measured, so x has two modes. The transform is there to be dealt with."""
    with pm.Model():
        pm.Normal("y", pm.Uniform("x", -3, 4) ** 2, 0.2, observed=4.0)
        target = from_pymc()
    grid = np.linspace(-3, 4, 70_001)
    return target, np.log(stats.norm.pdf(4, grid**2, 0.2).mean())


def test_evidence():
    target, exact = squared()
    result = jaxmc.evidence(KEY, target)
    assert abs(result.log_evidence().value - exact) < 6 * result.log_evidence().error < 0.6
    assert abs(np.mean(result.draws["x"] > 0) - 0.5) < ERRORS * 0.5 / np.sqrt(1000)


def test_tempering():
    target, _ = squared()
    inner = target.inner(jaxmc.random_walk, quiet=True)
    kernel = jaxmc.tempering(
        target.logdensity, inner, rungs=6, reference=target.prior, draw_reference=target.draw_prior
    )
    result = jaxmc.sample(KEY, kernel, {"x": 2.0}, chains=64, warmup=300, draws=300)
    assert_mean(result.draws["x"] > 0, 0.5)


def test_calibration():
    right, narrow = (from_pymc(models.regression(width)) for width in (2.0, 0.5))
    report = jaxmc.testing.check_calibration(KEY, right, datasets=200)
    assert report.passed
    assert "log likelihood" in report.ranks
    assert (
        jaxmc.testing.check_calibration(KEY, right, narrow, datasets=200).verdict == "wrong model"
    )


class BlackBox(Op):
    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0]


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda x: pm.Normal("y", BlackBox()(x), observed=1), "density of 'y'.*BlackBox"),
        (lambda x: pm.Potential("extra", BlackBox()(x)), "density of 'extra'.*BlackBox"),
        (lambda x: pm.Deterministic("d", BlackBox()(x)), "deterministic 'd'.*BlackBox"),
        (lambda x: pm.Potential("ragged", pt.arange(x).sum()), "density of 'ragged'"),
        (lambda x: pm.Potential("noisy", pm.Normal.dist(x)), "'noisy'.*random numbers"),
        (lambda x: pm.Normal("y", x, observed=pm.Minibatch(Y, batch_size=2)), "Minibatch"),
        (lambda x: pm.Multinomial("counts", 5, [0.5, 0.5]), "'counts'.*fixed sum"),
    ],
)
def test_what_cannot_be_sampled_is_refused_by_name(add, message):
    with pm.Model():
        add(pm.Normal("x"))
        with pytest.raises(ValueError, match=message):
            from_pymc()


def test_other_bad_input():
    with pytest.raises(TypeError, match="neither"):
        from_pymc()
    with pytest.raises(TypeError, match="a function"):
        from_pymc(models.regression)
    with pm.Model():
        with pytest.raises(ValueError, match="no free variables"):
            from_pymc()
        pm.Normal("y", pm.Flat("x"), observed=0.0)
        with pytest.raises(ValueError, match="'x' has an improper prior"):
            from_pymc().prior_predictive(KEY)


def test_only_the_conversion_enables_float64_and_it_adds_no_devices():
    program = """
import jax, jaxmc, pymc as pm
assert not jax.config.jax_enable_x64
with pm.Model():
    pm.Normal("x")
    jaxmc.interop.from_pymc()
assert jax.config.jax_enable_x64 and jax.device_count("cpu") == 1
"""
    environment = os.environ | {"XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-c", program], cwd=test_docs.ROOT, env=environment, check=True)


def test_the_manual_page_runs(tmp_path, monkeypatch):
    test_docs.test_examples_run(test_docs.ROOT / "docs" / "pymc.md", tmp_path, monkeypatch)
