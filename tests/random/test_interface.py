"""What holds for every sampler: transformations, fixed streams and the errors for bad input."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import random
from jaxmc.backend.batching import map_chains
from tests.random.laws import key, quick_jit

MATRIX = np.array([[2.0, 1.0], [1.0, 2.0]], np.float32)

# Each takes a key and a parameter near 1.
CALLS = {
    "split": lambda key, x: random.split(key),
    "fold_in": lambda key, x: random.fold_in(key, 7),
    "uniform": lambda key, x: random.uniform(key, (3,), maxval=x),
    "normal": lambda key, x: random.normal(key, (3,)),
    "exponential": lambda key, x: random.exponential(key),
    "bernoulli": lambda key, x: random.bernoulli(key, x / 2, (6,)),
    "randint": lambda key, x: random.randint(key, (2,), 0, 1000),
    "gamma": lambda key, x: random.gamma(key, x * np.array([0.5, 3])),
    "loggamma": lambda key, x: random.loggamma(key, x),
    "inverse_gamma": lambda key, x: random.inverse_gamma(key, x),
    "chisquare": lambda key, x: random.chisquare(key, x),
    "t": lambda key, x: random.t(key, x),
    "beta": lambda key, x: random.beta(key, x, 2),
    "dirichlet": lambda key, x: random.dirichlet(key, x * np.ones(2)),
    "poisson": lambda key, x: random.poisson(key, x * np.array([4, 400])),
    "binomial": lambda key, x: random.binomial(key, np.array([9, 900]), x / 3),
    "multinomial": lambda key, x: random.multinomial(key, 100, x * np.ones(3)),
    "categorical": lambda key, x: random.categorical(key, x * np.zeros(9), shape=(3,)),
    "truncated_normal": lambda key, x: random.truncated_normal(key, x * np.array([0, 30]), 40),
    "multivariate_normal": lambda key, x: random.multivariate_normal(
        key, np.zeros(2), precision=x * MATRIX
    ),
    "wishart": lambda key, x: random.wishart(key, 3 * x, MATRIX)[0],
    "inverse_wishart": lambda key, x: random.inverse_wishart(key, 3, x * MATRIX)[0],
}

# The draws at key(0) and x = 1. Changing one changes the results of every user's seeded run.
PINNED = {
    "split": [[4238425355, 2701364768], [2076733295, 1058203019]],
    "fold_in": [1865834633, 857024141],
    "uniform": [0.02491385, 0.5807771, 0.783372],
    "normal": [-2.242737, -0.5522499, 0.2749274],
    "exponential": 3.692334,
    "bernoulli": [True, False, False, False, True, True],
    "randint": [24, 580],
    "gamma": [0.1594128, 2.807418],
    "loggamma": 0.8066483,
    "inverse_gamma": 0.4463516,
    "chisquare": 0.3188255,
    "t": -3.971932,
    "beta": 0.5574717,
    "dirichlet": [0.7521494, 0.2478507],
    "poisson": [8, 438],
    "binomial": [6, 327],
    "multinomial": [36, 33, 31],
    "categorical": [0, 8, 2],
    "truncated_normal": [2.49893, 30.08975],
    "multivariate_normal": [-1.698093, 0.2244773],
    "wishart": [12.1672, -2.939416],
    "inverse_wishart": [1.321987, 1.665499],
}
PINNED_FLOAT64 = {
    "uniform": [0.02491379, 0.5807771, 0.9140499],
    "normal": [0.7248886, -0.3548224, 2.619008],
    "exponential": 3.692334,
    "randint": [24, 580],
    "gamma": [2.721417, 2.5307],
}


def everything(key, x):
    return {name: call(key, x) for name, call in CALLS.items()}


def assert_same(found, expected):
    # Fused multiply-adds may round floats differently from one program to the next.
    tolerance = 1e-5 if np.asarray(found).dtype.kind == "f" else 0
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), tolerance)


def test_every_public_name_is_covered():
    assert set(CALLS) == set(PINNED) == set(random.__all__)


def test_streams_are_pinned_alone_and_in_a_batch_of_chains():
    keys = np.stack([key(seed) for seed in (3, 2, 1, 0, 4, 5, 6, 7)])
    draws = quick_jit(lambda *args: map_chains(everything, *args))(keys, np.ones(8, np.float32))
    for name, pinned in PINNED.items():
        assert_same(draws[name][3], pinned)
    assert_same(CALLS["gamma"](key(), 1.0), PINNED["gamma"])


def test_float64_streams_are_pinned(float64):
    draws = quick_jit(lambda key: {name: CALLS[name](key, 1.0) for name in PINNED_FLOAT64})(key())
    for name, pinned in PINNED_FLOAT64.items():
        assert_same(draws[name], pinned)
    assert jax.eval_shape(lambda: random.beta(key(), 1.0, 2.0, dtype="float32")).dtype == "float32"


def test_lowers_for_accelerators_under_vmap():
    def with_a_large_draw(key, x):
        return everything(key, x), random.gamma(key, x, (2**16,))

    export = jax.export.export(jax.jit(jax.vmap(with_a_large_draw)), platforms=("cuda", "tpu"))
    program = export(np.stack([key(0), key(1)]), np.ones(2, np.float32)).mlir_module()
    assert "callback" not in program


@pytest.mark.parametrize("varying", ["key", "x"])
def test_types_inside_shard_map_and_vmap(varying):
    mesh = jax.sharding.Mesh(jax.devices()[:1], "chains")
    along, whole = jax.P("chains"), jax.P()

    def one_chain(key, x):
        return everything(key, x), random.poisson(jax.random.wrap_key_data(key), x, (2**16,))

    specs = (along, whole) if varying == "key" else (whole, along)
    sharded = jax.shard_map(jax.vmap(one_chain), mesh=mesh, in_specs=specs, out_specs=along)
    shapes, _ = jax.eval_shape(sharded, key()[None], np.ones(1, np.float32))
    assert shapes["gamma"].shape == (1, 2)


def test_counts_are_constants_to_jax_grad():
    def total(x):
        names = "poisson", "binomial", "multinomial", "categorical"
        return sum(CALLS[name](key(), x).sum() for name in names) * x

    assert jax.eval_shape(jax.grad(total), 1.0).shape == ()


def test_no_draws():
    def nothing(key):
        return (
            random.gamma(key, 1.0, (0, 3)),
            random.poisson(key, jnp.ones(0)),
            random.normal(key, 0),
        )

    assert [x.shape for x in jax.jit(nothing)(key())] == [(0, 3), (0,), (0,)]


@pytest.mark.parametrize("name", [name for name in CALLS if hasattr(jax.random, name)])
def test_arguments_are_those_of_jax_random(name):
    def positional(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [x.name for x in found if x.kind == x.POSITIONAL_OR_KEYWORD and x.name != "mode"]

    assert positional(random) == positional(jax.random)


@pytest.mark.parametrize("name", CALLS)
def test_bad_keys(name):
    with pytest.raises(TypeError, match=r"jax\.random\.key\(42\)"):
        CALLS[name](42, 1.0)
    with pytest.raises(ValueError, match="array of keys"):
        CALLS[name](np.zeros((3, 2), np.uint32), 1.0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda k: random.normal(k, (-1,)), ValueError, "negative size"),
        (lambda k: random.normal(k, (2.5,)), TypeError, "shape must be"),
        (lambda k: random.gamma(k, 1.0, (2**20, 2**20)), ValueError, "at most 2"),
        (lambda k: random.beta(k, 1.0, 1.0, (2**32,)), ValueError, "at most 2"),
        (lambda k: random.normal(k, (), "int32"), TypeError, "float32 or float64"),
        (lambda k: random.gamma(k, 1.0, dtype="float16"), TypeError, "float32 or float64"),
        (lambda k: random.randint(k, (), 0, 2, "float32"), TypeError, "integer type"),
        (lambda k: random.randint(k, (), 0, 2.5), TypeError, "maxval must be an integer"),
        (lambda k: random.poisson(k, 1.0, dtype="uint32"), TypeError, "signed integer"),
        (lambda k: random.gamma(k, None), TypeError, "a must be a real number"),
        (lambda k: random.bernoulli(k, "1"), TypeError, "p must be a real number"),
        (lambda k: random.poisson(k, 1j), TypeError, "lam must be a real number"),
        (lambda k: random.gamma(k, np.ones(3), (2,)), ValueError, r"a has shape \(3,\)"),
        (lambda k: random.beta(k, np.ones(3), np.ones(2)), ValueError, "against each other"),
        (lambda k: random.dirichlet(k, 1.0), ValueError, "alpha must be a nonempty vector"),
        (lambda k: random.multinomial(k, 3, [1, 1], shape=(5,)), ValueError, "2 categories"),
        (lambda k: random.categorical(k, 1.0), ValueError, "axis=-1"),
        (lambda k: random.categorical(k, [0, 0], -1, 3, False), ValueError, "only 2 categories"),
        (lambda k: random.multivariate_normal(k, [0, 0]), TypeError, "exactly one"),
        (lambda k: random.multivariate_normal(k, [0], MATRIX), ValueError, "mean has 1 entries"),
        (lambda k: random.multivariate_normal(k, [0], [[1]], method="qr"), ValueError, "method"),
        (lambda k: random.wishart(k, 3, np.ones((2, 3))), ValueError, "square"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(key())
