"""A sparse precision is recovered from its products, and its factor whitens it."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from jaxmc.geometry.basis import whitening
from jaxmc.geometry.elimination import sparse_factor
from jaxmc.geometry.sparsity import sparse_part


def band(size, order):
    return sparse.csr_array(np.diff(np.eye(size), order, axis=0))


def grid(side):
    one = sparse.eye_array(side)
    return sparse.vstack([sparse.kron(band(side, 1), one), sparse.kron(one, band(side, 1))])


def groups(size, rng):
    """Pairs of effects, and three coefficients that all observations share."""
    pairs = sparse.block_diag(list(map(sparse.coo_array, rng.normal(size=(size // 2, 3, 2)))))
    return sparse.hstack([pairs, rng.normal(size=(pairs.shape[0], 3))])


DESIGNS = {
    "band": lambda rng: band(600, 2),
    "grid": lambda rng: grid(24),
    "groups": lambda rng: groups(600, rng),
}


def precision_of(name, seed):
    rng = np.random.default_rng(seed)
    design = DESIGNS[name](rng)
    matrix = design.T @ design + sparse.diags_array(rng.uniform(0.01, 0.1, design.shape[1]))
    order, units = rng.permutation(matrix.shape[0]), sparse.diags_array(matrix.diagonal() ** -0.5)
    return (units @ matrix @ units).tocsr()[order][:, order]


@settings(max_examples=12)
@given(st.sampled_from(list(DESIGNS)), st.integers(0, 1000), st.integers(0, 2))
def test_the_sparse_part_is_recovered_beside_a_dense_term_of_low_rank(name, seed, rank):
    matrix, counts = precision_of(name, seed), []
    dense = np.random.default_rng(seed).uniform(0.1, 0.3, (matrix.shape[0], rank))
    dense[np.diff(matrix.indptr) > 100] = 0

    def products(vectors):
        counts.append(len(vectors))
        return vectors @ matrix + vectors @ dense @ dense.T

    assert abs(sparse_part(products, matrix.shape[0]) - matrix).max() < 1e-5
    assert sum(counts) < matrix.shape[0] / 2


@pytest.mark.parametrize("matrix", [np.random.default_rng(0).normal(size=(400, 400)), np.nan])
def test_a_matrix_that_is_dense_or_not_finite_is_given_up_after_a_few_products(matrix):
    matrix, counts = np.broadcast_to(matrix, (400, 400)), []

    def products(vectors):
        counts.append(len(vectors))
        return vectors @ (matrix + matrix.T)

    assert sparse_part(products, 400) is None
    assert sum(counts) < 60


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", DESIGNS)
def test_the_factor_whitens_it_and_is_the_same_in_jax(name):
    matrix = precision_of(name, 0)
    every = np.eye(size := matrix.shape[0])
    factor = sparse_factor(matrix, np.ones(size))
    assert factor.block <= 256
    assert sum(level.nnz for level in factor.levels) < 16 * size
    seen = factor.pulled(factor.moves(every) @ matrix)
    np.testing.assert_allclose(seen[factor.block :], every[factor.block :], atol=1e-8)

    basis = factor.as_basis(whitening(seen[: factor.block, : factor.block]))
    columns = np.asarray(jax.jit(jax.vmap(basis.apply))(every))
    np.testing.assert_allclose(columns @ matrix @ columns.T, every, atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.vmap(basis.solve))(columns), every, atol=1e-8)
    assert basis.log_volume() == pytest.approx(-np.linalg.slogdet(matrix.toarray())[1] / 2)


def test_a_precision_that_is_not_positive_definite_has_a_bounded_factor():
    matrix = (precision_of("grid", 0) - 0.9 * sparse.eye_array(576)).tocsr()
    assert abs(sparse_factor(matrix, np.ones(576)).moves(np.eye(576))).max() < 1e6
