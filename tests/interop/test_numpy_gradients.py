"""`from_numpy(function, gradient=True)`."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmc
from jaxmc.constraints import interval, positive
from jaxmc.interop import from_numpy
from jaxmc.interop.numpy.differences import wrong_coordinate
from tests.statistics import assert_mean

KEY, SCALES = jax.random.key(0), np.array([1.0, 0.2, 3.0])


def normal(x):
    return -0.5 * np.sum(((x - 1) / SCALES) ** 2, axis=-1), -(x - 1) / SCALES**2


def named(p, slip=1.0):
    value, slopes = normal(p["z"])
    return value + 2 * math.log(p["a"]) - p["a"], {"z": slopes * [1, 1, slip], "a": 2 / p["a"] - 1}


@pytest.mark.parametrize(
    "kernel", [jaxmc.mala, jaxmc.hmc, jaxmc.nuts, jaxmc.microcanonical, jaxmc.multiscale_hmc]
)
def test_every_gradient_kernel_samples_it(kernel):
    logdensity = from_numpy(normal, vectorized=True, gradient=True)
    draws = jaxmc.sample(KEY, kernel(logdensity), np.zeros(3), 32, 200, 300).draws
    assert_mean(draws, np.ones(3))
    assert_mean((draws - 1) ** 2, SCALES**2)


def test_fit_uses_it_through_constraints_and_a_pool():
    with ThreadPoolExecutor(2) as pool:
        logdensity = from_numpy(named, pool=pool, gradient=True)
        result = jaxmc.fit(KEY, logdensity, {"z": np.zeros(3), "a": 1.0}, {"a": positive}, 5000)
    assert result.summary().trustworthy
    assert "chains of microcanonical" in repr(result.summary())
    assert_mean(result.draws["a"], 3)
    assert_mean((result.draws["z"] - 1) ** 2, SCALES**2)


def test_it_is_a_term_of_a_jax_density_beside_an_integer(dtype):
    def shifted(p):
        return -0.5 * (p["x"] - p["k"]) ** 2, {"x": p["k"] - p["x"], "k": None}

    term = from_numpy(shifted, gradient=True)

    def total(x, wanted):
        return jnp.where(wanted, 3 * term({"x": jnp.sin(x), "k": jnp.int32(2)}, wanted), 0) + x

    x, wanted = np.array([0.3, 1.1, 2.0], dtype), np.array([True, False, True])
    slopes = jax.jit(jax.vmap(jax.grad(total)))(x, wanted)
    assert_allclose(slopes, 1 + wanted * 3 * (2 - np.sin(x)) * np.cos(x), 1e-5)
    with pytest.raises(ValueError, match="no other derivative"):
        jax.hessian(total)(x[0], True)


@pytest.mark.parametrize("slip", [-1.0, 0.0, 1.05])
def test_a_wrong_gradient_is_refused_by_its_coordinate_even_from_the_mode(slip):
    logdensity = from_numpy(lambda p: named(p, slip), gradient=True)
    kernel = jaxmc.constrained(logdensity, jaxmc.hmc, {"a": interval(0, 50)})
    with pytest.raises(ValueError, match=r"respect to z\[2\] is .* finite differences give"):
        jaxmc.sample(KEY, kernel, {"z": np.ones(3), "a": 2.0}, 4, 10, 10)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (0.0, r"must return \(value, gradient\)"),
        ((0.0, np.zeros(2)), "structure of the position"),
        ((0.0, {"x": np.zeros(3)}), r"respect to x must be real, of shape \(2,\)"),
    ],
)
def test_a_misshapen_return_is_refused(returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.fit(KEY, from_numpy(lambda p: returned, gradient=True), {"x": np.zeros(2)})


def test_an_overflow_or_the_end_of_the_support_only_rejects():
    def steep(x):
        return (-np.inf, None) if x < -40 else (x - math.exp(x), 1 - math.exp(x))

    kernel = jaxmc.hmc(from_numpy(steep, gradient=True), step_size=300.0)
    assert_mean(jaxmc.sample(KEY, kernel, -1.0, 16, 200, 300).draws, -np.euler_gamma)


@given(
    size=st.sampled_from([1, 5, 3000]),
    unit=st.sampled_from([1e-6, 1.0, 1e6]),
    noise=st.sampled_from([0, 1e-10]),
    seed=st.integers(0, 99),
)
def test_differences_pass_a_right_gradient_with_kinks_and_noise_and_find_a_wrong_one(
    size, unit, noise, seed
):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0.5, 2, size)
    x[1:2] = 0

    def function(point):
        return -np.sum(np.cosh(point / unit) + np.abs(point / unit)) + noise * rng.normal()

    gradient = -(np.sinh(x) + np.sign(x)) / unit
    given = function, unit * x, function(unit * x)
    assert wrong_coordinate(*given, gradient, np.arange(size)) is None
    gradient[wrong := max(seed % size, 2) % size] *= -1
    assert wrong_coordinate(*given, gradient, np.arange(size)).coordinate == wrong
