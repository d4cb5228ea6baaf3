"""Gradients that leave the value out are the same gradients, and cheaper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.backend.derivatives import bind_for_gradients, value_and_gradient
from jaxmc.backend.fingerprint import equations
from jaxmc.backend.lifting import evaluate

DATA = np.linspace(-3, 3, 600, dtype=np.float32)


def with_quick_derivatives(function):
    def replayed(x):
        program = jax.make_jaxpr(function)(x)
        variables = (*program.jaxpr.constvars, *program.jaxpr.invars)
        values = dict(zip(variables, (*program.consts, x), strict=True))
        return evaluate(program.jaxpr.eqns, values, bind_for_gradients)[program.jaxpr.outvars[0]]

    return replayed


DENSITIES = {
    "student": lambda x: -jnp.sum(jnp.log1p((DATA - x[0]) ** 2 / jnp.exp(x[1]))),
    "logistic": lambda x: jnp.sum(jax.nn.log_sigmoid(x[0] + x[1] * DATA)),
    "mixture": lambda x: jnp.sum(jnp.logaddexp(-((DATA - x[0]) ** 2), -((DATA - x[1]) ** 2))),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_logarithms_are_taken_only_for_the_value(name, float64):
    def both(x, is_end):
        return value_and_gradient(with_quick_derivatives(DENSITIES[name]), x, is_end)

    x = jnp.array([0.3, -0.8])
    value, gradient = jax.value_and_grad(DENSITIES[name])(x)
    for is_end in (True, False):
        found = jax.jit(both)(x, is_end)
        assert float(found[0]) == pytest.approx(is_end * float(value), rel=1e-12)
        assert np.allclose(found[1], gradient, rtol=1e-12)
    program = jax.make_jaxpr(both)(x, jnp.asarray(True))
    assert "log1p" in {eqn.primitive.name for eqn, _ in equations(program)}
    always = program.jaxpr.replace(eqns=program.eqns[:-1])
    assert program.eqns[-1].primitive.name == "cond"
    assert "log1p" not in {eqn.primitive.name for eqn, _ in equations(always)}


@pytest.mark.parametrize("x", [0.0, 3.0, -800.0, 800.0, -np.inf])
def test_softplus_keeps_its_first_two_derivatives(x, float64):
    ours = with_quick_derivatives(jax.nn.softplus)
    for order in (jax.grad, lambda f: jax.grad(jax.grad(f))):
        assert float(order(ours)(x)) == pytest.approx(float(order(jax.nn.softplus)(x)), abs=1e-14)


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
