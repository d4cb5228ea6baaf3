"""Metropolis-Hastings and Gibbs matrices, and the checks on input."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc import finite

pytestmark = pytest.mark.filterwarnings("error")


@given(st.integers(0, 2**32))
def test_metropolis_matrix_is_reversible_for_its_weights(seed):
    rng = np.random.default_rng(seed)
    weights, Q = np.exp(40 * rng.normal(size=6)) * (np.arange(6) > 0), rng.dirichlet([1] * 6, 6)
    P = finite.metropolis_matrix(weights, Q)
    np.testing.assert_allclose(finite.stationary(P), weights / weights.sum(), rtol=1e-11)
    assert finite.is_reversible(P)
    # Of each pair of opposite moves, one is always accepted.
    assert np.all(np.isclose(P, Q) | np.isclose(P, Q).T | np.eye(6, dtype=bool))


@pytest.mark.parametrize("options", [{}, {"scan": "random", "weights": [1, 2, 5]}])
def test_gibbs_matrix_keeps_its_table(options):
    table = np.random.default_rng(0).random((2, 3, 4))
    table[:, 1] = 0
    P = finite.gibbs_matrix(table, **options)
    np.testing.assert_allclose(finite.stationary(P), table.ravel() / table.sum())
    assert finite.is_reversible(P) == bool(options)


def test_random_scan_by_hand():
    P = finite.gibbs_matrix([[1, 3], [1, 1]], scan="random", weights=[1, 3])
    np.testing.assert_allclose(P[0], [1 / 8 + 3 / 16, 9 / 16, 1 / 8, 0])


def test_bridged_table_as_the_bridge_vanishes():
    table = np.kron(np.eye(2), np.ones((2, 2)))
    assert len(finite.stationary_by_class(finite.gibbs_matrix(table))) == 2
    for bridge in (1e-9, 1e-15, 1e-30):
        table[1, 2] = bridge
        P = finite.gibbs_matrix(table)
        np.testing.assert_allclose(finite.stationary(P), table.ravel() / table.sum(), rtol=1e-12)
        # Either block is left at the rate ½ · bridge / 2, up to terms in bridge².
        assert finite.spectral_gap(P) == pytest.approx(bridge / 2, rel=1e-7, abs=0)


def test_input_types():
    P = finite.metropolis_matrix(np.arange(1, 8), np.full((7, 7), 1 / 7))
    single = jax.device_put(P.astype(np.float32))
    np.testing.assert_allclose(finite.stationary(single), np.arange(1, 8) / 28, rtol=1e-6)
    assert finite.is_reversible(single)
    assert finite.stationary([[Fraction(1, 3), Fraction(2, 3)], [1, 0]]) == pytest.approx(
        [0.6, 0.4]
    )
    assert (finite.stationary([[1]]), finite.spectral_gap([[1]])) == ([1], 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: finite.stationary([[0.5, 0.5]]), r"square.*\(1, 2\)"),
        (lambda: finite.stationary([[1], [0.5, 0.5]]), "rectangular"),
        (lambda: finite.period([[1, 0], [1.5, -0.5]]), "row 1.*column 1 is negative"),
        (lambda: finite.is_reversible([[1, 0], [np.nan, 1]]), "row 1.*NaN"),
        (lambda: finite.stationary([[1, 0], [0.5, 0.500001]]), "row 1 of P sums to 1.000001"),
        (lambda: finite.stationary([[0.9, 0.5], [0.1, 0.5]]), "row 0.*columns.*transpose"),
        (lambda: finite.stationary([["a"]]), "real numbers"),
        (lambda: finite.metropolis_matrix([1, -1], np.eye(2)), r"weights\[1\] is -1"),
        (lambda: finite.metropolis_matrix([1, 1, 1], np.eye(2)), "2 states of Q"),
        (lambda: finite.metropolis_matrix([1, 1], np.ones((2, 2))), "row 0 of Q"),
        (lambda: finite.gibbs_matrix(np.ones((200, 200))), "limit"),
        (lambda: finite.gibbs_matrix(np.ones((2, 2)), weights=[1, 2]), "scan='random'"),
        (lambda: finite.first_passage(np.eye(2), 2, 5), "from 0 to 1"),
        (lambda: finite.k_step(np.eye(2), -1), "k must"),
        (lambda: finite.distance_to_stationarity([[1]], 10**12), "steps must"),
        (lambda: finite.distance_to_stationarity([[1]], 1, start=[2]), "sum to 1"),
        (lambda: finite.mixing_time([[1]], distance=0), "distance must"),
        (lambda: finite.asymptotic_variance([[1]], [1, 2]), "each of 1 states"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
