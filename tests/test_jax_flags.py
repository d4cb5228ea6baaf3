"""JAX's debugging and strictness flags, and its other generators, stop nothing of ours."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import constraints, groups, jumps, lattice

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning"),
    pytest.mark.usefixtures("quick_to_compile"),
]

STRICT = {
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
}
CHECKS = {"jax_check_tracer_leaks": True, "jax_enable_checks": True}
DEBUGGING = {"jax_debug_nans": True, "jax_debug_infs": True}
X = np.float32([0.5, 1.0])


@contextlib.contextmanager
def flags(**values):
    before = {name: jax.config.values[name] for name in values}
    try:
        for name, value in values.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def normal(x):
    return -0.5 * sum(jnp.sum(leaf.astype(np.float32) ** 2) for leaf in jax.tree.leaves(x))


def draw(key, *_):
    return jax.random.normal(key, (2,))


def step(key, x):
    return x + draw(key), 0.0


def variates(key, x):
    random, keys = jaxmc.random, jaxmc.random.split(key, 6)
    counts = random.poisson(keys[0], 30.0).astype(np.float32) + random.binomial(
        keys[1], 40, 0.3
    ).astype(np.float32)
    shares = random.dirichlet(keys[2], X) * random.beta(keys[3], 0.5, 2.0)
    return counts * shares + random.truncated_normal(keys[4], 1.0, 2.0) + random.gamma(keys[5], X)


def two_models():
    logdensity = jax.scipy.stats.norm.logpdf
    models = {
        "one": jumps.model(logdensity, 0.0),
        "two": jumps.model(lambda x: logdensity(x).sum(), X),
    }
    grow = jumps.jump(
        "one",
        "two",
        lambda x, u: jnp.stack([x, u]),
        lambda y: (y[0], y[1]),
        draw=lambda key, x: jax.random.normal(key),
        logproposal=lambda u, x: logdensity(u),
    )
    space = jumps.space(models, [grow])
    return jaxmc.reversible_jump(space), space.position("one")


def on_lattice(build, model, start):
    return build(model), np.full((4, 4), start)


MIXED = {"x": X, "k": np.int32(1)}
BOUNDED = {"a": np.float32(1), "p": np.float32([0.2, 0.3, 0.5]), "u": X / 2}
BOUNDS = {"a": constraints.positive, "p": constraints.simplex, "u": constraints.interval(0, 1)}
FAMILIES = {
    "random_walk": lambda: (jaxmc.random_walk(normal), jaxmc.dispersed(X)),
    "hmc": lambda: (jaxmc.hmc(normal), X),
    "mala": lambda: (jaxmc.mala(normal, metric="diagonal"), X),
    "nuts": lambda: (jaxmc.nuts(normal, max_depth=3), X),
    "multiscale": lambda: (jaxmc.multiscale_hmc(normal), X),
    "microcanonical": lambda: (jaxmc.microcanonical(normal), X),
    "constrained": lambda: (jaxmc.constrained(normal, jaxmc.mala, BOUNDS), BOUNDED),
    "proposals": lambda: (
        jaxmc.mixture(
            jaxmc.metropolis_hastings(normal, step),
            jaxmc.independence(normal, draw, normal),
            jaxmc.repeat(jaxmc.random_walk(normal, bounds=(-3, 3)), 2),
        ),
        X,
    ),
    "laplace": lambda: (jaxmc.laplace_independence(normal, X), X),
    "gibbs": lambda: (
        jaxmc.cycle(
            jaxmc.conditional(draw, on="x"),
            jaxmc.discrete_gibbs(normal, np.arange(-2, 3), on="k"),
            jaxmc.integer_walk(normal, on="k"),
            jaxmc.slice_sampler(normal, integers=True, on="k"),
        ),
        MIXED,
    ),
    "scalar gibbs": lambda: (
        jaxmc.cycle(
            jaxmc.grid_gibbs(normal, np.linspace(-4, 4, 9, dtype=np.float32)),
            jaxmc.rejection_gibbs(normal, lambda key, _: jax.random.normal(key), normal),
            jaxmc.closed_form_slice(
                (normal, lambda level, _: (-jnp.sqrt(-2 * level), jnp.sqrt(-2 * level)))
            ),
        ),
        X[0],
    ),
    "finite": lambda: (
        jaxmc.cycle(
            jaxmc.markov_chain(np.full((3, 3), 1 / 3)),
            jaxmc.matrix_metropolis(normal, np.full((3, 3), 1 / 3)),
        ),
        np.int32(0),
    ),
    "permutations": lambda: (
        jaxmc.random_transposition(lambda p: normal(p[0])),
        np.arange(4, dtype=np.int32),
    ),
    "slice": lambda: (jaxmc.cycle(jaxmc.slice_sampler(normal), jaxmc.elliptical_slice(normal)), X),
    "coordinates": lambda: (
        jaxmc.cycle(
            jaxmc.coordinatewise(normal, jaxmc.random_walk),
            jaxmc.group_move(normal, groups.scaling()),
        ),
        X,
    ),
    "tempering": lambda: (
        jaxmc.tempering(normal, jaxmc.random_walk, 3, reference=normal, draw_reference=draw),
        X,
    ),
    "jumps": two_models,
    "ising": lambda: on_lattice(lattice.heat_bath, lattice.Ising((4, 4), beta=0.3), np.int8(1)),
    "clusters": lambda: on_lattice(
        lattice.swendsen_wang, lattice.Potts((4, 4), 0.3, states=3), np.int8(1)
    ),
    "phi4": lambda: on_lattice(
        lattice.metropolis, lattice.Phi4((4, 4), mass_squared=0.2, quartic=0.1), np.float32(0)
    ),
}


def assert_moved(result):
    assert any(np.ptp(np.asarray(x, float), axis=1).any() for x in jax.tree.leaves(result.draws))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(result.draws))
    assert "chains" in str(result.summary())


def every_verb(family, key, chains=8):
    kernel, init = FAMILIES[family]()
    record = (lambda x: getattr(x, "position", x), jaxmc.Moments(), jaxmc.Histogram(range=(-4, 4)))
    result = jaxmc.sample(key, kernel, init, chains, 60, 20, record=record)
    assert_moved(result)
    kernel, states = jaxmc.warmup(key, result.kernel, result.state, 60)
    jaxmc.run(key, kernel, states, 20, record=record)


@pytest.mark.parametrize("family", ["random_walk", pytest.param("hmc", marks=pytest.mark.slow)])
def test_every_verb_under_all_flags_at_once(family):
    with flags(**STRICT, **CHECKS, **DEBUGGING, jax_default_prng_impl="rbg"):
        every_verb(family, jax.random.PRNGKey(0))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_under_the_flags_that_change_what_is_allowed(family):
    with flags(**STRICT, **DEBUGGING, jax_default_prng_impl="rbg"):
        result = jaxmc.sample(jax.random.PRNGKey(0), *FAMILIES[family](), 2, 20, 20)
        assert_moved(result)


@pytest.mark.slow
def test_fit_under_the_flags():
    with flags(**STRICT, **DEBUGGING, jax_default_prng_impl="rbg"):
        assert jaxmc.fit(jax.random.PRNGKey(0), normal, X).summary().trustworthy


def test_variates_broadcast_under_strict_promotion():
    with flags(**STRICT):
        assert jax.eval_shape(variates, jax.random.key(0), X).shape == (2,)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_old_style_and_typed_keys_of_other_generators_give_the_same_draws(generator):
    def init(key):
        return draw(jaxmc.random.split(key)[1])

    kernel = jaxmc.metropolis_hastings(normal, step)
    with flags(jax_default_prng_impl=generator):
        keys = jax.random.key(0), jax.random.PRNGKey(0), jax.random.PRNGKey(1)
        typed, old, other = (jaxmc.sample(key, kernel, init, 8, 0, 20).draws for key in keys)
        assert jaxmc.mixture(kernel, kernel)(keys[1], jaxmc.mixture(kernel, kernel).init(X))
    np.testing.assert_array_equal(typed, old)
    assert len(np.unique([*old[:, -1, 0], *other[:, -1, 0]])) == 16


def test_a_kernel_steps_by_itself_under_the_flags():
    with flags(**STRICT, **DEBUGGING):
        kernel = jaxmc.mala(normal)
        state = kernel(jax.random.key(0), kernel.init(X))
        assert np.isfinite(jax.jit(kernel)(jax.random.key(1), state).logdensity)


def test_without_jit_the_draws_are_the_same():
    def draws():
        return jaxmc.sample(jax.random.key(0), jaxmc.random_walk(normal), X, 8, 20, 20).draws

    with flags(jax_disable_jit=True):
        found = draws()
    np.testing.assert_array_equal(found, draws())


@pytest.mark.parametrize(
    ("logdensity", "message"),
    [
        (lambda x: -jnp.sum(x**2 * jnp.arange(2)), "no available implicit dtype promotion"),
        (lambda x: -jnp.sum(x**2 * jnp.ones((2, 2))), "jax_numpy_rank_promotion"),
    ],
)
def test_the_flags_still_check_the_users_own_code(logdensity, message):
    jaxmc.sample(jax.random.key(0), jaxmc.random_walk(logdensity), X, 2, 0, 1)
    with flags(**STRICT), pytest.raises(ValueError, match=message):
        jaxmc.sample(jax.random.key(0), jaxmc.random_walk(logdensity), X, 2, 0, 1)
