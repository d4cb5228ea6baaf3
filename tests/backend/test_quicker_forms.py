"""The quicker form of an operation computes what the operation does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc.backend.compiling import program
from jaxmc.backend.quicker_forms import with_quicker_forms


def in_a_scan(x):
    return lax.scan(lambda total, y: (total + jnp.tanh(y + total).sum(0), None), x[0, 0], x)[0]


def transposed_product(x):
    return lax.dot_general(x, x[:, :8] + 1, (((0,), (0,)), ((), ())))


# A function, its argument's shape, and whether it has a quicker form in float64 and in float32.
CASES = {
    "sum of rows": (lambda x: x.sum(0), (30, 8), True, False),
    "sum over two axes": (lambda x: x.sum((0, 1)), (6, 5, 3, 8), True, False),
    "sum in a small loop": (in_a_scan, (5, 24, 2), True, False),
    "sum along memory": (lambda x: x.sum(1), (30, 40), False, False),
    "sum of all": (jnp.sum, (30, 40), False, False),
    "long log": (jnp.log, (5000,), True, False),
    "long log1p": (jnp.log1p, (5000,), True, False),
    "short log": (jnp.log, (50,), False, False),
    "transposed product": (transposed_product, (200, 24), True, True),
}


@pytest.mark.parametrize("odd", [1.0, 0.0, -np.inf, np.inf, np.nan])
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_jax(name, odd, dtype):
    function, shape, *is_replaced = CASES[name]
    x = np.random.default_rng(0).uniform(0.1, 2, shape).astype(dtype)
    x.flat[11] = odd
    jaxpr = jax.make_jaxpr(function)(x).jaxpr
    assert (with_quicker_forms(jaxpr) is not jaxpr) == is_replaced[x.dtype == np.float32]
    found = program(function, x, effort="least")(x)
    np.testing.assert_allclose(found, jax.jit(function)(x), shape[0] * np.finfo(dtype).eps)
