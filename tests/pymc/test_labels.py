"""Predictions follow labels, and slips in the data are named."""

import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmc
from jaxmc.interop import from_pymc
from tests.statistics import assert_evidence, assert_mean, said

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

KEY = jax.random.key(0)
SHOPS = np.arange(30) % 3


def shops(index=SHOPS):
    with pm.Model(coords={"shop": list("abc")}) as model:
        scale = pm.LogNormal("scale", 1, 0.3)
        effect = pm.Normal("effect", 1, scale, dims="shop")
        shop = pm.Data("index", index, dims="row")
        mean = pm.Deterministic("mean", effect[shop], dims="row")
        pm.Normal("y", mean, 1, observed=pm.Data("sales", 5.0 * SHOPS - 4, dims="row"), dims="row")
    return model


@pytest.fixture(scope="module")
def result():
    return jaxmc.fit(KEY, from_pymc(shops()))


def predicted(result, labels, index=None):
    index = np.arange(len(labels)) if index is None else index
    return result.posterior_predictive(KEY, index=index, coords={"shop": labels})


def test_a_known_label_keeps_its_draws_in_any_order(result):
    effects = np.asarray(result.draws["effect"])
    assert_array_equal(predicted(result, list("cba"))["mean"], effects[..., ::-1])
    assert_array_equal(predicted(result, ["b"])["mean"], effects[..., 1:2])
    new = {"index": [0], "sales": [6.0], "coords": {"shop": list("cba")}}
    assert_allclose(result.log_likelihood(**new)["y"], stats.norm.logpdf(6, effects[..., 2:]))


@pytest.mark.parametrize("labels", ["xyz", "xcyaz"])
def test_a_new_label_is_drawn_given_the_fitted_scale(result, labels):
    effects = predicted(result, list(labels))["mean"]
    for place, label in enumerate(labels):
        if label in "abc":
            assert_array_equal(effects[..., place], result.draws["effect"][..., "abc".index(label)])
        else:
            z = (effects[..., place] - 1) / result.draws["scale"]
            assert_mean(np.stack([z, z**2], -1), [0, 1])
    with pytest.raises(ValueError, match="labels that its draws lack"):
        result.log_likelihood(index=[0], sales=[1.0], coords={"shop": list(labels)})


def test_a_random_walk_goes_on_from_its_known_steps_and_a_simplex_cannot():
    with pm.Model(coords={"day": range(4), "kind": list("ab")}) as model:
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), dims="day")
        pm.Dirichlet("shares", pm.math.ones(model.dim_lengths["kind"]), dims="kind")
        pm.Normal("y", walk[:4], 0.3, observed=[1.0, 3, 5, 7])
    result = jaxmc.fit(KEY, from_pymc(model))
    longer = result.posterior_predictive(KEY, coords={"day": range(6)})["walk"]
    assert_array_equal(longer[..., :4], result.draws["walk"])
    steps = np.diff(longer[..., 3:])
    assert_mean(np.concatenate([steps, steps**2], -1), [0, 0, 1, 1])
    with pytest.raises(ValueError, match="'shares' depend on each other"):
        result.posterior_predictive(KEY, coords={"kind": list("abc")})


def test_an_index_out_of_range_is_named_in_the_model_and_in_a_prediction(result):
    with pytest.raises(IndexError, match=r"index 3 .* 0 to 2"):
        jaxmc.fit(KEY, from_pymc(shops(SHOPS + 1)))
    with pytest.raises(IndexError, match=r"index 3 .* 0 to 2"):
        result.posterior_predictive(KEY, index=[0, 3])


def test_a_multi_index_reaches_arviz_and_a_potential_is_owned_up_to():
    cells = pd.MultiIndex.from_product([["north", "south"], [2020, 2021]])
    with pm.Model(coords={"cell": cells}) as model:
        pm.Potential("penalty", -(pm.Normal("x", dims="cell").sum() ** 2))
    target = from_pymc(model)
    assert list(jaxmc.fit(KEY, target).to_arviz().posterior["cell"].values) == list(cells)
    with pytest.warns(UserWarning, match="ignore the Potential penalty"):
        target.prior_predictive(KEY, 10)


@pytest.mark.parametrize("is_uniform", [False, True])
def test_an_angle_is_sampled_on_the_circle(is_uniform):
    with pm.Model() as model:
        if is_uniform:
            pm.VonMises("seen", pm.Uniform("x", -np.pi, np.pi), 20, observed=3.0)
        else:
            pm.VonMises("x", 3, 20)
            pm.Normal("seen", pm.Normal("other", 0, 0.5**0.5), 0.5**0.5, observed=0.0)
    fitted, weighed = (call(KEY, from_pymc(model)) for call in (jaxmc.fit, jaxmc.evidence))
    assert_evidence(weighed, -np.log(2 * np.pi) * (1 if is_uniform else 0.5))
    for result in (fitted, weighed):
        assert result.summary().trustworthy, said(result)
        assert_mean(result.draws["x"] < 0, stats.vonmises.sf(np.pi - 3, 20))


def test_mass_below_the_smallest_float_is_flagged():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.001, 0.001), observed=np.zeros(5, int))
    assert "rate is so near its bound 0 " in said(jaxmc.fit(KEY, from_pymc(model)))


@pytest.mark.parametrize("wide", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_float32_in_pytensor_leaves_float64_on_and_fit_works_in_it(wide):
    program = """
import jax, pymc as pm, jaxmc
jax.config.update("jax_enable_x64", {wide})
with pm.Model():
    pm.Normal("y", pm.Normal("x"), observed=1.0)
    target = jaxmc.interop.from_pymc()
assert jax.config.jax_enable_x64 == {wide}
assert abs(jaxmc.fit(jax.random.key(0), target).summary()["x"].mean - 0.5) < 0.05
"""
    flags = os.environ | {"PYTENSOR_FLAGS": "floatX=float32"}
    subprocess.run([sys.executable, "-c", program.format(wide=wide)], env=flags, check=True)


def test_a_deterministic_that_is_shorter_than_its_dims_is_exported_without_them():
    with pm.Model(coords={"grade": list("abc")}) as model:
        pm.Deterministic("gaps", pm.Normal("level", dims="grade")[1:], dims="grade")
    target = jaxmc.interop.from_pymc(model)
    result = jaxmc.sample(
        jax.random.key(0), target.kernel(quiet=True), target.init, 2, 0, 4, record=target.record
    )
    posterior = result.with_model(target).to_arviz().posterior
    assert (posterior["level"].dims[2], posterior["gaps"].dims[2]) == ("grade", "gaps_dim_0")
