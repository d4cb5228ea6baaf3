"""A program is reused only while it computes the same thing, and a function sees its own data."""

import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jaxmc
from jaxmc.core.accept import MetropolisKernel
from jaxmc.core.function import as_function, hold
from tests.sampling.chains import KEY, compilations

NOISE = np.random.default_rng(0).normal(size=20)
NOISE -= NOISE.mean()


def mean_of(kernel, init=0.0, **options):
    """20 observations give a deviation of 0.22, and these draws its mean to under 0.02."""
    draws = jaxmc.sample(KEY, kernel, init, 16, 0, 400, **options).draws
    return jax.tree.map(lambda x: np.asarray(x)[:, 200:].mean(axis=(0, 1)), draws)


def assert_near(found, expected):
    assert_allclose(found, expected, atol=4 * 0.02)


def walk(logdensity):
    return jaxmc.random_walk(logdensity, 0.5)


# A notebook's first cell, and the one that the user runs before sampling again.
CELLS = {
    "a global": ("y = noise\ndef f(m): return fit(y, m)", "y = noise + 5"),
    "a JAX global": ("y = jnp.array(noise)\ndef f(m): return fit(y, m)", "y = y + 5"),
    "a change in place": ("y = noise.copy()\ndef f(m): return fit(y, m)", "y += 5"),
    "a statistic": (
        "y = noise + 1e-3\ndef f(m): return fit(y - y.mean(), m - y.mean())",
        "y = y + 5",
    ),
    "a data frame": (
        "d = pd.DataFrame({'y': noise})\ndef f(m): return fit(d.y.values, m)",
        "d['y'] += 5",
    ),
    "a named tuple with columns": (
        "import collections\nT = collections.namedtuple('T', 'columns')\nt = T(noise)\n"
        "def f(m): return fit(t.columns, m)",
        "t = T(noise + 5)",
    ),
    "an attribute": (
        "class M:\n def f(self, m): return fit(self.y, m)\nM.y = noise\nf = M().f",
        "M.y = noise + 5",
    ),
    "a Partial changed in place": ("y = noise.copy()\nf = Partial(fit, y)", "y += 5"),
    "a Partial's float": (
        "def g(c, m): return -10 * (m - 2 * c) ** 2\nf = Partial(g, 0.0)",
        "f = Partial(g, 2.5)",
    ),
    "a loop's data": (
        "y = noise\ndef f(m): return jax.lax.scan(lambda t, x: (t + fit(x, m), None), 0.0, y)[0]",
        "y = noise + 5",
    ),
    "code: a helper": (
        "def g(m): return m\ndef f(m): return fit(noise, g(m))",
        "def g(m): return m - 5",
    ),
    "code: a number": ("c = 0\ndef f(m): return -10 * (m - c) ** 2", "c = 5"),
    "code: a jitted helper": (
        "g = jax.jit(lambda m: fit(noise, m))\ndef f(m): return g(m)",
        "g = jax.jit(lambda m: fit(noise + 5, m))",
    ),
}


def notebook(cell):
    names = {"jax": jax, "jnp": jnp, "pd": pd, "Partial": Partial, "noise": NOISE}
    exec(f"def fit(y, m): return -0.5 * jnp.sum((y - m) ** 2)\n{cell}", names)
    return names


@pytest.mark.parametrize("name", CELLS)
def test_a_rerun_sees_what_changed_and_new_data_compiles_nothing(name):
    first, second = CELLS[name]
    names = notebook(first)
    assert_near(mean_of(walk(names["f"])), 0)
    exec(second, names)
    with compilations() as compiled:
        assert_near(mean_of(walk(names["f"])), 5)
    assert not compiled or name.startswith("code")


def test_a_change_in_place_is_seen_while_jax_holds_the_old_values():
    names = notebook(CELLS["a change in place"][0])
    held = jax.make_jaxpr(names["f"])(0.0)
    names["y"] += 5
    assert_near(mean_of(walk(names["f"])), 5)
    assert held.consts


def with_own_gradient(data):
    @jax.custom_vjp
    def logdensity(m):
        return -0.5 * jnp.sum((data.y - m) ** 2)

    logdensity.defvjp(
        lambda m: (-0.5 * jnp.sum((data.y - m) ** 2), m), lambda m, g: (g * jnp.sum(data.y - m),)
    )
    return jaxmc.mala(logdensity, 0.3)


def own_subclass(data):
    class Shifted(MetropolisKernel):
        def step(self, key, state):
            proposal = data.y.mean() + 0.3 * jaxmc.random.normal(key)
            return state.replace(position=proposal)

    return Shifted(logdensity=as_function("logdensity", lambda x: 0.0 * x))


def exact(data, key, _):
    return jnp.mean(data.y) + 0.2 * jaxmc.random.normal(key)


def density(data, m):
    return -0.5 * jnp.sum((data.y - m) ** 2)


KERNELS = {
    "a plain function": lambda data: functools.partial(exact, data),
    "a cycle": lambda data: jaxmc.cycle(jaxmc.conditional(functools.partial(exact, data))),
    "a ladder": lambda data: jaxmc.tempering(
        functools.partial(density, data), walk, betas=[1, 0.5]
    ),
    "a builder's own data": lambda data: jaxmc.constrained(
        lambda m: 0.0, lambda _: walk(functools.partial(density, data)), {}
    ),
    "a custom derivative": with_own_gradient,
    "a subclass": own_subclass,
}


@pytest.mark.parametrize("build", KERNELS.values(), ids=KERNELS.keys())
@pytest.mark.usefixtures("quick_to_compile")
def test_one_kernel_follows_its_data_wherever_that_is_read(build):
    data = types.SimpleNamespace(y=NOISE)
    kernel = build(data)
    assert_near(mean_of(kernel), 0)
    data.y = NOISE + 5
    assert_near(mean_of(kernel), 5)
    with compilations() as compiled:
        mean_of(kernel)
    assert not compiled


