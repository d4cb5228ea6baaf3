"""Gradients that leave the value out are the same gradients, and cheaper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc.backend.derivatives import bind_quickly, value_and_gradient
from jaxmc.backend.function import tracing_settings
from jaxmc.backend.jaxprs import equations, interpret
from jaxmc.kernels.differentiable import is_differentiable

DATA = np.linspace(-3, 3, 600, dtype=np.float32)


def with_quick_derivatives(function):
    return lambda x: interpret(jax.make_jaxpr(function)(x), [x], bind_quickly)[0]


DENSITIES = {
    "student": lambda x: -jnp.sum(jnp.log1p((DATA - x[0]) ** 2 / jnp.exp(x[1]))),
    "logistic": lambda x: jnp.sum(jax.nn.log_sigmoid(x[0] + x[1] * DATA)),
    "mixture": lambda x: jnp.sum(jnp.logaddexp(-((DATA - x[0]) ** 2), -((DATA - x[1]) ** 2))),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_logarithms_are_taken_only_for_the_value(name):
    def both(x, is_end):
        return value_and_gradient(with_quick_derivatives(DENSITIES[name]), x, is_end)

    x = jnp.array([0.3, -0.8])
    value, gradient = jax.value_and_grad(DENSITIES[name])(x)
    for is_end in (True, False):
        found = jax.jit(both)(x, is_end)
        assert float(found[0]) == pytest.approx(is_end * float(value), rel=1e-5)
        assert np.allclose(found[1], gradient, rtol=1e-5)
    program = jax.make_jaxpr(both)(x, jnp.asarray(True))
    always = program.jaxpr.replace(eqns=program.eqns[:-1])
    assert program.eqns[-1].primitive.name == "cond"
    assert not {"log1p", "max"} & {eqn.primitive.name for eqn, _ in equations(always)}


@pytest.mark.parametrize("x", [0.0, 3.0, -800.0, 800.0, -np.inf])
def test_softplus_keeps_its_value_and_first_two_derivatives(x):
    ours = with_quick_derivatives(jax.nn.softplus)
    for order in (lambda f: f, jax.grad, lambda f: jax.grad(jax.grad(f))):
        assert float(order(ours)(x)) == pytest.approx(
            float(order(jax.nn.softplus)(x)), rel=1e-6, abs=1e-7
        )


def test_the_quicker_softplus_is_as_accurate_as_float32():
    x = np.float32([*np.linspace(-80, 80, 4001), -np.inf, np.inf, np.nan])
    program = jax.jit(with_quick_derivatives(jax.nn.softplus))
    assert "log_plus_one" not in program.lower(x).as_text()
    np.testing.assert_allclose(program(x), np.log1p(np.exp(x.astype(float))), rtol=4e-7)


def test_a_users_own_logaddexp_keeps_its_own_derivative():
    @jax.custom_jvp
    def logaddexp(x, y):
        return jnp.logaddexp(x, y)

    logaddexp.defjvp(lambda primals, tangents: (logaddexp(*primals), 7 * tangents[0]))
    assert jax.grad(with_quick_derivatives(lambda x: logaddexp(x, 1.0)))(0.0) == 7


@pytest.mark.parametrize("make", [jaxmc.hmc, jaxmc.microcanonical, jaxmc.multiscale_hmc])
def test_a_trajectory_ends_with_the_true_log_density(make):
    density = DENSITIES["student"]
    kernel = make(density, 0.02, leapfrogs=5)
    state = jaxmc.sample(jax.random.key(0), kernel, jnp.zeros(2), 8, 0, 10).state
    assert np.all(state.position != 0)
    assert np.allclose(state.logdensity, jax.vmap(density)(state.position), rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lgamma_of_a_long_array_keeps_its_first_two_derivatives(dtype, float64):
    x = np.concatenate([np.logspace(-8, 12, 100), 0.3 - np.arange(20)]).astype(dtype)
    slope = jax.grad(with_quick_derivatives(lambda x: jnp.sum(jax.lax.lgamma(x))))
    assert "digamma" not in {eqn.primitive.name for eqn, _ in equations(jax.make_jaxpr(slope)(x))}
    # The series is cut off at 2e-13, and a dozen terms are rounded.
    error = 2e-12 + 16 * np.finfo(dtype).eps
    assert np.allclose(slope(x), special.digamma(x.astype(float)), rtol=error, atol=error)
    curvature = jax.jvp(slope, (x,), (np.ones_like(x),))[1]
    assert np.allclose(
        curvature[:100], special.polygamma(1, x[:100].astype(float)), 10 * error, error
    )


def test_a_gradient_is_shared_between_densities_only_if_they_compute_the_same():
    def gradient(scale, data):
        with tracing_settings():
            return value_and_gradient(lambda x: scale * jnp.sum(x * data), jnp.ones(2))[1].tolist()

    assert gradient(2.0, np.float32([1, 3])) == [2, 6]
    assert gradient(2.0, np.float32([5, 7])) == [10, 14]
    assert gradient(3.0, np.float32([5, 7])) == [15, 21]


def with_no_rule(x):
    @jax.custom_jvp
    def square(x):
        return x**2

    @square.defjvp
    def _(primals, tangents):
        raise NotImplementedError

    return square(x)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jax.lax.scan(lambda c, y: (c * y, y), x, DATA)[0], True),
        (lambda x: jnp.linalg.eigvalsh(x * jnp.eye(2))[0], True),
        (lambda x: jax.lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x), False),
        (lambda x: jax.scipy.special.betainc(x, 1.0, 0.5), False),
        (lambda x: jnp.ones(2).at[np.array([0, 0])].multiply(x)[0], False),
        (lambda x: jnp.full(2, x).at[0].apply(jnp.sin)[0], False),
        (with_no_rule, False),
    ],
)
def test_a_density_with_no_gradient_is_told_from_one_that_has_it(function, expected):
    position = {"x": jnp.float32(1), "count": jnp.int32(2)}
    assert is_differentiable(lambda p: p["count"] * function(p["x"]), position) == expected
