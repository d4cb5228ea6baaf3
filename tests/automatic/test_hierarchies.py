"""`fit` on hierarchies, against their exact marginal laws."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc.automatic.monitor import Monitor
from jaxmc.backend.pytree import is_float
from jaxmc.constraints import interval, positive
from jaxmc.geometry import approximation, learning
from jaxmc.probes import funnels
from tests.automatic.test_fit import assert_uniform, ranks_on_a_grid
from tests.geometry.hierarchies import Horseshoe, Slopes, nested, normal, one_way
from tests.sampling.chains import KEY, assert_same
from tests.statistics import said

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

FUNNEL = one_way(noise=2.0)  # whose scale can vanish


def fit(model, **options):
    return jaxmc.fit(KEY, model, model.start, model.constraints, **options)


def assert_exact(result, model):
    assert result.summary().trustworthy, said(result)
    assert "under a transport map" in said(result).partition("Before that")[0]
    grid = np.linspace(1e-4, 4, 2000)
    log_weights = model.log_marginals(grid)
    assert_uniform(ranks_on_a_grid(result.draws["scale_a"], grid, log_weights))


@pytest.mark.parametrize("groups", [8, pytest.param(40, marks=pytest.mark.slow)])
def test_a_funnel_has_its_neck_and_resumes_under_the_map_that_it_stored(
    groups, tmp_path, monkeypatch
):
    pytest.importorskip("zarr")
    model, exact = one_way(2.0, groups), approximation.Approximation.transport
    assert_exact(result := fit(model, checkpoint=tmp_path), model)
    assert ("Before that" in said(result)) == (groups == 8)

    def on_another_machine(*args):
        return jax.tree.map(lambda x: x * (1 + 1e-12) if is_float(x) else x, exact(*args))

    monkeypatch.setattr(approximation.Approximation, "transport", on_another_machine)
    assert_same(fit(model, checkpoint=tmp_path).draws, result.draws)
    assert repr(jaxmc.load(tmp_path).summary()) == repr(result.summary())
    more = jaxmc.run(KEY, result.kernel, result.state, 20, first_step=result.steps)
    assert more.events["accepted"].mean() > 10


def test_many_groups_need_one_attempt():
    model = one_way(groups=300)
    assert_exact(result := fit(model), model)
    assert "Before that" not in said(result)


@pytest.mark.slow
def test_many_groups_whose_scale_can_vanish_need_one_attempt():
    model = one_way(noise=3.0, groups=300)
    assert_exact(result := fit(model), model)
    assert "Before that" not in said(result)


@pytest.mark.slow
def test_correlated_slopes_that_can_vanish_have_their_neck_and_resume(tmp_path):
    pytest.importorskip("zarr")
    result = fit(model := Slopes.simulated(), checkpoint=tmp_path)
    assert result.summary().trustworthy, said(result)
    assert "map of 40 groups" in said(result).partition("Before that")[0]
    ends = {"r": (-1, 1, 40), "scale_a": (0.3, 2, 30), "scale_b": (0, 0.8, 200)}
    grids = {name: a + (b - a) * (np.arange(n) + 0.5) / n for name, (a, b, n) in ends.items()}
    table = model.log_marginals(**grids)
    for name, others in {"r": (1, 2), "scale_b": (0, 1)}.items():
        log_weights = np.logaddexp.reduce(table, others)
        assert_uniform(ranks_on_a_grid(result.draws[name], grids[name], log_weights))
    assert_same(fit(model, checkpoint=tmp_path).draws, result.draws)


@pytest.mark.slow
def test_non_centred_effects_that_the_data_pin_down():
    model = one_way(noise=0.01)._replace(is_centred=False)
    assert_exact(result := fit(model), model)
    assert_same(pickle.loads(pickle.dumps(result)).draws, result.draws)


@pytest.mark.slow
def test_nested_effects_beside_an_integer():
    model = nested()
    start, constraints = model.start | {"k": 0}, model.constraints | {"k": interval(0, 2)}
    result = jaxmc.fit(KEY, lambda p: model(p) - 0.5 * p["k"], start, constraints)
    assert result.summary().trustworthy, said(result)
    assert "map with 2 scales" in said(result)
    grid = np.linspace(0.01, 3.5, 120)
    table = np.array([[model.log_marginal(a=a, b=b) for b in grid] for a in grid])
    assert_uniform(ranks_on_a_grid(result.draws["scale_a"], grid, np.logaddexp.reduce(table, 1)))


@pytest.mark.slow
def test_a_neck_that_only_the_last_check_sees_gets_a_map(monkeypatch):
    found = iter([(0.5, 9)])
    monkeypatch.setattr(funnels, "missed_neck", lambda probe: next(found, (0.0, 0)))
    monkeypatch.setattr(Monitor, "reason", lambda self, x: "ess" if x.steps >= 256 else None)
    result = fit(FUNNEL)
    assert "hmc, 100 steps of warmup (its scale varied as in a funnel)" in said(result)
    assert "under a transport map" in said(result)
    assert not any(map(funnels.is_warning, result.summary().warnings))


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [False, True])
def test_a_horseshoe_has_its_exact_law_and_resumes(is_centred, tmp_path, monkeypatch):
    """Its effects would be correlated in a regression, so here too they get no map by groups."""
    pytest.importorskip("zarr")
    monkeypatch.setattr(learning, "group_transport", lambda *args: None)
    model = Horseshoe.simulated()._replace(is_centred=is_centred)
    result, (logs, weights, local) = fit(model, checkpoint=tmp_path), model.posterior()
    assert result.summary().trustworthy, said(result)
    assert "map trained for" in said(result).partition("Before that")[0]
    assert_uniform(ranks_on_a_grid(np.log(result.draws["scale"]), logs, np.log(weights + 1e-300)))
    for index in (0, 2, 5):
        log_weights = np.log(weights @ local[:, index] + 1e-300)
        assert_uniform(
            ranks_on_a_grid(np.log(result.draws["local"][..., index]), logs, log_weights)
        )
    assert_same(fit(model, checkpoint=tmp_path).draws, result.draws)


@pytest.mark.slow
def test_laplace_effects_whose_scale_can_vanish_have_their_neck(monkeypatch):
    monkeypatch.setattr(learning, "group_transport", lambda *args: None)
    y = np.random.default_rng(0).normal(size=40)

    def logdensity(p):
        prior = -jnp.sum(abs(p["effects"]) / p["scale"] + jnp.log(p["scale"])) - p["scale"]
        return prior + normal(y, p["effects"])

    result = jaxmc.fit(KEY, logdensity, {"effects": 0 * y, "scale": 1.0}, {"scale": positive})
    assert result.summary().trustworthy, said(result)
    grid = np.linspace(1e-4, 2, 4000)[:, None]
    sides = [x * y / grid + special.log_ndtr(-x * y - 1 / grid) for x in (-1, 1)]
    log_weights = np.sum(np.logaddexp(*sides) + 0.5 / grid**2 - np.log(grid), 1) - grid[:, 0]
    assert_uniform(ranks_on_a_grid(result.draws["scale"], grid[:, 0], log_weights))