def test_a_builder_s_settings_are_read_again():
    settings = {"scale": 1e-4}
    kernel = jaxmc.constrained(
        lambda x: -(x**2), lambda density: jaxmc.random_walk(density, settings["scale"]), {}
    )
    assert jaxmc.sample(KEY, kernel, 0.0, 16, 0, 50).acceptance.mean() > 0.99
    settings["scale"] = 10.0
    assert jaxmc.sample(KEY, kernel, 0.0, 16, 0, 50).acceptance.mean() < 0.5


@pytest.mark.usefixtures("quick_to_compile")
def test_every_other_route_follows_the_data():
    data = types.SimpleNamespace()
    kernel = walk(lambda m: density(data, m))

    def watched(state):
        return state.position * 0 + data.y[0] - NOISE[0]

    def draw(key):
        return data.y.mean() + jaxmc.random.normal(key) / 20**0.5

    for centre in (0, 5):
        data.y = NOISE + centre
        assert_allclose(kernel.init(float(centre)).logdensity, -0.5 * NOISE @ NOISE, rtol=1e-4)
        states = jax.vmap(kernel.init)(jnp.full(16, 2.5))
        traced = jax.vmap(lambda key, states=states: jaxmc.run(key, kernel, states, 400).draws)
        assert_near(traced(KEY[None])[..., 200:].mean(), centre)
        assert_near(mean_of(kernel, record=watched), centre)
        assert_near(jaxmc.sample(KEY, kernel, draw, 256, 0, 1).draws.mean(), centre)
        assert_near(jaxmc.montecarlo.expectation(KEY, lambda x: x, draw, points=1000).value, centre)
        assert jaxmc.testing.check_invariance(KEY, kernel, draw, chains=1024).passed


MILLISECONDS = 1_700_000_000_000 + 1000 * np.arange(50)
STANDARD = (MILLISECONDS - MILLISECONDS.mean()) / MILLISECONDS.std()


def standardising(t, slope):
    return -0.5 * jnp.sum((2 * STANDARD - slope * np.asarray((t - t.mean()) / t.std(ddof=0))) ** 2)


@pytest.mark.parametrize("t", [MILLISECONDS, MILLISECONDS * 1.0, pd.Series(MILLISECONDS)])
def test_data_reaches_the_model_in_full_precision(t):
    kernel = walk(Partial(standardising, t))
    assert_near(mean_of(kernel), 2)
    in_own_jit = jax.jit(lambda kernel: kernel.init(2.0).logdensity)(kernel)
    assert abs(in_own_jit) < 1e-6


@pytest.mark.parametrize(
    ("logdensity", "name"),
    [
        (Partial(lambda t, b: -jnp.sum((b * t) ** 2), MILLISECONDS), "t"),
        (Partial(lambda t, b: -jnp.sum((b * jnp.asarray(t)) ** 2), MILLISECONDS * 1.0), "t"),
        (lambda b: -jnp.sum((b * (MILLISECONDS / 1000)) ** 2), "MILLISECONDS"),
        (
            Partial(lambda X, b: -jnp.sum(X * b), np.stack([STANDARD, 2459000 + STANDARD * 30], 1)),
            "X",
        ),
        (
            Partial(
                lambda d, b: -jnp.sum(b * d.flux.values), pd.DataFrame({"flux": NOISE * 1e-50})
            ),
            r"d\['flux'\]",
        ),
    ],
)
def test_data_that_32_bits_would_spoil_is_named(logdensity, name):
    with pytest.raises(ValueError, match=f"The array {name} has values.*enable float64"):
        mean_of(walk(logdensity))


def test_dicts_keep_the_users_order():
    def unpacking(data, position):
        (width, age), (b, a) = data["columns"].values(), position.values()
        return -10 * ((b - width[0]) ** 2 + (a - age[0]) ** 2)

    kernel = walk(Partial(unpacking, {"columns": {"width": np.ones(2), "age": np.full(2, 3.0)}}))
    start = {"b": 0.0, "a": 0.0}
    for init in (start, lambda key: start, jaxmc.dispersed(start)):
        found = mean_of(kernel, init)
        assert_near([found["b"], found["a"]], [1, 3])
    function = hold(Partial(lambda **named: list(named), z=1.0, a={"y": 1, "x": 2}))
    assert jax.tree.map(lambda x: x, function)() == ["z", "a"]


def test_a_change_that_the_model_makes_in_place_is_made_once():
    def double(y):
        y *= 2

    def logdensity(y, m):
        double(y)
        return -0.5 * jnp.sum((y - m) ** 2)

    y = NOISE + 1
    assert_near(mean_of(walk(Partial(logdensity, y))), 2)
    assert_array_equal(y, NOISE + 1)


def test_numpy_data_may_be_indexed_by_the_position():
    kernel = jaxmc.discrete_gibbs(Partial(lambda w, i: w[i], np.array([-50.0, 0, -50])), range(3))
    assert mean_of(kernel, 0) == 1


def test_a_function_pickles_with_its_order():
    function = hold(Partial(dict, b=np.ones(2), a=pd.Series([1.0])))
    assert list(pickle.loads(pickle.dumps(function))()) == ["b", "a"]


@pytest.mark.parametrize("logdensity", [lambda x: -np.exp(x), lambda x: -np.inf if x < 0 else -x])
def test_code_that_jax_cannot_trace_gets_a_remedy(logdensity):
    with pytest.raises(TypeError, match=r"use jax\.numpy in place of numpy"):
        mean_of(walk(logdensity))
