"""What works under `jax.vmap` works here: other libraries' code, and unusual primitives."""

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from numpy.testing import assert_allclose, assert_array_equal

import jaxmc
from jaxmc.backend.batching import map_chains, rules
from jaxmc.backend.uncompiled import is_quick, translate

KEY = jax.random.key(0)
X = np.float32(np.random.default_rng(0).normal(size=(64, 2)) / 2)
INPUTS = np.float32([[0.0, 1.0], [1.0, -1.0], [0.5, 0.5]])
pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


def standard(x):
    return -0.5 * jnp.sum(x**2)


def ode(x):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y),
        diffrax.Bosh3(),
        0.0,
        1.0,
        0.1,
        jnp.ones(()),
        args=1 + jnp.tanh(x[0]),
        stepsize_controller=diffrax.PIDController(1e-4, 1e-4),
        max_steps=64,
    )
    return standard(x) + standard(solution.ys - x[1])


def root(x):
    solver = optimistix.Newton(1e-4, 1e-4)
    found = optimistix.root_find(lambda y, a: y**3 + y - a, solver, jnp.zeros(2), jnp.tanh(x))
    return standard(x) + standard(found.value)


def linear(x):
    matrix = 2 * jnp.eye(2) + jnp.outer(jnp.tanh(x), jnp.tanh(x))
    operator = lineax.MatrixLinearOperator(matrix, lineax.positive_semidefinite_tag)
    direct = lineax.linear_solve(operator, x).value
    return standard(x + direct + lineax.linear_solve(operator, x, lineax.CG(1e-4, 1e-4)).value)


def checked(x):
    return standard(eqx.error_if(x, jnp.abs(x).max() > 1e3, "x is out of range"))


def linen(x):
    network = nn.Sequential([nn.Dense(3), nn.LayerNorm(), nn.gelu, nn.Dense(1)])
    weights = jax.tree.map(lambda w: w + x[0], network.init(KEY, INPUTS))
    return standard(x) + standard(network.apply(weights, INPUTS) - x[1])


def stateful(x):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it may lag behind JAX
    layer = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    layer.bias = nnx.Param(x)
    return standard(nnx.Dropout(0.5, rngs=nnx.Rngs(1))(layer(INPUTS))) + standard(x)


@jax.custom_vjp
def _square_root(a):
    return lax.while_loop(lambda y: abs(y * y - a) > 1e-5 * a, lambda y: (y + a / y) / 2, a)


_square_root.defvjp(lambda a: (_square_root(a),) * 2, lambda y, g: (g / (2 * y),))


@jax.custom_jvp
def _softplus(x):
    return jnp.log1p(jnp.exp(x))


_softplus.defjvp(lambda x, t: (_softplus(*x), t[0] * jax.nn.sigmoid(*x)))


def custom_rules(x):
    return standard(x) - _square_root(1 + x[0] ** 2) - _softplus(x[1])


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=2e-3, atol=2e-4)


@pytest.mark.usefixtures("quick_to_compile")
@pytest.mark.parametrize(
    "density", [ode, checked, custom_rules, *slow(root, linear, linen, stateful)]
)
def test_the_replay_itself_equals_vmap(density):
    function = jax.value_and_grad(density)
    found = jax.jit(lambda x: map_chains(function, x))(X[:8])
    assert_same(found, jax.jit(jax.vmap(function))(X[:8]))


@pytest.mark.usefixtures("quick_to_compile")
@pytest.mark.parametrize(
    ("density", "build", "chains"),
    [
        (checked, jaxmc.random_walk, 8),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (ode, jaxmc.random_walk, 64),
                (ode, jaxmc.hmc, 8),
                (root, jaxmc.random_walk, 1),
                (linear, jaxmc.hmc, 64),
                (linen, jaxmc.random_walk, 8),
                (custom_rules, jaxmc.hmc, 1),
            ]
        ),
    ],
)
def test_a_run_caches_what_vmap_gives(density, build, chains):
    result = jaxmc.sample(KEY, build(density), np.zeros(2, np.float32), chains, 10, 20)
    assert np.all(np.ptp(result.draws, axis=1) > 0)
    assert_same(result.state.logdensity, jax.jit(jax.vmap(density))(result.state.position))


