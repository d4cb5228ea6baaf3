"""Finite chains against closed forms and exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from jaxmc import finite

pytestmark = pytest.mark.filterwarnings("error")

WALK = [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]


def normalised(weights):
    return weights / weights.sum(axis=1, keepdims=True)


def birth_death(size, up, down):
    P = np.diag(np.full(size - 1, up), 1) + np.diag(np.full(size - 1, down), -1)
    return P + np.diag(np.maximum(1 - P.sum(axis=1), 0))


def rational_passage(P, target):
    """Mean times to `target` by Gauss-Jordan elimination on fractions."""
    size = len(P)
    moves = np.array([[Fraction(p) for p in row] for row in P])
    moves = moves / moves.sum(axis=1, keepdims=True)
    moves[:, target] = 0
    system = np.column_stack([np.eye(size, dtype=int) - moves, [Fraction(1)] * size])
    for k in range(size):
        pivot = system[k] / system[k, k]
        system -= np.outer(system[:, k], pivot)
        system[k] = pivot
    return system[:, -1].astype(float)


def test_periodic_walk():
    assert (finite.is_irreducible(WALK), finite.is_reversible(WALK)) == (True, True)
    assert (finite.period(WALK), finite.spectral_gap(WALK)) == (2, 0)
    assert finite.spectral_gap(WALK, absolute=False) == pytest.approx(1)
    np.testing.assert_allclose(finite.stationary(WALK), [0.25, 0.5, 0.25])
    np.testing.assert_allclose(finite.mean_return_time(WALK), [4, 2, 4])
    np.testing.assert_allclose(finite.k_step(WALK, 10**30 + 1), WALK)
    assert finite.asymptotic_variance(WALK, [[0, -1], [1, 0], [0, 1]]) == pytest.approx([0, 0.5])
    with pytest.raises(ValueError, match="period 2"):
        finite.mixing_time(WALK)


def test_block_diagonal():
    P = block_diag(WALK, np.roll(np.eye(3), 1, axis=1))
    assert [c.tolist() for c in finite.communicating_classes(P)] == [[0, 1, 2], [3, 4, 5]]
    assert (finite.period(P, state=4), finite.is_reversible(P)) == (3, False)
    expected = block_diag([0.25, 0.5, 0.25], [1 / 3] * 3)
    np.testing.assert_allclose(finite.stationary_by_class(P), expected)
    with pytest.raises(ValueError, match="stationary_by_class"):
        finite.stationary(P)
    with pytest.raises(ValueError, match="different periods"):
        finite.period(P)


def test_gamblers_ruin():
    P, wealth = birth_death(151, 0.5, 0.5), np.arange(1, 150)
    P[[0, -1]] = np.eye(151)[[0, -1]]
    assert finite.recurrent_states(P).tolist() == [0, 150]
    assert finite.transient_states(P).tolist() == wealth.tolist()
    np.testing.assert_allclose(finite.hitting_probability(P)[1:-1, -1], wealth / 150)
    duration = finite.mean_first_passage(P, target=[0, 150])
    np.testing.assert_allclose(duration[1:-1], wealth * (150 - wealth))
    assert np.isfinite(finite.mean_first_passage(P)).sum() == 2


@given(st.integers(0, 2**32), st.integers(1, 7))
def test_passage_on_any_graph_matches_the_step_by_step_law(seed, size):
    rng = np.random.default_rng(seed)
    moves = (rng.random((size, size)) < 0.15) | np.eye(size, dtype=bool)[rng.choice(size, size)]
    P = normalised(moves.astype(float))
    times, reached = finite.mean_first_passage(P), finite.hitting_probability(P)
    for target in range(size):
        law = finite.first_passage(P, target, 2000)
        np.testing.assert_allclose(reached[:, target], law.sum(axis=0), atol=1e-9)
        expected = np.where(law.sum(axis=0) > 1 - 1e-9, np.arange(2001) @ law, np.inf)
        np.testing.assert_allclose(times[:, target], expected)
        np.testing.assert_allclose(finite.mean_first_passage(P, target=target), expected)


@pytest.mark.parametrize("coupling", [1e-8, 1e-15, 1e-40])
def test_nearly_reducible_against_fractions(coupling):
    rng = np.random.default_rng(0)
    blocks = rng.permutation(np.arange(7) % 3)
    P = normalised(rng.random((7, 7)) * np.where(blocks == blocks[:, None], 1, coupling))
    exact = np.column_stack([rational_passage(P, target) for target in range(7)])
    np.testing.assert_allclose(finite.mean_first_passage(P), exact, rtol=1e-13)
    np.testing.assert_allclose(finite.stationary(P), 1 / np.diag(exact), rtol=1e-13)
    assert finite.is_irreducible(P)
    assert not finite.is_reversible(P)


@pytest.mark.parametrize("rate", [0.1, 1e-7, 1e-15, 1e-40])
@pytest.mark.parametrize("inner", [np.eye(1), (np.eye(3) + np.roll(np.eye(3), 1, axis=1)) / 2])
def test_two_wells(rate, inner):
    P = np.kron([[1 - rate, rate], [3 * rate, 1 - 3 * rate]], inner)
    assert finite.spectral_gap(P) == pytest.approx(4 * rate, rel=1e-9, abs=0)
    variance = finite.asymptotic_variance(P, np.repeat([0, 1], len(inner)))
    assert variance == pytest.approx(3 / 16 * (2 - 4 * rate) / (4 * rate), rel=1e-12)
    steps = np.ceil(np.log(0.01 / 0.75) / np.log1p(-4 * rate))
    assert finite.mixing_time(P, distance=0.01) == pytest.approx(steps, rel=1e-11)


def test_probabilities_beyond_the_range_of_floats():
    order = np.random.default_rng(1).permutation(300)
    P = birth_death(300, 0.9, 0.0009)[np.ix_(order, order)]
    expected = 0.999 * 0.001 ** (299.0 - order)
    np.testing.assert_allclose(finite.stationary(P), expected, rtol=1e-10, atol=1e-300)
    assert finite.is_reversible(P)
    assert finite.mean_first_passage(P, target=order.argmax())[order.argmax()] == pytest.approx(
        1 / 0.999
    )
    with pytest.raises(OverflowError, match="1e308"):
        finite.mean_first_passage(P)


def test_several_panels_against_dense_algebra():
    P = normalised(np.random.default_rng(2).random((150, 150)) ** 60)
    weights, f = finite.stationary(P), np.sin(np.arange(150))
    np.testing.assert_allclose(weights @ P, weights, rtol=1e-12)
    fundamental = np.linalg.inv(np.eye(150) - P + weights)
    expected = (np.eye(150) + np.diag(fundamental) - fundamental) / weights
    np.testing.assert_allclose(finite.mean_first_passage(P), expected, rtol=1e-9)
    f -= weights @ f
    assert finite.asymptotic_variance(P, f) == pytest.approx(
        weights @ (f * (2 * fundamental @ f - f))
    )
    assert finite.spectral_gap(P) == pytest.approx(1 - np.sort(np.abs(np.linalg.eigvals(P)))[-2])


@pytest.mark.parametrize("start", [None, 7, np.full(160, 1 / 160)])
def test_distance_and_mixing_time_agree_with_matrix_powers(start):
    P = birth_death(160, 0.7, 0.2)
    distances = finite.distance_to_stationarity(P, 400, start=start)
    laws = np.eye(160)[start] if np.ndim(start) == 0 else start
    excess = laws @ np.linalg.matrix_power(P, 300) - finite.stationary(P)
    assert distances[300] == pytest.approx(np.abs(excess).sum(axis=-1).max() / 2)
    np.testing.assert_allclose(finite.k_step(P, 300), np.linalg.matrix_power(P, 300), atol=1e-13)
    assert finite.mixing_time(P, start=start) == np.argmax(distances <= 0.25) > 0
