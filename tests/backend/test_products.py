"""On a CPU a product with a vector may be summed in any order. All others keep their precision."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.backend.compiling import program
from tests.accelerators import products

MATRIX = np.random.default_rng(0).normal(size=(30, 30)).astype(np.float32) / 6


def both(matrix):
    square = jnp.matmul(matrix, matrix, precision="highest")
    return lax.fori_loop(0, 2, lambda _, x: jnp.matmul(x, square, precision="highest"), matrix[0])


def are_highest():
    made = program(both, MATRIX)
    expected = MATRIX[0] @ np.linalg.matrix_power(MATRIX.astype(float), 4)
    np.testing.assert_allclose(made(MATRIX), expected, atol=1e-5)
    return sorted(products(made.executable.lowered().as_text()))


def test_on_a_cpu():
    assert are_highest() == [False, True]


def test_on_an_accelerator(as_if_on_a_gpu):
    assert are_highest() == [True, True]
