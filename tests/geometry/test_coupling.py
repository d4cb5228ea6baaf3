"""The coupling layer follows a scale for each effect, and the Fisher divergence ranks the maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc.backend.calls import one_call
from jaxmc.geometry import learning
from jaxmc.geometry.fisher import divergence
from jaxmc.kernels.coupling import CouplingTransport
from jaxmc.kernels.transport import kind_of
from tests.geometry.hierarchies import Horseshoe, normal, one_way, rough_draws
from tests.geometry.test_learning import free_density

pytestmark = pytest.mark.usefixtures("quick_to_compile", "float64")


@jax.jit
def round_trip(layer, w):
    x, log_jacobian = layer.forward(w, None)
    volume = jnp.linalg.slogdet(jax.jacfwd(lambda w: layer.forward(w, None)[0])(w))[1]
    return layer.backward(x, None), volume - log_jacobian


@given(st.integers(0, 1000))
def test_it_has_an_inverse_and_its_jacobian(seed):
    rng = np.random.default_rng(seed)
    order, places = rng.permutation(7).astype(np.int32), np.full(7, 4, np.int32)
    places[order[:4]] = range(4)
    layer = CouplingTransport(
        centre=rng.normal(size=7),
        units=rng.lognormal(size=7),
        children=order[:4],
        places=places,
        parents=rng.choice(order[4:], (2, 4)),
        coefficients=rng.normal(size=(3, 2, 3, 4)),
    )
    back, constant = round_trip(layer, w := rng.normal(size=7))
    np.testing.assert_allclose(back, w, atol=1e-8)
    np.testing.assert_allclose(constant, np.log(layer.units).sum(), atol=1e-8)


def divergences(model, draws, *transports):
    positions = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)
    with one_call():
        probe = learning.probe_at(free_density(model, model.constraints), positions)
        given = probe.function(0), probe.points, probe.with_gradients(probe.points, 0)[1]
        return [divergence(x, *given) for x in transports]


@pytest.mark.parametrize("is_centred", [True, False])
def test_each_effect_of_a_horseshoe_follows_its_own_scale(is_centred):
    model = Horseshoe.simulated()._replace(is_centred=is_centred)
    layer = jaxmc.learn_transport(model, model.draws(0), model.constraints, kind="coupling")
    size = len(model.y)  # the order of the coordinates is effects, local, scale
    parents = dict(zip(layer.children.tolist(), layer.parents.T, strict=True))
    # A large centred effect hardly feels its scale, nor a small non-centred one.
    assert all(x + size in parents[x] for x in (range(3, size) if is_centred else range(3)))
    before, after = divergences(model, model.draws(1), None, layer)
    assert after < before / learning.GAIN


def test_the_divergence_is_that_of_the_best_mass_matrix_and_ignores_units():
    rng = np.random.default_rng(0)
    root = (np.eye(5) + rng.normal(0, 0.3, (5, 5))) * rng.lognormal(0, 3, 5)
    noise = rng.normal(size=(4000, 5))
    assert divergence(None, None, 7 + noise @ root, -noise @ np.linalg.inv(root).T) < 0.01
    heavy = rng.standard_t(2, size=(4000, 5))
    assert divergence(None, None, heavy, -3 * heavy / (2 + heavy**2)) > 0.5
    ridge = noise[:, :1] * 1e12 + noise
    assert 1 < divergence(None, None, ridge, (noise - noise.mean(axis=1, keepdims=True))) < np.inf
    noise[0] = np.inf
    with np.errstate(all="ignore"):
        assert divergence(None, None, noise, -noise) == np.inf


def test_the_axis_of_a_neck_is_exact_far_below_the_draws():
    def logdensity(p):
        z = (p["effects"] - p["mean"]) * jnp.exp(-p["scale"])
        prior = -jnp.sum(2 * jnp.logaddexp(z / 2, -z / 2) + p["scale"])
        return prior + normal(p["effects"], 1.0) + normal(p["mean"]) + normal(p["scale"])

    rng = np.random.default_rng(0)
    mean, scale = rng.normal(1, 0.2, (4, 64)), rng.normal(-2, 0.5, (4, 64))
    effects = rng.logistic(mean[..., None], np.exp(scale)[..., None], (4, 64, 30))
    draws = {"effects": effects, "mean": mean, "scale": scale}
    layer = jaxmc.learn_transport(logdensity, draws, kind="coupling")
    w = np.r_[np.ones(30), (np.array([0.9, -12]) - layer.centre[30:]) / layer.units[30:]]
    deviations = (layer.forward(w, None)[0][:30] - 0.9) / np.exp(-12)
    assert np.all((deviations > 1.8 / 2) & (deviations < 1.8 * 2))  # that of a logistic law


def test_the_cheapest_map_that_does_the_job_is_chosen():
    model = one_way()
    assert kind_of(jaxmc.learn_transport(model, rough_draws(model), model.constraints)) == "terms"
    model = Horseshoe.simulated()
    assert kind_of(jaxmc.learn_transport(model, model.draws(0), model.constraints)) != "terms"


def test_no_map_replaces_coordinates_that_are_as_good():
    with one_call():
        draws = np.random.default_rng(0).normal(size=(64, 40))
        probe = learning.probe_at(free_density(normal, {}), draws)
        assert learning.best_map(probe, [None]).transport is None


@pytest.mark.parametrize(("kind", "message"), [("coupling", "no parameter is a"), ("flow", "kind")])
def test_a_density_with_no_scale_and_an_unknown_kind_are_named(kind, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.learn_transport(normal, np.random.default_rng(0).normal(size=(4, 16, 9)), kind=kind)
