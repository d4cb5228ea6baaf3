import jax
import numpy as np
import pytest

from jaxmc.core.accept import accept
from tests.statistics import assert_mean

INF, NAN = np.inf, np.nan


def test_accepts_with_the_metropolis_probability():
    ratios = np.float32([-3, -0.5, 0, 2])
    decision = accept(jax.random.key(0), 1.0, np.tile(ratios + 0.5, (50_000, 1, 1)), 0.5)
    assert_mean(decision.accepted, np.exp(np.minimum(ratios, 0)))
    np.testing.assert_allclose(decision.probability[0, 0], np.exp(np.minimum(ratios, 0)), rtol=1e-6)


@pytest.mark.parametrize(
    ("current", "proposed", "correction", "accepted", "invalid"),
    [
        (0, NAN, 0, False, True),
        (0, INF, 0, False, True),
        (0, 0, NAN, False, True),
        (0, 0, INF, False, True),
        (0, -INF, 0, False, False),
        (0, -INF, NAN, False, False),
        (0, 0, -INF, False, False),
        (-INF, -INF, 0, False, False),
        (-INF, 0, 0, True, False),
    ],
)
def test_non_finite_values(current, proposed, correction, accepted, invalid):
    decision = accept(jax.random.key(0), *map(jax.numpy.float32, (current, proposed, correction)))
    assert (decision.accepted, decision.invalid) == (accepted, invalid)
    assert decision.probability == accepted
