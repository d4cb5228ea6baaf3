"""The learned map makes a normal hierarchy standard normal, however that was written."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc.backend.calls import one_call
from jaxmc.constraints import positive
from jaxmc.core.function import as_function
from jaxmc.core.position import from_vector
from jaxmc.geometry import curvature
from jaxmc.geometry.basis import common_basis
from jaxmc.geometry.paths import is_apart, within_reach
from jaxmc.kernels.space import FreeDensity, as_space
from jaxmc.probes.density import Probe
from tests.geometry.hierarchies import FORMS, SharedScale, nested, normal, one_way, rough_draws

pytestmark = pytest.mark.usefixtures("quick_to_compile")
in_float64 = pytest.mark.usefixtures("float64")
by_terms = partial(jaxmc.learn_transport, kind="terms")


def free_density(model, constraints):
    return FreeDensity(logdensity=as_function("f", model), space=as_space(constraints))


def distance_from_normal(model, transport, shifts):
    """The largest error in the gradient or the precision of w given the scales, which are moved by
    each of `shifts` from their typical values. Under an exact map they are 0 and the identity."""
    density, like = free_density(model, model.constraints), jax.tree.map(jnp.asarray, model.start)
    rest = np.flatnonzero(~np.any(transport.to_scales, axis=0))

    def gradient(w):
        return jax.grad(lambda w: density(from_vector(transport.forward(w)[0], like)))(w)[rest]

    centres = np.asarray(shifts) @ np.linalg.pinv(transport.to_scales).T
    steps = np.vstack([np.zeros(centres.shape[1]), np.eye(centres.shape[1])[rest]])
    found = jax.jit(jax.vmap(jax.vmap(gradient)))(centres[:, None] + steps)
    return float(np.abs(found + steps[:, rest]).max())


def learned(model):
    return by_terms(model, rough_draws(model), model.constraints)


@pytest.mark.parametrize("is_centred", [True, False])
@pytest.mark.parametrize("form", FORMS)
@in_float64
def test_it_is_exact_from_the_mouth_of_a_funnel_to_deep_in_its_neck(form, is_centred):
    model = one_way()._replace(form=form, is_centred=is_centred)
    transport = learned(model)
    assert transport.effects.sum(axis=1).tolist() == [0 if is_centred else 8]
    assert distance_from_normal(model, transport, [[-7], [0], [3]]) < 0.01


@pytest.mark.parametrize("is_centred", [True, False])
def test_the_ridges_of_nested_effects_follow_both_scales(is_centred, dtype):
    model = nested()._replace(is_centred=is_centred)
    transport, shifts = learned(model), [[0, 0], [-6, 0], [0, -6], [-4, 1]]
    assert transport.blocks.shape == (3, 6, 6)  # three contrasts of a, and of the means of b
    assert distance_from_normal(model, transport, shifts) < 0.05


def test_many_groups_with_a_ridge_between_slope_and_intercept_need_no_block(float64):
    model = one_way(0.01, groups=40)
    times = 13 + np.arange(120)[:, None] // 40
    model = model._replace(design=model.design | {"b": model.design["a"] * times})
    transport = learned(model)
    assert transport.blocks.shape == (3, 0, 0)
    assert distance_from_normal(model, transport, [[0, 0], [-0.3, 0.3]]) < 0.3


@in_float64
@pytest.mark.parametrize("is_centred", [True, False])
def test_many_groups_get_a_sparse_basis_which_is_exact_at_the_typical_scale(is_centred):
    model = one_way(groups=300)._replace(is_centred=is_centred)
    transport = learned(model)
    assert (transport.basis.dense.shape, transport.basis.border.shape) == ((2, 2), (1, 302))
    assert not transport.basis.entries.size
    assert distance_from_normal(model, transport, [[0]]) < 1e-4
    assert distance_from_normal(model, transport, [[-0.3], [0.3]]) < 0.3


@in_float64
def test_a_sparse_basis_is_right_in_the_neck_of_a_scale_that_can_vanish():
    model = one_way(noise=4.0, groups=300)
    transport = learned(model)
    assert transport.basis.dense.shape == (2, 2)
    assert distance_from_normal(model, transport, [[-3], [-7]]) < 0.15


@in_float64
def test_shares_of_a_variance_are_scales_inside_the_whole():
    model = SharedScale(nested())
    transport = learned(model)
    assert sorted(transport.effects.sum(axis=1).tolist()) == [0, 4, 12]
    columns = np.argmax(abs(transport.basis.dense @ transport.to_scales.T), axis=0)
    shifts = np.array([[0, 0], [-3, 0], [0, -3], [1, 3]])[:, columns - columns.min()]
    assert distance_from_normal(model, transport, shifts) < 0.1


@in_float64
def test_a_dense_precision_that_is_too_large_for_a_dense_basis_is_refused(monkeypatch):
    monkeypatch.setattr(curvature, "LARGEST_DENSE", 100)
    draws = np.random.default_rng(0).normal(size=(4, 16, 400))
    with pytest.raises(ValueError, match="dense precision"):
        by_terms(lambda x: normal(jnp.cumsum(x)), draws)


@in_float64
def test_effects_with_heavy_tails_follow_their_scale_down_its_neck():
    model = one_way(noise=2.0)

    def logdensity(p):
        student = -2.5 * jnp.log1p(((p["a"] - p["mu"]) / p["scale_a"]) ** 2 / 4) - jnp.log(
            p["scale_a"]
        )
        return (
            student.sum() + normal(p["mu"], 0, 10) + normal(model.y, model.design["a"] @ p["a"], 2)
        )

    transport = by_terms(logdensity, rough_draws(model), model.constraints)
    noise = np.random.default_rng(0).normal(size=10) * ~np.any(transport.to_scales, axis=0)
    way = np.linalg.pinv(transport.to_scales)[:, 0]
    deep, deeper = (transport.forward(noise + depth * way)[0] for depth in (-5, -9))
    standard = [(x[:8] - x[8]) / np.exp(x[9]) for x in (deep, deeper)]
    np.testing.assert_allclose(*standard, atol=0.05)
    assert 0.3 < np.std(standard[0]) < 3


def test_the_intercept_of_a_poisson_model_is_no_scale():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(5 + rng.normal(size=10)))

    def logdensity(p):
        log_rate = p["mu"] + p["a"]
        return jnp.sum(counts * log_rate - jnp.exp(log_rate)) + normal(p["a"], 0, p["scale"])

    mu = rng.normal(5, 0.3, (4, 16))
    offsets = np.log(counts) + rng.normal(size=(4, 16, 10)) / np.sqrt(counts) - mu[..., None]
    draws = {"mu": mu, "a": offsets, "scale": rng.lognormal(0, 0.2, (4, 16))}
    transport = by_terms(logdensity, draws, {"scale": positive})
    assert np.flatnonzero(transport.basis.dense @ transport.to_scales[0]).tolist() == [11]
    assert len(transport.typical) == 1


@in_float64
def test_a_scale_is_found_although_it_is_part_of_another():
    model = nested(0.3)

    def ordered(p):
        return model(p | {"scale_b": p["scale_a"] + p["scale_b"]})

    transport = by_terms(ordered, rough_draws(model), model.constraints)
    assert np.flatnonzero(transport.basis.dense @ transport.to_scales[0]).tolist() == [17]


@in_float64
def test_the_scale_of_a_series_is_found_although_its_correlation_is_unknown():
    def logdensity(p):
        steps = normal(p["a"][1:], jnp.tanh(p["r"]) * p["a"][:-1], p["scale"])
        return steps + normal(p["a"], 0, 5) + normal(p["r"])

    rng = np.random.default_rng(0)
    draws = {"a": rng.normal(size=(4, 16, 100)), "r": rng.normal(0, 0.3, (4, 16))}
    draws["scale"] = rng.lognormal(0, 0.01, (4, 16))  # as chains that have hardly moved
    transport = by_terms(logdensity, draws, {"scale": positive})
    assert np.flatnonzero(transport.basis.dense @ transport.to_scales[0]).tolist() == [101]


def test_a_scale_is_found_although_the_chains_have_lost_it():
    model = one_way()._replace(is_centred=False)
    draws = rough_draws(model)
    draws["scale_a"] *= 1e-3
    assert by_terms(model, draws, model.constraints).effects.sum() == 8


@in_float64
@pytest.mark.parametrize("has_mode", [False, True])
def test_a_chain_far_down_a_neck_is_brought_in_unless_there_is_a_mode(has_mode):
    model = one_way(0.01)._replace(is_centred=False)
    transport, far = learned(model), 0.005

    def logdensity(p):
        return model(p) + has_mode * 200 * jnp.exp(-(jnp.log(p["scale_a"] / far) ** 2)) / far

    positions = {name: x[0, :2] for name, x in rough_draws(model).items()}
    positions["scale_a"] = np.array([0.6, far])
    with one_call():
        probe = Probe(free_density(logdensity, model.constraints), positions)
        points = within_reach(probe, transport, [9])
        ends = [
            transport.forward(np.eye(10)[9] * x)[0]
            for x in (0, np.log(far / 0.7) / transport.to_scales[0, 9])
        ]
        assert is_apart(probe, transport, ends[1], ends[0], 1) == has_mode
    assert points[0, 9] == pytest.approx(np.log(0.6))
    assert np.array_equal(points[1], probe.points[1]) == has_mode


@in_float64
def test_a_chain_in_a_mode_of_another_parameter_stays_although_its_scale_is_far_out():
    model = one_way(0.01)._replace(is_centred=False)
    transport = learned(model)

    def mirrored(p):
        return model(p | {"mu": abs(p["mu"])})

    w = np.eye(10)[9] * np.log(0.05 / 0.7) / transport.to_scales[0, 9]
    there = from_vector(transport.forward(w)[0], jax.tree.map(jnp.asarray, model.start))
    positions = {name: np.stack([x, x]) for name, x in there.items()}
    positions |= {"mu": positions["mu"] * [1, -1], "scale_a": np.exp(positions["scale_a"])}
    with one_call():
        probe = Probe(free_density(mirrored, model.constraints), positions)
        moved = np.any(within_reach(probe, transport, [9]) != probe.points, axis=1)
    assert moved.tolist() == [True, False]


@given(st.integers(0, 1000), st.lists(st.integers(1, 3), min_size=1, max_size=3))
def test_each_prior_pins_its_own_directions_and_no_other(seed, ranks):
    rng, size = np.random.default_rng(seed), sum(ranks) + 2
    rows = np.split(np.linalg.qr(rng.normal(size=(size, size)))[0] + 0.1, np.cumsum(ranks))
    terms, data = np.array([x.T @ x for x in rows[:-1]]), rng.normal(size=(2 * size, size))
    basis, _ = common_basis(terms.sum(axis=0) + data.T @ data, terms)
    seen = basis.T @ terms @ basis
    assert [np.count_nonzero(abs(x) > 1e-9) for x in seen] == ranks
    assert np.all(np.count_nonzero(np.einsum("kii->ki", seen) > 1e-9, axis=0) <= 1)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (np.zeros(40), "leading axes"),
        (np.zeros((4, 10), int), "must be floats"),
        (np.ones((2, 3)), "at least 16"),
        (np.ones((4, 10, 2)), "never moved"),
    ],
)
def test_bad_draws_are_named(draws, message):
    with pytest.raises(ValueError, match=message):
        by_terms(normal, draws)


def test_a_map_for_another_position_is_named():
    with pytest.raises(TypeError, match="must come from"):
        jaxmc.transported(normal, jaxmc.hmc, np.eye(2))
    with pytest.raises(ValueError, match="learned for 10 free numbers, but the position has 3"):
        jaxmc.transported(normal, jaxmc.hmc, learned(one_way())).init(np.zeros(3))