def test_an_error_in_one_chain_is_raised():
    with pytest.raises(Exception, match="x is out of range"):
        jax.block_until_ready(jax.jit(lambda x: map_chains(checked, x))(X[:8] * 1e4))


def _namesake():
    """Another library's "neg", which compiles only, and takes the largest over a batch."""
    primitive = Primitive("neg")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x: x, multiple_results=False))
    batching.primitive_batchers[primitive] = lambda xs, axes: (xs[0].max(axes[0]), None)
    return primitive.bind


@jax.custom_batching.custom_vmap
def _pooled(x):
    return x, x


_pooled.def_vmap(lambda size, flags, x: ((x, x.sum(0)), (True, False)))
NAMESAKE = _namesake()


def _mutable(x):
    cell = jax.new_ref(x)
    cell[0] += x[1]
    return cell[...]


def _called_back(x):
    return jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")


def _keyed(x):
    keys = jax.random.split(jax.random.fold_in(KEY, (100 * abs(x[0])).astype(np.uint32)))
    return jax.random.normal(lax.cond(x[1] > 0, lambda: keys[0], lambda: keys[1]))


UNUSUAL = [
    # It has only a compiled form, so the uncompiled route says that it falls back.
    pytest.param(NAMESAKE, marks=pytest.mark.filterwarnings("ignore:jaxmc fell back on")),
    lambda x: eqx.internal.nonbatchable(_pooled(x)[1]) + _pooled(x)[0],
    _mutable,
    _called_back,
    _keyed,
    lambda x: jnp.fft.fft(x * (1 + 2j)).imag,
    lambda x: (x.astype(jnp.bfloat16) * 3).astype(jnp.float8_e4m3fn).astype(np.float32),
]


@pytest.mark.parametrize("function", UNUSUAL)
def test_unusual_primitives_on_both_routes(function):
    both = jax.jit(lambda x: (map_chains(function, x), jax.vmap(function)(x)))
    assert_same(*both(X[:8]))
    assert_same(translate(jax.make_jaxpr(function)(X[0])).apply([X[0]]), jax.jit(function)(X[0]))


def test_effects_happen_once_for_each_chain_and_are_left_to_xla():
    seen = []

    def function(x):
        jax.debug.callback(seen.append, x[0])
        return x

    jax.jit(lambda x: map_chains(function, x))(X[:8])
    jax.effects_barrier()
    assert_array_equal(np.sort(seen), np.sort(X[:8, 0]))
    assert not is_quick(translate(jax.make_jaxpr(function)(X[0])), 1e9)


def test_a_failed_replay_is_left_to_vmap(monkeypatch):
    monkeypatch.setitem(rules._RULES, "sin", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        assert_array_equal(map_chains(lax.sin, X), lax.sin(X))


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda x: (jnp.log(x), x > 0, x), 1e-40),
        (lambda x: jnp.log(jnp.sin(jnp.exp(x))), -95),
        (lambda x: jnp.log(x * x), 1e-20),
        (lambda x: jnp.log(jax.scipy.special.erfc(x)), 9.6),
        (lambda x: jnp.log(x + np.float32(1e-40)), 0),
        (lambda x: lax.scan(lambda c, _: (c / 1e3, jnp.log(c)), x, length=4)[1], 1e-33),
    ],
)
def test_subnormal_numbers_count_as_they_do_in_xla(function, value):
    x = np.full(2, value, np.float32)
    found, expected = translate(jax.make_jaxpr(function)(x)).apply([x]), jax.jit(function)(x)
    for a, b in zip(found, jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-5)
