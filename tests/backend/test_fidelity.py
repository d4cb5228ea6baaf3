"""The density that we sample is the user's: as accurate as under plain `jit`, or more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special
from jax.tree_util import Partial

import jaxmc
from jaxmc.backend import jaxprs, precision, widening
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import program
from jaxmc.backend.fingerprint import has_foreign_rule
from jaxmc.backend.function import hold
from jaxmc.backend.versions import enable_x64
from tests.backend import programs

POINTS = 8

# What a model does with its predictors, which is folded.
PREPARATIONS = {
    "centred": lambda X: X - X.mean(0),
    "standardised": lambda X: (X - X.mean(0)) / X.std(0),
    "running": lambda X: X - jnp.cumsum(X, 0) / jnp.arange(1, len(X) + 1)[:, None],
    "projected": lambda X: X - (jnp.ones(len(X)) @ X) / len(X),
    "by group": lambda X: X - X.reshape(-1, 2, 2).mean(0)[jnp.arange(len(X)) % 2],
}
LIKELIHOODS = {
    "normal": lambda eta, y, s: -0.5 * ((y - eta) / jnp.exp(s)) ** 2 - s,
    "logistic": lambda eta, y, s: (y > 1) * eta - jax.nn.softplus(eta + s),
    "mixture": lambda eta, y, s: jnp.logaddexp(-((y - eta) ** 2), s - abs(y + eta)),
    "gamma": lambda eta, y, s: special.gammaln(y + jnp.exp(s) + eta**2) - special.gammaln(y + 1),
}


def density(preparation, likelihood, X, y, p):
    return jnp.sum(LIKELIHOODS[likelihood](PREPARATIONS[preparation](X) @ p[:2], y, p[2]))


def both(kernel, positions):
    states = map_chains(kernel.start, positions)
    return jnp.column_stack([states.logdensity, states.gradient])


def by_jaxmc(function, points):
    """By XLA with the chains last, as in a step; and by NumPy, as the first states are."""
    made = program(both, kernel := jaxmc.hmc(function), points)
    return [np.asarray(run(kernel, points), float) for run in (made, made.by_numpy(np.inf))]


def by_jit(function, X, y, points):
    call = jax.jit(jax.value_and_grad(function, 2))
    return np.array([np.append(*call(X, y, point)) for point in points], float)


@settings(max_examples=10)
@given(
    st.sampled_from(list(PREPARATIONS)),
    st.sampled_from(list(LIKELIHOODS)),
    st.sampled_from([8, 3000, 100_000]),
    st.sampled_from([(0, 1), (2020, 3), (0, 1e-12), (1e12, 1e10)]),
    st.sampled_from([1e-3, 1, 300]),
)
@example("centred", "normal", 100_000, (2020, 3), 1)
@example("running", "logistic", 100_000, (2020, 3), 300)
@example("projected", "gamma", 100_000, (2020, 3), 1)
def test_generated_models_in_both_widths(preparation, likelihood, rows, data, size):
    rng, (offset, spread) = np.random.default_rng(rows), data
    X = np.float32(offset + spread * rng.normal(size=(rows, 2)).round(1))
    y = np.float32(rng.poisson(2, rows))
    unit = 1 if preparation == "standardised" else spread
    points = np.float32(rng.normal(size=(POINTS, 3)) * [size / unit, size / unit, 1])

    def function(X, y, p):
        return density(preparation, likelihood, X, y, p)

    def exactly(X):
        with enable_x64(True):
            return by_jit(function, *(np.array(x, float) for x in (X, y, points)))

    # The yardstick is jit's own worst error over the points, and over a few orders of the rows.
    exact = exactly(X)
    errors = [abs(by_jit(function, x, y, points) - exactly(x)) for x in (X[::-1], X[:, ::-1])]
    errors.append(abs(by_jit(function, X, y, points) - exact))
    allowed = 4 * (np.max(errors, axis=(0, 1)) + np.finfo(np.float32).eps * abs(exact))
    for found in by_jaxmc(Partial(function, jnp.asarray(X), y), points):
        assert np.all(abs(found - exact) <= allowed), (found - exact) / allowed
    # In float64 each error is 2⁻²⁹ of that, and the reference has one too.
    with precision.in_float64():
        for found in by_jaxmc(Partial(function, jnp.asarray(X), y), points.astype(float)):
            assert np.all(abs(found - exact) <= 2**-24 * allowed), (found - exact) / allowed


def with_gradient(function):
    return lambda x, n: jax.value_and_grad(function)(x, n)


@pytest.mark.parametrize("function", programs.DENSITIES + programs.OTHER_WORK)
def test_a_widened_program_computes_the_same(function):
    x, n = programs.X[0], programs.N[0]
    traced, differentiable = jax.make_jaxpr(function)(x, n), function in programs.DENSITIES
    expected = jax.jit(with_gradient(function) if differentiable else function)(x, n)

    def widened(x, n):
        results = widening.in_float64(traced, [x, n])
        return results[0] if differentiable else results

    with enable_x64(True):
        found = jax.jit(with_gradient(widened) if differentiable else widened)(x.astype(float), n)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.dtype == (np.float64 if theirs.dtype == np.float32 else theirs.dtype)
        scale = abs(np.float32(theirs)).max()
        np.testing.assert_allclose(np.asarray(ours), theirs, rtol=1e-4, atol=1e-5 * scale)


def in_float64(function, x):
    with precision.in_float64():
        return float(program(lambda f, x: f(x), held := hold(function), x)(held, np.float64(x)))


TIMES = 1.7e9 + np.arange(5.0)


def carried(x):
    step = lambda total, t: (lax.add(total, jnp.asarray(t - x, np.float32)), None)  # noqa: E731
    return lax.scan(step, np.float32(0), TIMES)[0]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("used_before", [False, True])
def test_numpy_data_keep_their_digits_and_still_work_in_32_bits(wrap, used_before):
    """JAX remembers how it converted a NumPy array, so a careless trace breaks the other width."""
    times, index = TIMES.copy(), np.array([4, 2])
    function = wrap(lambda x: jnp.sum((times - x)[index]))
    if used_before:
        kept = jax.jit(jax.grad(function))
        assert kept(0.0) == -2
    assert in_float64(function, np.float64(1.7e9 + 0.25)) == 5.5
    assert jax.jit(jax.vmap(jax.grad(function)))(np.ones(2, np.float32)).tolist() == [-2, -2]


def test_a_function_that_needs_float32_is_widened_all_the_same():
    def strict(x):
        return lax.add(x, np.float32(2**30)) - np.float32(2**30)

    assert in_float64(strict, np.float64(0.25)) == 0.25
    assert in_float64(carried, np.float64(1.7e9)) == 10


def test_only_jaxs_own_rules_are_taken_for_known():
    namespace = {"jax": jax}
    source = "f = jax.custom_jvp(lambda x: x); f.defjvp(lambda p, t: (p[0], t[0]))"
    exec(compile(source, jax.__path__[0] + "opt/rules.py", "exec"), namespace)
    rerouted = jax.custom_jvp(lax.sin)
    rerouted.defjvp(lambda p, t: (lax.sin(p[0]), t[0]))
    for function, is_foreign in ((namespace["f"], True), (rerouted, True), (jax.nn.relu, False)):
        assert bool(jaxprs.find(jax.make_jaxpr(function)(1.0), has_foreign_rule)) == is_foreign
