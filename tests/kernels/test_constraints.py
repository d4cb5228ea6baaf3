import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import jaxmc
from jaxmc import constraints
from tests.statistics import assert_mean

KEY = jax.random.key(0)

# Each constraint, the shape of its free numbers, and which natural numbers a density is over.
MAPS = {
    "positive": (constraints.positive, (2,), lambda x: x),
    "below": (constraints.interval(high=3), (2,), lambda x: x),
    "interval": (constraints.interval([-1, 0], 4), (2,), lambda x: x),
    "ordered": (constraints.ordered, (2, 3), lambda x: x),
    "simplex": (constraints.simplex, (2, 3), lambda x: x[..., :-1]),
    "covariance": (constraints.covariance, (2, 6), lambda x: x[..., *np.tril_indices(3)]),
    "correlation": (constraints.correlation, (2, 6), lambda x: x[..., *np.tril_indices(4, -1)]),
}


@pytest.mark.parametrize("name", MAPS)
def test_each_map_is_onto_its_set_inverts_and_has_the_jacobian_of_autodiff(name, float64):
    constraint, shape, independent = MAPS[name]

    @jax.jit
    def facts(free):
        value, log_jacobian = constraint.constrain(free)
        matrix = jax.jacfwd(lambda z: independent(constraint.constrain(z)[0]))(free).reshape(
            free.size, -1
        )
        return (
            constraint.contains(value),
            constraint.unconstrain(value),
            log_jacobian,
            jnp.linalg.slogdet(matrix)[1],
        )

    @given(arrays(float, shape, elements=st.floats(-3, 3)))
    def check(free):
        inside, back, log_jacobian, by_autodiff = facts(free)
        assert inside
        np.testing.assert_allclose(back, free, atol=1e-8)
        np.testing.assert_allclose(log_jacobian, by_autodiff, atol=1e-7)

    check()


@pytest.mark.slow
def test_known_distributions_in_natural_terms():
    def logdensity(p):
        dirichlet = jnp.sum(np.float32([1, 2, 4]) * jnp.log(p["weights"]))
        wishart = 2 * jnp.linalg.slogdet(p["S"])[1] - jnp.trace(p["S"]) / 2
        return dirichlet + wishart + jnp.linalg.slogdet(p["R"])[1] - jnp.sum(p["sorted"] ** 2) / 2

    declared = {
        "weights": constraints.simplex,
        "S": constraints.covariance,
        "R": constraints.correlation,
        "sorted": constraints.ordered,
        "outer": constraints.interval(0, 1),
        "inner": lambda p: constraints.interval(0, p["outer"]),
    }
    start = {
        "weights": [0.2, 0.3, 0.5],
        "S": np.eye(2),
        "R": np.eye(3),
        "sorted": [0, 1],
        "outer": 0.5,
        "inner": 0.1,
    }
    kernel = jaxmc.constrained(logdensity, jaxmc.hmc, declared)
    draws = jaxmc.sample(
        KEY, kernel, jaxmc.dispersed(start, 1.0, constraints=declared), 128, 300, 200
    ).draws
    assert_mean(draws["weights"], [0.2, 0.3, 0.5])
    assert_mean(draws["S"], 7 * np.eye(2))
    assert_mean(
        draws["R"][..., *np.tril_indices(3, -1)] ** 2, stats.beta(2.5, 2.5, -1, 2).var()
    )  # LKJ(2)
    assert_mean(draws["sorted"], np.array([-1, 1]) / np.sqrt(np.pi))
    assert_mean(draws["inner"], 1 / 3)


def test_rounding_never_puts_a_draw_on_the_boundary():
    kernel = jaxmc.constrained(
        lambda x: -0.98 * jnp.log1p(-x), jaxmc.random_walk, constraints.interval(0, 1)
    )
    draws = jaxmc.sample(KEY, jaxmc.cycle(kernel, kernel), 0.5, 64, 200, 200).draws
    assert 1 - 1e-6 < draws.max() < 1


def test_dispersed_starts_differ_keep_integers_and_avoid_zero_density():
    init = jaxmc.dispersed(
        {"x": [5.0, 0.0], "n": 3},
        {"x": [1, 10], "n": 1},
        logdensity=lambda p: jnp.log(p["x"][1] > 0),
    )
    starts = jax.jit(jax.vmap(init))(jax.random.split(KEY, 4000))
    assert (starts["n"] == 3).all()
    assert (starts["x"][:, 1] > 0).all()
    assert_mean(starts["x"][:, None], [5, 5])
    assert np.ptp(starts["x"][:, 0]) == pytest.approx(2, abs=0.02)
