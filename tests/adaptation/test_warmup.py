"""Tuned settings are not estimates of anything, so they are held to what efficiency needs: a random
walk within a factor 1.5 of its best scale, or with acceptance within 0.1, loses under 20%."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc.adaptation.ladder import respaced

KEY = jax.random.key(0)


def _gaussian(whiten, mean, x):
    return -0.5 * jnp.sum((whiten @ (x - mean)) ** 2)


def gaussian(covariance, mean=0.0):
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    return Partial(_gaussian, whiten, np.full(len(whiten), mean))


def standard(x):
    return -0.5 * jnp.sum(x**2)


def tuned(kernel, starts, *args, **kwargs):
    return jaxmc.warmup(KEY, kernel, jax.vmap(kernel.init)(jnp.asarray(starts)), *args, **kwargs)


def step_lengths(kernel, covariance):
    """The proposal's deviations along its axes, in the target's own units."""
    factor = np.asarray(kernel.factor, float)
    factor = float(kernel.scale) * (factor if factor.ndim == 2 else np.diag(factor))
    return np.linalg.svd(np.linalg.solve(np.linalg.cholesky(covariance), factor))[1]


def assert_near_optimal(kernel, covariance, within=1.5):
    ratios = step_lengths(kernel, covariance) / (2.4 / len(covariance) ** 0.5)
    assert np.all(np.abs(np.log(ratios)) < np.log(within)), ratios


@pytest.mark.parametrize("chains", [1, 4, 4096])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_mends_a_scale_wrong_by_ten_thousand_with_any_number_of_chains(chains, scale):
    kernel, _ = tuned(jaxmc.random_walk(standard, scale), np.zeros(chains))
    assert 2.4 / 1.5 < kernel.scale < 2.4 * 1.5
    kernel, _ = tuned(jaxmc.random_walk(gaussian(np.eye(2)), scale), np.zeros((chains, 2)))
    assert_near_optimal(kernel, np.eye(2))


@pytest.mark.parametrize("chains", [4, 4096])
@pytest.mark.parametrize(
    ("covariance", "mean"),
    [(np.diag([1e-8, 1e8]), 0.0), (np.array([[1, 0.9999], [0.9999, 1]]), 0.0), (np.eye(2), 1e3)],
    ids=["deviations 1e-4 and 1e4", "correlation 0.9999", "a thousand deviations from 0"],
)
def test_learns_hard_shapes_in_float32(chains, covariance, mean):
    kernel, states = tuned(jaxmc.random_walk(gaussian(covariance, mean)), np.zeros((chains, 2)))
    assert states.position.dtype == np.float32
    assert_near_optimal(kernel, covariance)


@pytest.mark.parametrize(("metric", "shape"), [("diagonal", (10,)), ("dense", (10, 10))])
def test_learns_the_metric_asked_for_and_meets_the_falling_target(metric, shape):
    covariance = np.diag(np.logspace(-3, 3, 10))
    kernel, _, trace = tuned(
        jaxmc.random_walk(gaussian(covariance), metric=metric), np.zeros((256, 10)), trace=True
    )
    assert kernel.factor.shape == shape
    assert_near_optimal(kernel, covariance)
    assert trace.values["scale"].shape == (1000,)
    assert trace.values["scale"][0] == 1
    assert trace.signals["scale"][-100:].mean() == pytest.approx(0.255, abs=0.01)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.sgd(0.5)], ids=["adam", "sgd"])
def test_any_optimizer_reaches_a_settable_target(optimizer):
    kernel = jaxmc.random_walk(standard, 1e-4, target_acceptance=0.7)
    kernel, _, trace = tuned(kernel, np.zeros(256), 1000, optimizer, trace=True)
    assert np.ptp(trace.values["scale"][-100:-1]) > 0  # it did not stop near the target by luck
    # On a standard normal the acceptance rate is (2/π)·arctan(2/scale).
    assert 2 / np.pi * np.arctan(2 / kernel.scale) == pytest.approx(0.7, abs=0.02)


def test_only_the_optimizer_moves_the_scale():
    kernel, _ = tuned(jaxmc.random_walk(standard, 0.01), np.zeros(256), 100, optax.sgd(0.0))
    assert kernel.scale == pytest.approx(0.01, rel=1e-5)


def test_a_target_that_rejects_everything_leaves_a_finite_positive_scale():
    kernel, states = tuned(
        jaxmc.random_walk(lambda x: jnp.where(jnp.all(x == 0), 0.0, -jnp.inf)), np.zeros((8, 2))
    )
    assert 0 < kernel.scale < np.inf
    assert np.isfinite(kernel.factor).all()
    assert not states.position.any()


def test_a_chain_that_turns_nan_does_not_stop_the_others_tuning():
    def spoil(key, p):
        return {**p, "x": jnp.where(p["cursed"], jnp.nan, p["x"])}

    kernel = jaxmc.cycle(spoil, jaxmc.random_walk(lambda p: standard(p["x"]), 1e-3, on="x"))
    starts = {"x": jnp.zeros((64, 2)), "cursed": jnp.arange(64) == 3}
    kernel, states = jaxmc.warmup(KEY, kernel, jax.vmap(kernel.init)(starts))
    assert np.isnan(states.position["x"][3]).all()
    assert_near_optimal(kernel.parts[1], np.eye(2))


def test_far_modes_do_not_stretch_the_proposal():
    starts = np.repeat([[-50.0, 0], [50, 0]], 32, axis=0)
    kernel, _ = tuned(
        jaxmc.random_walk(lambda x: standard(jnp.array([abs(x[0]) - 50, x[1]]))), starts
    )
    assert_near_optimal(kernel, np.eye(2))


def test_works_inside_jit_and_vmap():
    def tuned_scale(deviation):
        return tuned(jaxmc.random_walk(lambda x: standard(x / deviation)), jnp.zeros(64), 300)[
            0
        ].scale

    deviations = jnp.array([0.01, 30.0])
    np.testing.assert_allclose(
        jax.jit(jax.vmap(tuned_scale))(deviations) / deviations, 2.42, rtol=0.1
    )


def test_tunes_every_part_of_nested_combinators_at_once():
    def logdensity(p):
        return (
            standard(p["a"] / 100)
            + standard(p["b"] * 100)
            + standard(p["c"] / np.float32([1e-2, 1e2]))
        )

    kernel = jaxmc.cycle(
        jaxmc.repeat(jaxmc.random_walk(logdensity, on="a"), 2),
        rest=jaxmc.mixture(
            jaxmc.random_walk(logdensity, on="b"),
            jaxmc.coordinatewise(logdensity, jaxmc.random_walk, on="c"),
            weights=(0.2, 0.8),
        ),
    )
    result = jaxmc.sample(KEY, kernel, {"a": 0, "b": 0, "c": [0, 0]}, chains=64, draws=300)
    final = {name: path[-1] for name, path in result.tuning.values.items()}
    for name, deviation in {"a": 100, "rest/b": 0.01, "rest/c": np.array([1e-2, 1e2])}.items():
        np.testing.assert_allclose(final[f"{name}/scale"] / deviation, 2.42, rtol=0.3)
        assert result.acceptance[name].mean() == pytest.approx(0.44, abs=0.05)


@pytest.mark.parametrize(
    ("argument", "error"), [({"steps": -1}, "steps"), ({"optimizer": "adam"}, "optax")]
)
def test_bad_arguments(argument, error):
    with pytest.raises((TypeError, ValueError), match=error):
        tuned(jaxmc.random_walk(standard), np.zeros(4), **argument)


def test_respacing_equalises_a_barrier_that_is_linear_in_log_beta():
    betas = np.float32([1, 0.9, 0.8, 0.5, 1e-4])
    even = respaced(betas, -np.diff(np.log(betas)) / 10, 1.0)
    np.testing.assert_allclose(even, np.geomspace(1, 1e-4, 5), rtol=1e-4)
