import numpy as np
import pytest
from scipy import stats

from jaxmc import random
from tests.random.laws import DRAWS, assert_rows_fit, fits, key

MATRIX = np.array([[4, 1.5, -0.5], [1.5, 1, 0.1], [-0.5, 0.1, 2]])
INVALID = [
    -MATRIX,
    np.linalg.cholesky(MATRIX),
    MATRIX + np.diag([0, np.nan, 0]),
    MATRIX - np.eye(3),
]
MATRICES = np.stack([MATRIX, *INVALID])
# The variances along these six directions determine a 3 × 3 covariance.
DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, 1], [0, 1, -1]])


def along(matrices):
    return np.einsum("di,...ij,dj->d...", DIRECTIONS, matrices, DIRECTIONS, optimize=True)


def check_normal(draws, mean, covariance):
    assert np.isnan(draws[:, 1:]).all()
    projected = DIRECTIONS @ np.asarray(draws)[:, 0].T
    assert_rows_fit(projected, stats.norm, DIRECTIONS @ mean, np.sqrt(along(covariance)))


@pytest.mark.parametrize(
    ("name", "dtype"), [("cov", np.float64), ("precision", np.float32)], indirect=["dtype"]
)
def test_multivariate_normal(name, dtype):
    mean = np.array([1.0, -2, 30])
    draws = random.multivariate_normal(key(), mean, shape=(DRAWS, 5), **{name: MATRICES})
    assert draws.dtype == dtype
    check_normal(np.asarray(draws), mean, MATRIX if name == "cov" else np.linalg.inv(MATRIX))


def test_eigh_accepts_a_singular_covariance():
    singular = np.outer([1, 2, 4], [1, 2, 4])
    matrices = np.stack([singular, *INVALID])
    draws = random.multivariate_normal(key(), np.zeros(3), matrices, (DRAWS, 5), method="eigh")
    check_normal(np.asarray(draws), np.zeros(3), singular)


@pytest.mark.parametrize(
    ("inverse", "dtype"), [(False, np.float32), (True, np.float64)], indirect=["dtype"]
)
def test_wishart(inverse, dtype):
    df = np.array([2.5, 7, 1e4, 2, np.nan, 7, 7])
    scale = np.stack([MATRIX] * 5 + INVALID[:2])
    sampler = random.inverse_wishart if inverse else random.wishart
    draws = np.asarray(sampler(key(), df, scale, (DRAWS, len(df))))
    assert draws.dtype == dtype
    assert np.isnan(draws[:, 3:]).all()
    np.testing.assert_array_equal(draws, draws.swapaxes(-1, -2))
    for column in range(3):
        ratios = along(draws[:, column].astype(float)) / along(MATRIX)[:, None]
        # aᵀWa/aᵀSa is χ²(df), and for the inverse its reciprocal is χ²(df − d + 1).
        ratios, degrees = (1 / ratios, df[column] - 2) if inverse else (ratios, df[column])
        for row in ratios:
            assert fits(row, stats.chi2(degrees))
            assert not fits(row, stats.chi2(degrees + 0.15 * degrees**0.5))
    # A conditional variance depends on the joint law of all the entries.
    inverted = np.linalg.inv(draws[:, 1].astype(float))[:, 0, 0] / np.linalg.inv(MATRIX)[0, 0]
    assert fits(inverted, stats.chi2(7)) if inverse else fits(1 / inverted, stats.chi2(5))
