"""A jaxpr run by NumPy must give what XLA gives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import linalg, special

from jaxmc.backend.compiling import called_once, program
from jaxmc.backend.uncompiled.translation import translate
from tests.backend.programs import DENSITIES, OTHER_WORK, RANDOM_PROGRAMS, N, X, assert_alike
from tests.sampling.chains import compilations

EDGES = np.float32([-np.inf, -3e9, -2.5, -1, -0.0, 0, 0.5, 1, 2.5, 3e9, np.inf, np.nan])
INTEGERS = np.int32([-(2**31), -7, -1, 0, 1, 3, 31, 32, 2**31 - 1])


def by_numpy_and_xla(function, *args):
    routine = translate(traced := jax.make_jaxpr(function)(*args))
    routine._by_xla = None  # or a broken operation would pass
    assert routine.seconds < np.inf or routine.left_to_jax or traced.effects
    return routine.apply(args), jax.tree.leaves(jax.jit(function)(*args))


@pytest.mark.parametrize("function", [*map(jax.value_and_grad, DENSITIES), *OTHER_WORK])
def test_what_users_write(function):
    assert_alike(*by_numpy_and_xla(function, X[0], N[0]))


@settings(max_examples=15)
@given(RANDOM_PROGRAMS, st.integers(0, len(X) - 1))
def test_random_programs(program, row):
    assert_alike(*by_numpy_and_xla(program, X[row], N[row]))


def digamma(x):
    """At zero it is NaN in JAX 0.10 and infinite in 0.12, so ask only that it is not finite."""
    value = special.digamma(x)
    return jnp.where(x == 0, jnp.isfinite(value), value)


def on_floats(x):
    functions = [jnp.log1p, jnp.sign, jnp.floor, lax.rsqrt, lax.logistic, special.erfinv]
    functions += [special.gammaln, digamma, jnp.isfinite, jnp.max, lambda x: x**-2]
    casts = [x.astype(dtype) for dtype in (np.int32, np.uint32, np.int8, bool)]
    pairs = [
        each(x[None], x[:, None])
        for each in (jnp.maximum, lax.rem, jnp.divide, jnp.power, jnp.less)
    ]
    return [function(x) for function in functions], casts, pairs


def on_integers(n):
    n, m = jnp.broadcast_arrays(n, n[:, None])
    pairs = [lax.div, lax.rem, lax.mul, lax.shift_left, lax.shift_right_logical]
    unsigned = n.astype(np.uint32), m.astype(np.uint32)
    return [(each(n, m), each(*unsigned)) for each in pairs], abs(n), n.sum(), (n > 0).any(axis=0)


def on_singular_matrices(x):
    matrices = jnp.stack([jnp.eye(2), -jnp.eye(2), jnp.full((2, 2), x[-1])])
    root = jnp.linalg.cholesky(matrices)
    return root, linalg.solve_triangular(root, matrices, lower=True), jnp.linalg.eigvalsh(matrices)


@pytest.mark.parametrize(
    ("function", "values"),
    [(on_floats, EDGES), (on_integers, INTEGERS), (on_singular_matrices, EDGES)],
)
def test_overflow_poles_and_nan(function, values):
    for index, (found, expected) in enumerate(
        zip(*by_numpy_and_xla(function, values), strict=True)
    ):
        assert found.dtype == expected.dtype
        tolerance = 1e-5 if found.dtype.kind == "f" else 0
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=f"result {index}")


@pytest.mark.parametrize("mode", ["clip", "fill", "promise_in_bounds"])
@pytest.mark.parametrize("batched", [False, True])
def test_indexing_in_and_out_of_bounds(mode, batched):
    def indexed(x, rows):
        at, both = x.at[rows], x.at[rows, 1:, rows % 2]
        windows = jax.vmap(lambda row: lax.dynamic_slice(x, (row, row, 0), (2, 2, 1)))(rows)
        changed = at.add(x[0], mode=mode), both.multiply(3.0, mode=mode), at.set(7.0, mode=mode)
        return at.get(mode=mode), both.get(mode=mode), x[rows[0], 1, 0], windows, changed

    x, rows = np.arange(48, dtype=np.float32).reshape(2, 4, 3, 2), np.int32([[1, 9, 1], [3, -9, 0]])
    function, args = (jax.vmap(indexed), (x, rows)) if batched else (indexed, (x[0], rows[0]))
    assert not translate(jax.make_jaxpr(function)(*args)).left_to_jax
    for found, expected in zip(*by_numpy_and_xla(function, *args), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_the_transforms_of_constraints_leave_nothing_to_jax():
    def transformed(x):
        root = jnp.tril(jnp.outer(x[:3], x[3:])) + 3 * jnp.eye(3)
        solved = [
            lax.linalg.triangular_solve(
                root, root.T, lower=True, left_side=left, transpose_a=flip, unit_diagonal=unit
            )
            for left, flip, unit in itertools.product([False, True], repeat=3)
        ]
        running = [each(x, reverse=True) for each in (lax.cumprod, lax.cummax, lax.cumlogsumexp)]
        cut = lax.pad(x, x[0], [(-2, 1, 1)]), lax.pad(x, x[0], [(1, -3, 0)]), x[:0].sum()
        clipped = jnp.log(jnp.clip(lax.logistic(200 * x), np.finfo(np.float32).tiny))
        changed = (
            lax.dynamic_update_slice(x, x[:2], [jnp.argmax(x)]),
            jnp.diagonal(root[None], 0, 1, 2),
        )
        return solved, running, cut, clipped, changed, jnp.arctanh(x / 9), jnp.arcsinh(x)

    assert not translate(jax.make_jaxpr(transformed)(X[0])).left_to_jax
    assert_alike(*by_numpy_and_xla(transformed, X[0]))


def test_light_work_compiles_nothing_and_heavy_work_is_left_to_xla():
    function = called_once(lambda x: jnp.tanh(x @ x.T).sum(axis=0))
    with compilations() as compiled:
        np.testing.assert_allclose(function(X), np.tanh(X @ X.T).sum(axis=0), atol=1e-5)
        assert "jit(<lambda>)" not in compiled
        function(np.zeros((12_000, 2), np.float32))
        assert "jit(<lambda>)" in compiled


def test_a_loop_of_unknown_length_is_left_to_xla_once_it_runs_long():
    def halved(x):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    by_numpy = program(halved, np.float32(9)).by_numpy(1e9)
    with compilations() as compiled:
        assert by_numpy(np.float32(9)) == 9 / 16
        assert not compiled
        assert by_numpy(np.float32(3 * 2**100)) == 3 / 4
        assert compiled
    rows = np.float32([[9, 5], [1, 1], [2, 40]])
    batched = jax.vmap(lambda row: lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, row))
    np.testing.assert_array_equal(program(batched, rows).by_numpy(1e9)(rows), batched(rows))


@pytest.mark.parametrize("dtype", [np.uint32, np.uint64])
def test_jax_random_draws_the_same_bits_with_nothing_left_to_compile(dtype, float64):
    def draws(words, number):
        key = jax.random.fold_in(jax.random.wrap_key_data(words), number)
        keys = jax.random.split(key, (2, 3))
        many = jax.vmap(jax.vmap(lambda key: jax.random.bits(key, (4, 5), dtype)))(keys)
        return [many, jax.random.bits(key, (), dtype), jax.random.key_data(keys)]

    arguments = np.uint32([[0, 7], [2**32 - 1, 12345]]), np.uint32([3, 2**31])
    for function, values in ((jax.vmap(draws), arguments), (draws, [x[1] for x in arguments])):
        routine = translate(jax.make_jaxpr(function)(*values))
        assert routine.left_to_jax == 0
        np.testing.assert_equal(routine.apply(values), jax.device_get(function(*values)))
